"""Distribution feeders as they are metered: forecasts, and customers on unknown phases."""

import copy
import logging
import time
import warnings

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks
import pandapower.topology
import pandas as pd
from joblib import Parallel, delayed

from pp_robust_se import calibrate, estimate, estimate_series, simulate
from tests import feeders, grids, load_levels

CASES = ("sound", "unknown PV", "a reversed head", "a head that reads double")
STD = ("res_bus_std_est", "vm_pu")


def week(case, hours=range(0, 168, 2)):
    """SimBench's rural MV grid. Each load and plant is 30 % off its profile, and those of one class
    another 15 % together. The busbars, the feeder heads and the far ends are metered."""
    import simbench

    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    net, random = simbench.get_simbench_net("1-MV-rural--0-sw"), np.random.default_rng(0)
    steps = 4 * (24 * 170 + np.array(hours))
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    changes = {key: table.iloc[steps] for key, table in profiles.items() if table.shape[1]}
    del net["profiles"]
    real, bars = copy.deepcopy(net), net.trafo.lv_bus
    heads = net.line.index[net.line.from_bus.isin(bars)]
    distance = pp.topology.calc_distance_to_bus(net, bars.iloc[0])
    longest = nx.shortest_path(pp.topology.create_nxgraph(net), bars.iloc[0], distance.idxmax())
    head = heads[net.line.to_bus[heads].isin(longest)][0]
    hidden = pp.create_sgens(real, longest[3:], 0.0)
    values, truth = [], []
    for step in steps:
        for (table, column), profile in changes.items():
            errors = (
                0.3 * random.standard_normal(profile.shape[1]) + 0.15 * random.standard_normal()
            )
            real[table].loc[profile.columns, column] = profile.loc[step] * (1 + errors)
        sun = max(np.sin((step % 96 - 24) / 48 * np.pi), 0.0) * (case == "unknown PV")
        real.sgen.loc[hidden, "p_mw"] = sun * np.linspace(0.05, 0.3, len(hidden))
        real["measurement"] = grids.flow(real, 1e-7).measurement.iloc[:0]
        grids.add(real, "v", "bus", [*bars, longest[len(longest) // 2], longest[-1]], std=0.002)
        grids.add(real, "p q", "line", heads, "from")
        read = simulate.add_noise(real.measurement, random).value
        read[grids.rows(real, "p q", "line", head)] *= {CASES[2]: -1, CASES[3]: 2}.get(case, 1)
        values.append(read)
        truth.append(real.res_bus.vm_pu.copy())
    net["measurement"] = real.measurement
    options = {"changes": changes, "outputs": [STD], "pseudo_measurements": 0.3, "progress": False}
    found = estimate_series(net, pd.DataFrame(values, steps), **options)
    off = (found.vm_pu - pd.DataFrame(truth, steps)).abs()
    return {
        "case": case,
        "within the 95 % band": (off < 1.96 * found.outputs[STD]).mean(axis=None),
        "worst (pu)": off.max(axis=None),
        "head flagged": found.bad[grids.rows(net, "p q", "line", head)].any(axis=1).mean(),
        "failed": len(found.failures),
    }


def level(name, level, runs=8):
    """The loads at this multiple of their table, or the PV at night or at noon."""
    warnings.simplefilter("ignore")
    if name == "8 feeders":
        model = load_levels.substation(8, pv=1.5 * isinstance(level, str))
    else:
        model = grids.shipped(name)
    levels = {"load": level}
    if isinstance(level, str):  # the table is that of the other time of day
        model.sgen["scaling"] = float(level == "PV at night")
        levels = {"load": 1.0, "sgen": float(level == "PV at noon")}
    rows = []
    for seed in range(runs):
        net = load_levels.at_level(model, seed, **levels)
        estimate(net, "wls", pseudo_measurements=0.3)
        plain, result = grids.rmse(net), estimate(net, pseudo_measurements=0.3)
        is_sure = [each.applied and not each.ambiguous for each in result.findings]
        error, off = (grids.rmse(net), grids.deviations(net)) if result else (np.inf, np.inf)
        rows.append((error, plain, len(result.bad) > 0, any(is_sure), off > 6))
    errors, plain, flagged, false, misled = np.transpose(rows)
    return {
        "grid": name,
        "level": level,
        "error over WLS": errors.mean() / plain.mean(),
        "worst": errors.max() / plain.max(),
        "a flag": flagged.sum(),
        "a sure finding": false.sum(),
        "misled": misled.sum(),
    }


def levels():
    names = "8 feeders", "create_cigre_network_mv", "mv_oberrhein"
    cases = [(name, each) for name in names for each in (0.3, 0.5, 0.7, 1.0, 1.4, 1.8)]
    cases += [(name, each) for name in names[::2] for each in ("PV at night", "PV at noon")]
    return Parallel(-1)(delayed(level)(*case) for case in cases)


def phases(snapshots=96):
    net = pandapower.networks.ieee_european_lv_asymmetric()
    on = net.asymmetric_load.filter(regex="^p_._mw").to_numpy().argmax(axis=1)
    real, values, _ = feeders.single_phase_day(net, on, snapshots)
    options, random = {"zero_injection": "no_inj_bus", "progress": False}, np.random.default_rng(0)
    for share in (0.0, 0.1, 0.3, "?"):
        wrong = random.permutation(len(on))[: 0 if share == "?" else round(share * len(on))]
        given = feeders.mislabelled(real, wrong)
        if share == "?":
            given.measurement.loc[given.measurement.name.notna(), "phase"] = "?"
        start = time.perf_counter()
        estimate_series(given, values, **options)
        middle, found = time.perf_counter(), calibrate(given, values, **options)
        is_right = (
            (found.meters.phase == real.measurement.phase).groupby(real.measurement.name).all()
        )
        yield {
            "wrong labels": "unknown" if share == "?" else len(wrong),
            "right of 55": is_right.sum(),
            "series (s)": middle - start,
            "calibrate (s)": time.perf_counter() - middle,
        }


def tables():
    yield "A week with forecasts", pd.DataFrame(Parallel(-1)(delayed(week)(case) for case in CASES))
    yield "Tables of another hour", pd.DataFrame(levels())
    yield "Phases", pd.DataFrame(phases())
