"""The IEEE European LV feeder, beside runpp_3ph and power-grid-model's asymmetric estimate."""

import copy
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
from power_grid_model import MeasuredTerminalType, PowerGridModel, initialize_array

from pp_robust_se import estimate_3ph, simulate
from tests.benchmarks.peers import timed
from tests.feeders import phasors

estimate = partial(estimate_3ph, zero_injection="no_inj_bus")


def european(copies=1):
    """Smart meters, the trafo, and the flows on every third line."""
    net = one = pandapower.networks.ieee_european_lv_asymmetric()
    for _ in range(copies - 1):
        net = pp.toolbox.merge_nets(net, one, validate=False, net2_reindex_log_level=None)
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10)
    meters = partial(simulate.readings, net, voltage_std=0.001, by_phase=True)
    flows = meters("flows").query("element_type == 'line' and element % 3 == 0")
    net.measurement = pd.concat([meters("customers"), flows], ignore_index=True)
    net.measurement.loc[net.measurement.measurement_type != "v", "std_dev"] = 5e-5
    return net


def rmse(found, net):
    """Of the magnitudes: power-grid-model cannot tell the angles between the source's phases."""
    return float(np.sqrt(np.mean((np.abs(found) - np.abs(phasors(net.res_bus_3ph))) ** 2)))


def for_power_grid_model(net):
    parts, trafo, source = {}, net.trafo.iloc[0], net.ext_grid.iloc[0]

    def part(name, count, **columns):
        array = parts[name] = initialize_array("input", name, count)
        array["id"] = np.arange(count) + 10**6 * (len(parts) - 1)
        for column, values in columns.items():
            array[column] = values

    part("node", len(net.bus), u_rated=1e3 * net.bus.vn_kv)
    line, closed = net.line, {"from_status": 1, "to_status": 1}
    data = {
        f"{name}{k}": line[f"{name}{zero}_{unit}_per_km"] * line.length_km * scale
        for name, unit, scale in (("r", "ohm", 1), ("x", "ohm", 1), ("c", "nf", 1e-9))
        for k, zero in ((1, ""), (0, "0"))
    }
    ends = {"from_node": line.from_bus, "to_node": line.to_bus}
    part("line", len(line), **ends, **closed, **data, tan1=0, tan0=0)
    rated = {"u1": 1e3 * trafo.vn_hv_kv, "u2": 1e3 * trafo.vn_lv_kv, "sn": 1e6 * trafo.sn_mva}
    losses = {
        "uk": trafo.vk_percent / 100,
        "pk": 1e4 * trafo.vkr_percent * trafo.sn_mva,
        "i0": 0,
        "p0": 0,
    }
    dyn = {"winding_from": 2, "winding_to": 1, "clock": round(trafo.shift_degree / 30)}
    no_tap = dict.fromkeys(("tap_side", "tap_pos", "tap_min", "tap_max", "tap_size"), 0)
    ends = {"from_node": trafo.hv_bus, "to_node": trafo.lv_bus}
    part("transformer", 1, **ends, **closed, **rated, **losses, **dyn, **no_tap)
    part("source", 1, node=source.bus, status=1, u_ref=source.vm_pu)
    part("asym_load", len(net.asymmetric_load), node=net.asymmetric_load.bus, status=1, type=0)

    wide = net.measurement.pivot_table(
        ["value", "std_dev"], ["measurement_type", "element_type", "element"], "phase"
    )
    v, p, q = (wide.loc[kind].copy() for kind in "vpq")
    # It does not use the source's impedances, so it needs a voltmeter above the delta winding.
    v.loc[("bus", source.bus), :] = [0.001 if name == "std_dev" else source.vm_pu for name, _ in v]
    buses = v.index.get_level_values("element").astype(int)
    volts = 1e3 * net.bus.vn_kv[buses].to_numpy()[:, None] / np.sqrt(3)
    sigma = volts[:, 0] * v.std_dev.a
    part(
        "asym_voltage_sensor",
        len(v),
        measured_object=buses,
        u_measured=volts * v.value,
        u_sigma=sigma,
    )
    table, element = (p.index.get_level_values(k) for k in range(2))
    kinds = {"bus": "node", "line": "branch_from", "trafo": "branch_to"}
    watts = np.where(table == "bus", -1e6, 1e6)[:, None]
    part(
        "asym_power_sensor",
        len(p),
        measured_object=element + 10**6 * table.map({"bus": 0, "line": 1, "trafo": 2}),
        measured_terminal_type=[MeasuredTerminalType[kinds[name]] for name in table],
        p_measured=watts * p.value,
        q_measured=watts * q.value,
        p_sigma=1e6 * p.std_dev,
        q_sigma=1e6 * q.std_dev,
    )
    return parts


def beside_others():
    net = european()
    clean = simulate.add_noise(net.measurement, 0)
    wrong, planted = simulate.plant_errors(clean, 0.03, seed=0)
    net.measurement = wrong.drop(planted)
    estimate(net, algorithm="wls")
    oracle = rmse(phasors(net.res_bus_3ph_est), net)
    seconds = timed(partial(pp.runpp_3ph, numba=False), net)[2]
    yield {"readings": "", "program": "runpp_3ph", "error": "", "ms": round(1e3 * seconds)}
    for label, net.measurement in (("clean", clean), ("3 % gross", wrong)):
        _, solved, seconds, _ = timed(estimate, net, 6)
        error = rmse(phasors(solved.res_bus_3ph_est), net) / oracle
        yield {
            "readings": label,
            "program": "estimate_3ph",
            "error": error,
            "ms": round(1e3 * seconds),
        }
        output, _, seconds, _ = timed(
            lambda parts: PowerGridModel(parts).calculate_state_estimation(
                symmetric=False, error_tolerance=1e-6, max_iterations=100
            ),
            for_power_grid_model(net),
        )
        error = "failed" if output is None else rmse(output["node"]["u_pu"], net) / oracle
        yield {
            "readings": label,
            "program": "power-grid-model",
            "error": error,
            "ms": round(1e3 * seconds),
        }


def wrong_phases():
    net = european()
    for share in (0.1, 0.3, 1.0):
        counts = np.zeros(4, int)
        for seed in range(5):
            own = copy.deepcopy(net)
            own.measurement = simulate.add_noise(net.measurement, seed)
            own.measurement, rows = simulate.plant_device_faults(own, "wrong_phase", share, seed)
            planted = set(own.measurement.element[rows])
            found = [f for f in estimate(own).findings if f.kind == "wrong_phase"]
            named, applied = {f.element for f in found}, {f.element for f in found if f.applied}
            counts += (
                len(planted),
                len(named & planted),
                len(applied & planted),
                len(applied - planted),
            )
        yield {"share": share} | dict(
            zip(("planted", "named", "corrected", "wrongly corrected"), counts, strict=True)
        )


def growth():
    for copies in (1, 8):
        net = european(copies)
        net.measurement = simulate.plant_errors(
            simulate.add_noise(net.measurement, 0), 0.03, seed=0
        )[0]
        _, _, seconds, memory = timed(estimate, net, 2)
        yield {"buses": len(net.bus), "s": seconds, "added MB": round(memory)}


def tables():
    yield "Three phases", pd.DataFrame(beside_others())
    yield "Wrong phases", pd.DataFrame(wrong_phases())
    yield "Copies of the feeder", pd.DataFrame(growth())
