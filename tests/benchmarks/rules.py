"""What each rule beside the search buys, on the kind of snapshot that it is there for."""

import contextlib
import copy
import logging
import time
import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
import pandapower as pp
import pandas as pd
import scipy.sparse as sp
from joblib import Parallel, delayed

from pp_robust_se import EstimationError, estimate, estimate_series, simulate
from pp_robust_se.bad_data import noise, plausibility, snapshot
from pp_robust_se.hypotheses import readings
from pp_robust_se.hypotheses.screen import Screen
from pp_robust_se.method import (
    agreement,
    first_model,
    further_starts,
    learning,
    loop,
    opinions,
    starts,
)
from pp_robust_se.solver import balance
from tests import grids, layouts, recordings, switchyards
from tests.benchmarks.faults import ZEROS

FIRST_SEED = 1000

# A case turns a seed into a net, whose res_bus is the truth, and the options for it.


def faulty(grid, fault, seed):
    return grids.telemetry(grid, fault, seed)[0], ZEROS


def corrupted(grid, layout, share, kind, seed):
    return grids.snapshot(grid, layout, share, kind, seed)[0], ZEROS if layout == "partial" else {}


def thin(layout, seed):
    net = grids.shipped(("case39", "case57", "case89pegase", "case118")[seed % 4])
    return net, layouts.apply(layout, net, seed)


def bays_moved(seed):
    if not (nets := switchyards.bays_moved(("case14", "case30", "case39")[seed % 3], seed)):
        raise EstimationError
    model, real = nets
    has_moved = (real.line[["from_bus", "to_bus"]] != model.line[["from_bus", "to_bus"]]).stack()
    station = model.line[["from_bus", "to_bus"]].stack()[has_moved]
    model.res_bus = real.res_bus.loc[model.bus.index]
    model.res_bus.loc[station] = np.nan  # either busbar may keep the number of that bus
    model.res_line = real.res_line
    return model, {}


def many_ratios(seed):
    return grids.many_ratios_off(seed)[0], {}


def flows_counted_the_other_way(seed):
    net, _ = grids.snapshot("case2869pegase", "scada", 0.02, seed=seed)
    is_flow = net.measurement.element_type != "bus"
    net.measurement.loc[is_flow, "value"] *= -1
    return net, {}


def with_std(factor, seed):
    net, _ = grids.snapshot("case118", "scada", 0.02, seed=seed)
    net.measurement["std_dev"] *= factor
    return net, {}


def reversed_head(seed):
    """The loads and the plants are forecast, and the feeder has three voltmeters."""
    net = grids.radial(11)
    net.line["length_km"] = 4.0
    pp.create_sgens(net, net.load.bus, np.random.default_rng(seed).uniform(0.8, 1.6))
    grids.add(grids.flow(net), "v", "bus", [0, 5, 10], std=0.002)
    head = grids.add(net, "p q i", "line", 0, "from")
    net.measurement = simulate.add_noise(net.measurement, seed)
    net.measurement.loc[head[:2], "value"] *= -1
    return net, {"pseudo_measurements": 0.3}


CASES = {
    "case_ieee30, an open line": (partial(faulty, "case_ieee30", "open"), 150),
    "case118, impedances 3 % off": (partial(faulty, "case118", "tolerance"), 12),
    "case118, bus powers": (partial(corrupted, "case118", "injections", 0.04, "gross"), 40),
    "case118, false zeros": (partial(corrupted, "case118", "full", 0.08, "zero"), 100),
    "mv_oberrhein, wrong units": (partial(corrupted, "mv_oberrhein", "partial", 0.05, "unit"), 15),
    "case1354pegase, wrong signs": (partial(corrupted, "case1354pegase", "scada", 0.05, "flip"), 8),
    "case1354pegase, 5 % bad": (partial(corrupted, "case1354pegase", "scada", 0.05, "gross"), 10),
    "case1354pegase, phasors": (partial(corrupted, "case1354pegase", "pmu", 0.03, "gross"), 30),
    "case300, many ratios 2 % off": (many_ratios, 20),
    "case2869pegase, all flows reversed": (flows_counted_the_other_way, 4),
    "case118, std_dev 0": (partial(with_std, 0.0), 3),
    "case118, std_dev a millionth": (partial(with_std, 1e-6), 6),
    "bays on a second busbar": (bays_moved, 60),
    "ammeters": (partial(thin, layouts.ammeters), 60),
    "thin metering": (partial(thin, layouts.thin_of_every_kind), 60),
    "a reversed feeder head": (reversed_head, 20),
}


def prior_with(name, factor):
    def changed(*arguments):
        prior = plausibility.prior_for(*arguments)
        return prior._replace(**{name: getattr(prior, name) * factor})

    return patch.object(snapshot, "prior_for", changed)


@contextlib.contextmanager
def without_directions():
    with prior_with("direction", 0.0), patch.object(plausibility, "_CLEAR_DIRECTION", np.inf):
        yield


def without_effects(screen, combinations):
    return sp.csr_array((combinations.shape[0], len(screen.std)))


def same(searcher):
    return searcher


def start(name):
    def switch_off():
        others = [each for each in further_starts.FURTHER_STARTS if each.__name__ != name]
        return patch.object(starts, "FURTHER_STARTS", others)

    return f"the start: {name.replace('_', ' ')}", switch_off


def constant(title, module, name, value):
    return title, partial(patch.object, module, name, value)


