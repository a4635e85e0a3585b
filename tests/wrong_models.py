"""Grids that differ from their models in ways that have no name. Each change returns its buses."""

import copy

import numpy as np
import pandapower as pp

from pp_robust_se import estimate, simulate
from pp_robust_se.simulate.model_faults import as_modelled, changed_grid
from tests import grids

ZEROS = {"zero_injection": "no_inj_bus"}
PLACE = ["measurement_type", "element_type", "element", "side"]
ENDS = ["from_bus", "to_bus"]


def _simulated(kind, net, random):
    real, bus = changed_grid(net, kind, random)
    net.update(real)
    return [bus]


def split_busbar(net, random):
    return _simulated("split", net, random)


def unknown_load(net, random):
    return _simulated("injection", net, random)


def _loaded_line(net, random):
    flow = net.res_line.p_from_mw.abs()
    return random.choice(net.line.index[flow > flow.median()])


def series_capacitor(net, random):
    net.line.loc[line := _loaded_line(net, random), "x_ohm_per_km"] *= 0.5
    return [*net.line.loc[line, ENDS]]


def missing_circuit(net, random):
    """A second line runs beside one that is metered."""
    line = net.line.loc[_loaded_line(net, random)]
    pp.create_line_from_parameters(
        net, *line[[*ENDS, "length_km", "r_ohm_per_km", "x_ohm_per_km"]], 0, 1
    )
    return [*line[ENDS]]


def cable_for_a_line(net, random):
    """It has far more charging."""
    line = _loaded_line(net, random)
    mvar, kv = net.res_line.p_from_mw.abs().median(), net.bus.vn_kv[net.line.from_bus[line]]
    net.line.loc[line, "c_nf_per_km"] += (
        1e9 * mvar / (2 * np.pi * net.f_hz * kv**2) / net.line.length_km[line]
    )
    return [*net.line.loc[line, ENDS]]


def wrong_rated_voltage(net, random):
    """Of a transformer in a loop. At the end of a spur, it would be the same as a bad voltmeter."""
    meshed = net.trafo.hv_bus.isin(lines := net.line[ENDS].stack()) & net.trafo.lv_bus.isin(lines)
    net.trafo.loc[trafo := random.choice(net.trafo.index[meshed]), "vn_lv_kv"] *= 1.04
    return [*net.trafo.loc[trafo, ["hv_bus", "lv_bus"]]]


def put_a_booster_into(net, line, degrees=3.0):
    """A nearly ideal transformer turns the voltage at the line's start, and raises it by 2 %."""
    bus = net.line.from_bus[line]
    net.line.loc[line, "from_bus"] = inner = pp.create_bus(net, kv := net.bus.vn_kv[bus])
    mva = 100 * net.load.p_mw.sum()
    pp.create_transformer_from_parameters(net, bus, inner, mva, kv, 1.02 * kv, 0, 1, 0, 0, degrees)


CHANGES = [
    split_busbar,
    unknown_load,
    series_capacitor,
    missing_circuit,
    cable_for_a_line,
    wrong_rated_voltage,
]


def scenario(grid, change, seed, coverage=0.8, share=0.01):
    """Return the model with the readings and results of the real grid, the real grid with the good
    readings, the bad rows, and the buses at which the model is wrong."""
    model, real, random = grids.shipped(grid), grids.shipped(grid), np.random.default_rng(seed)
    buses = change(real, random)
    net = as_modelled(copy.deepcopy(grids.flow(real, 1e-7)), model)
    rows, true = simulate.partial_readings(net, coverage, random), simulate.readings(real, "full")
    rows["value"] = rows[PLACE].merge(true, "left", PLACE).value.fillna(0.0).to_numpy()
    noisy = simulate.add_noise(rows, random)
    net.measurement, bad = simulate.plant_errors(noisy, share, seed=random)
    real.measurement = net.measurement.drop(bad)
    return net, real, bad.tolist(), buses


def buses_of(net, finding):
    if finding.element_type in (None, "bus"):
        return {finding.element}
    return {*net[finding.element_type].loc[finding.element].filter(regex="^bus$|_bus$")}


def judged(net, real, bad, buses):
    """Return the figures of one run; None if the estimate fails."""
    estimate(real, "wls", allow_partial=True, **ZEROS)
    oracle = grids.errors(real)[net.bus.index][np.isfinite]
    if not (result := estimate(net, **ZEROS)):
        return None
    return {
        "error": np.sqrt(np.mean(grids.errors(net)[oracle.index] ** 2) / np.mean(oracle**2)),
        "misled": grids.deviations(net, oracle.index) > 6,
        "found": any(buses_of(net, finding) & {*buses} for finding in result.findings),
        "false flags": len({*result.bad} - {*bad}),
    }
