"""Thin meter layouts with exact readings, and what an estimate from them may come to."""

import numpy as np
import pandas as pd

from pp_robust_se import UnobservableError, estimate, simulate
from tests import grids

COVERS = 3.0  # standard deviations
EXACT = 1e-5  # pu


def every_meter(net):
    """Exact readings of every kind. `bus` is where each is taken."""
    phasors = simulate.readings(net, "pmu")
    rows = pd.concat(
        [simulate.readings(net, "full"), phasors[phasors.measurement_type != "v"]],
        ignore_index=True,
    )
    far_ends = rows[(rows.measurement_type == "p") & rows.side.isin(["to", "lv"])]
    for (table, side), ends in far_ends[far_ends.element_type != "trafo3w"].groupby(
        ["element_type", "side"]
    ):
        current = net[f"res_{table}"][f"i_{side}_ka"][ends.element].to_numpy()
        std = 0.01 * (current + rows.value[rows.measurement_type == "i"].median())
        ammeters = ends.assign(measurement_type="i", value=current, std_dev=std)
        rows = pd.concat([rows, ammeters], ignore_index=True)
    rows["bus"] = rows.element.astype(int)
    for table, sides in grids.SIDES.items():
        for side in sides:
            here = (rows.element_type == table) & (rows.side == side)
            rows.loc[here, "bus"] = net[table][f"{side}_bus"][rows.element[here]].to_numpy(int)
    return rows


def _of(rows, kinds):
    return rows.measurement_type.isin(kinds.split())


def _some(rows, random, least, most):
    return random.random(len(rows)) < random.uniform(least, most)


def _outdate_tables(net, random):
    for table in ("load", "sgen"):
        net[table]["scaling"] *= random.uniform(0.8, 1.2, len(net[table]))


def voltage_phasors(net, rows, random):
    rows["std_dev"] *= 10 ** random.uniform(-2, 0)
    return _of(rows, "v va"), {}


def some_phasor_units(net, rows, random):
    sites = net.bus.index[_some(net.bus, random, 0.5, 0.9)]
    return _of(rows, "v va i ia") & rows.bus.isin(sites), {"allow_partial": True}


def ammeters(net, rows, random):
    """Every voltage and current, and P and Q at some of the places."""
    place = rows.groupby(["element_type", "element", "bus"]).ngroup().to_numpy()
    powers = _of(rows, "p q") & _some(rows, random, 0.1, 0.6)[place]
    return _of(rows, "v i") | powers, {"allow_partial": bool(random.integers(2))}


def voltmeters_and_forecasts(net, rows, random):
    _outdate_tables(net, random)
    return _of(rows, "v"), {"pseudo_measurements": 0.3}


def ammeters_and_forecasts(net, rows, random):
    _outdate_tables(net, random)
    chosen = _of(rows, "v i") & _some(rows, random, 0.1, 0.5)
    return chosen, {"pseudo_measurements": 0.3}


def thin(net, rows, random):
    return _of(rows, "v p q") & _some(rows, random, 0.2, 0.6), {"allow_partial": True}


def thin_of_every_kind(net, rows, random):
    return _some(rows, random, 0.15, 0.5), {"allow_partial": True}


def own_meters(net, rows, random):
    """Those that a SimBench grid comes with, which have places but no values."""
    keys = ["measurement_type", "element_type", "element", "side"]
    own = pd.MultiIndex.from_frame(net.measurement[keys].astype(str))
    options = [{"allow_partial": True}, {"pseudo_measurements": 0.3}, {}][random.integers(3)]
    return pd.MultiIndex.from_frame(rows[keys].astype(str)).isin(own), options


LAYOUTS = (
    voltage_phasors,
    some_phasor_units,
    ammeters,
    voltmeters_and_forecasts,
    ammeters_and_forecasts,
    thin,
    thin_of_every_kind,
)


def apply(layout, net, seed, rows=None):
    """Meter the solved net, and return the options that go with the layout."""
    rows = every_meter(net) if rows is None else rows.copy()
    chosen, options = layout(net, rows, np.random.default_rng(seed))
    net.measurement = rows[chosen | (np.arange(len(rows)) == 0)].drop(columns="bus")
    return options


def outcome(net, **options):
    """One of "exact", "covered", "refused", "failed" and "wrong"."""
    try:
        if not estimate(net, **options):
            return "failed"
    except UnobservableError:
        return "refused"
    gap = (net.res_bus_est - net.res_bus)[["vm_pu", "va_degree"]].astype(float)
    gap["va_degree"] = (gap.va_degree + 180) % 360 - 180
    slack = np.array([EXACT, np.degrees(EXACT)])
    if not (gap.abs() > slack).any(axis=None):
        return "exact"
    is_outside = gap.abs() > slack + COVERS * net.res_bus_std_est.fillna(0.0)
    return "wrong" if is_outside.any(axis=None) else "covered"