RULES = [  # its title, how to switch it off, and its case
    (*constant("balancing", balance, "_BALANCE_PASSES", 0), "case118, false zeros"),
    (
        *constant("less weight on outlandish flows", plausibility, "_OUTLANDISH", 1e12),
        "mv_oberrhein, wrong units",
    ),
    (
        *constant("the prior on bus powers", readings, "_LEAST_POPULATION", np.inf),
        "case118, bus powers",
    ),
    (
        "the prior on voltage drops",
        partial(prior_with, "drop_per_std", 0.0),
        "mv_oberrhein, wrong units",
    ),
    ("the prior on directions", without_directions, "case1354pegase, wrong signs"),
    (*start("without_balancing"), "case1354pegase, wrong signs"),
    (*start("meters_that_agree"), "bays on a second busbar"),
    (
        *constant(
            "no such start for flags that meet by chance", agreement, "_CHANCE_CLUSTERS", 1e9
        ),
        "case1354pegase, 5 % bad",
    ),
    (
        *constant("currents that may be zero", learning, "_with_small_phasors", lambda _: None),
        "case1354pegase, phasors",
    ),
    (*start("a_far_rival"), "case_ieee30, an open line"),
    (*start("the_forecasts"), "a reversed feeder head"),
    (*start("plain_least_squares"), "thin metering"),
    (*start("other_directions"), "ammeters"),
    (*start("the_declared_noise"), "case118, bus powers"),
    (*start("a_tolerance"), "case118, impedances 3 % off"),
    (
        *constant("a tolerance on the ratios", Screen, "of_parameters", without_effects),
        "case300, many ratios 2 % off",
    ),
    (
        *constant("clear conventions first", first_model, "_CLEAR_LEAD", np.inf),
        "case2869pegase, all flows reversed",
    ),
    (
        *constant("exact readings tested first", first_model, "_with_credible_exactness", same),
        "case118, std_dev 0",
    ),
    (
        *constant("dearer rejections at a far larger noise", noise, "_DEARER", 0.0),
        "case118, std_dev a millionth",
    ),
]


def judged(net, options):
    net, started = copy.deepcopy(net), time.process_time()
    result = estimate(net, **options)
    seconds = time.process_time() - started
    if not result:
        return np.nan, True, seconds
    errors = grids.errors(net)[np.isfinite]
    off = (net.res_line_est.p_from_mw - net.res_line.p_from_mw).abs()
    has_wrong_flow = (off > 6 * net.res_line_std_est.p_from_mw + 1e-3).any()
    is_misled = grids.deviations(net) > 6 or has_wrong_flow
    return 1e3 * np.sqrt(np.mean(errors**2)), is_misled, seconds


def figures(cases):
    errors, is_wrong, seconds = np.transpose([judged(*case) for case in cases])
    return np.nanmean(errors), np.nanmax(errors), is_wrong.sum(), np.mean(seconds)


def measure(title):
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    (make, runs), cases = CASES[title], []
    for seed in range(FIRST_SEED, FIRST_SEED + runs):
        with contextlib.suppress(EstimationError):  # no power flow, or nothing is observable
            estimate((case := make(seed))[0], "wls", **case[1])
            cases.append(case)
    return compared(RULES, title, cases, figures)


def small_errors(seed):
    archive = recordings.archive("case118", seed, snapshots=32, states=8)
    return archive.recorded, archive.values


SERIES = {"case118, many small errors": small_errors}
OF_MEMORY = [
    (
        *constant("fewer starts if nothing is new", starts, "is_familiar", lambda *_: False),
        "case118, many small errors",
    ),
    (
        *constant("close calls wait", loop, "can_wait", lambda *_: False),
        "case118, many small errors",
    ),
    (
        *constant("readings compete with unsure errors", opinions, "_STANDS_OUT", np.inf),
        "case118, many small errors",
    ),
]


def series_figures(cases):
    errors, sure, started = [], 0, time.process_time()
    for recorded, values in cases:
        day = estimate_series(recorded.net, values, **recordings.OPTIONS)
        errors += [1e3 * recorded.error(day)]
        sure += np.sum(~day.events.ambiguous & (day.events.element_type != "measurement"))
    return np.mean(errors), sure, (time.process_time() - started) / len(cases)


def measure_series(title, runs=4):
    warnings.simplefilter("ignore")
    cases = [SERIES[title](seed) for seed in range(FIRST_SEED, FIRST_SEED + runs)]
    return compared(OF_MEMORY, title, cases, series_figures)


def compared(rules, title, cases, figures_of):
    """Return a row for each of the rules whose case has this title."""
    figures_of(cases[:1])  # to warm up
    usual, rows = figures_of(cases), {}
    for rule, switch_off, _ in (each for each in rules if each[2] == title):
        with switch_off():
            pairs = [f"{a:.3g} → {b:.3g}" for a, b in zip(usual, figures_of(cases), strict=True)]
        rows[rule] = [rule, title, len(cases), *pairs]
    return rows


def tables():
    jobs = [*map(delayed(measure_series), SERIES), *map(delayed(measure), CASES)]
    rows = {rule: row for each in Parallel(-1)(jobs) for rule, row in each.items()}
    for title, rules, columns in (
        ("Rules", RULES, ["mean", "worst", "misled or failed", "s"]),
        ("Rules of the memory", OF_MEMORY, ["error", "sure events of the model", "s"]),
    ):
        table = [rows[rule] for rule, *_ in rules]
        yield title, pd.DataFrame(table, columns=["switched off", "case", "runs", *columns])
