"""Grids and readings for the tests. The true state of each is in its res_* tables."""

import copy
import functools
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd

from pp_robust_se import simulate
from pp_robust_se.simulate.model_faults import as_modelled, changed_grid

CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV"
COLUMNS = ["measurement_type", "element_type", "element", "value", "std_dev", "side"]
HAZARDS = Path(__file__).parent / "data" / "hazards"
SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


@functools.cache
def _empty():
    return pp.create_empty_network()


def empty(sn_mva=1.0):
    net = copy.deepcopy(_empty())
    net.sn_mva = sn_mva
    return net


def flow(net, tolerance_mva=1e-9):
    pp.runpp(net, init="dc", numba=False, tolerance_mva=tolerance_mva, max_iteration=30)
    return net


@functools.cache
def _shipped(name):
    return flow(getattr(pandapower.networks, name)(), 1e-8)


def shipped(name):
    return copy.deepcopy(_shipped(name))


def hazards(hazard):
    """The names of the stored snapshots that show it. They are rare among random ones."""
    return sorted(path.stem for path in HAZARDS.glob(f"{hazard}.*"))


def stored(name):
    net = shipped(name.split(".")[-1])
    net.measurement = pd.read_csv(HAZARDS / f"{name}.csv")
    return net


def snapshot(name, layout="scada", share=0.0, kind="gross", seed=0, noise=1.0):
    """A shipped grid with noisy readings, and the index of those that are corrupted."""
    net, random = shipped(name), np.random.default_rng(seed)
    is_partial = layout == "partial"
    exact = (
        simulate.partial_readings(net, seed=seed) if is_partial else simulate.readings(net, layout)
    )
    noisy = simulate.add_noise(exact, random, scale=noise)
    net.measurement, planted = simulate.plant_errors(noisy, share, kind, random)
    return net, planted.tolist()


def radial(buses=5, unloaded=()):
    """A 20 kV cable from the source at bus 0, with a load at each further bus."""
    net = empty()
    pp.create_buses(net, buses, 20.0)
    pp.create_ext_grid(net, 0, vm_pu=1.03)
    for bus in range(1, buses):
        pp.create_line(net, bus - 1, bus, 1.5 + 0.4 * (bus % 4), CABLE)
        if bus not in unloaded:
            pp.create_load(net, bus, (3.5 + bus % 3) / buses, (1 + bus % 2) / buses)
    return net


def metered(net, layout="full", seed=None):
    """Solve and meter the net; exactly, unless there is a seed."""
    net.measurement = simulate.readings(flow(net), layout)
    if seed is not None:
        net.measurement = simulate.add_noise(net.measurement, seed)
    return net


def true_value(net, kind, table, element, side=None):
    """Straight from the power flow's tables. Bus power includes shunts."""
    row, at = net[f"res_{table}"].loc[element], f"_{side}" if side else ""
    if kind in ("v", "va"):
        return row["vm_pu" if kind == "v" else "va_degree"]
    power = complex(row[f"p{at}_mw"], row[f"q{at}_mvar"])
    if kind in ("p", "q"):
        return power.real if kind == "p" else power.imag
    bus = net[table].at[element, f"{side}_bus" if side else "bus"]
    vm, va = (
        (row[f"vm{at}_pu"], row[f"va{at}_degree"]) if side else net.res_bus.iloc[:, :2].loc[bus]
    )
    if kind == "i":
        return abs(power) / (np.sqrt(3) * vm * net.bus.vn_kv[bus])
    return va - np.degrees(np.angle(power))


def add(net, kinds, table, elements, side=None, std=None):
    """Append exact readings, and return their index."""
    usual = {"v": 0.004, "va": 0.1, "p": 0.02, "q": 0.02, "i": 0.001, "ia": 0.5}
    rows = [
        (
            kind,
            table,
            e,
            true_value(net, kind, table, e, side),
            usual[kind] if std is None else std,
            side,
        )
        for e in np.atleast_1d(elements).tolist()
        for kind in kinds.split()
    ]
    first = net.measurement.index.max() + 1 if len(net.measurement) else 0
    new = pd.DataFrame(rows, range(first, first + len(rows)), COLUMNS)
    if rows:
        net.measurement = pd.concat([net.measurement, new]) if len(net.measurement) else new
    return new.index.tolist()


def rows(net, kinds, table, element=None, side=None):
    m = net.measurement
    chosen = m.measurement_type.isin(kinds.split()) & (m.element_type == table)
    if element is not None:
        chosen &= m.element.isin(np.atleast_1d(element))
    if side is not None:
        chosen &= m.side == side
    return m.index[chosen].tolist()


def phasors(table):
    return table.vm_pu * np.exp(1j * np.radians(table.va_degree))


def errors(net):
    """The voltage error at each supplied bus; infinite where there is no estimate."""
    gap = (phasors(net.res_bus_est) - phasors(net.res_bus)).abs()
    return gap[net.res_bus.vm_pu.notna()].fillna(np.inf)


def rmse(net):
    return float(np.sqrt(np.mean(errors(net) ** 2)))


def without(net, dropped):
    net = copy.deepcopy(net)
    net.measurement = net.measurement.drop(dropped)
    return net


def kinds_of(result):
    return [finding.kind for finding in result.findings]


def telemetry(name, fault=None, seed=0, coverage=0.6):
    """Partial metering with one kind of fault. Returns the net, the rows that are off by more than
    5 std_dev, and the element that is modelled wrongly. Estimate it with zero injections."""
    net, random, element = shipped(name), np.random.default_rng(seed), None
    if fault in ("tap", "open", "impedance", "tolerance"):
        net, element = simulate.plant_model_fault(net, fault, random)
    exact = simulate.partial_readings(net, coverage, random)
    net.measurement = simulate.add_noise(exact, random)
    if fault in ("polarity", "ratio", "dead", "swapped", "stale"):
        net.measurement, _ = simulate.plant_device_faults(net, fault, seed=random)
    elif fault is not None:
        share = 0.03 if fault == "scattered" else 0.01
        net.measurement, _ = simulate.plant_errors(net.measurement, share, seed=random)
    is_bad = (net.measurement.value - exact.value).abs() > 5 * exact.std_dev
    return net, exact.index[is_bad].tolist(), element


def real_tables(name, fault, seed):
    """The lines and trafos as they really are in that `telemetry`."""
    if fault not in ("tap", "open", "impedance", "tolerance"):
        return {}
    real, _ = changed_grid(shipped(name), fault, np.random.default_rng(seed))
    return {"line": real.line, "trafo": real.trafo}


def deviations(net, buses=slice(None)):
    """The largest error of a bus's magnitude or angle, in stated standard deviations."""
    off = (net.res_bus_est - net.res_bus)[["vm_pu", "va_degree"]]
    off["va_degree"] = (off.va_degree + 180) % 360 - 180
    return (off.abs() / (net.res_bus_std_est + 1e-7)).loc[buses].max(axis=None)


def cables(starts, length_km):
    """A fully metered 20 kV grid, in which cable k runs from bus `starts[k]` to bus k + 1."""
    net, count = empty(), len(starts)
    buses = pp.create_buses(net, count + 1, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, starts, buses[1:], length_km, 0.2, 0.12, 10, 0.4)
    sizes = np.random.default_rng(0).uniform(0.5, 1.5, (2, count)) / count
    pp.create_loads(net, buses[1:], 5 * sizes[0], 1.5 * sizes[1])
    net.measurement = simulate.add_noise(simulate.readings(flow(net, 1e-6)), 0)
    return net


def many_ratios_off(seed, layout="injections", of_lengths=0.0):
    """case300, where three in ten transformers are really 2 % off; and those transformers."""
    model, real, random = shipped("case300"), shipped("case300"), np.random.default_rng(seed)
    errors = random.choice([-0.02, 0.0, 0.02], len(real.trafo), p=[0.15, 0.7, 0.15])
    real.trafo["vn_hv_kv"] *= 1 + errors
    real.line["length_km"] *= 1 + of_lengths * random.standard_normal(len(real.line))
    net = as_modelled(flow(real), model)
    net.measurement = simulate.add_noise(simulate.readings(net, layout), seed)
    return net, net.trafo.index[errors != 0]
