"""A grid that is not quite as its model says."""

import copy

import numpy as np
import pandas as pd

from ..adapter.grid import read_grid
from ..adapter.internals import Net
from ..adapter.lookup import require_results
from ..adapter.taps import read_equipment
from ..adapter.zeros import nodes_of, occupied_busbars
from ..errors import GridError
from ..options import require_choice
from .metering import Seed

_KINDS = ("tap", "open", "impedance", "tolerance", "split", "injection")
_TAP_ERROR, _FACTORS, _TOLERANCE = 0.03, (0.5, 2.0), 0.03


def plant_model_fault(net: Net, kind: str, seed: Seed = None) -> tuple[Net, int | None]:
    """Return a copy with the net's own tables but the power flow of a changed grid, and the element
    that was changed. Readings taken from the copy then contradict its model.

    "tap" moves one trafo's tap by about 3 %. "open" opens a line that is part of a loop, and
    "impedance" halves or doubles a line's length; both choose among the more loaded half.
    "tolerance" changes every line's length, by 3 % as a standard deviation, and names no element.
    "split" moves two lines at one bus to a second busbar, and "injection" connects a load to an
    empty bus. Their element is that bus.

    Example:
        real, trafo = simulate.plant_model_fault(net, "tap", seed=0)
        real.measurement = simulate.readings(real)
    """
    import pandapower as pp

    require_choice("kind", kind, _KINDS)
    require_results(net, ("bus", "line"), "", "pandapower.runpp(net)")
    real, element = changed_grid(net, kind, np.random.default_rng(seed))
    try:
        pp.runpp(
            real,
            init="results" if len(real.bus) == len(net.bus) else "dc",
            numba=False,
            tolerance_mva=1e-7,
        )
    except pp.LoadflowNotConverged as error:
        raise GridError("The grid has no power flow with this fault. Try another seed.") from error
    return as_modelled(real, net), element


def as_modelled(real: Net, net: Net) -> Net:
    """Give a solved grid the tables of its model, and keep the results of what that has."""
    for table in ("bus", "line", "trafo", "load", "shunt"):
        real[table] = net[table].copy()
        real[f"res_{table}"] = real[f"res_{table}"].reindex(net[table].index)
    return real


def changed_grid(net: Net, kind: str, random: np.random.Generator) -> tuple[Net, int | None]:
    real = copy.deepcopy(net)
    if kind == "tolerance":
        real.line["length_km"] *= np.exp(_TOLERANCE * random.standard_normal(len(net.line)))
        return real, None
    if kind == "tap":
        return real, _move_a_tap(real, random)
    if kind in ("split", "injection"):
        return real, (_split_a_bus if kind == "split" else _connect_a_load)(real, random)
    element = _loaded_line(net, kind == "open", random)
    if kind == "open":
        real.line.loc[element, "in_service"] = False
    else:
        real.line.loc[element, "length_km"] *= random.choice(_FACTORS)
    return real, element


def _move_a_tap(net: Net, random: np.random.Generator) -> int:
    grid = read_grid(net)
    taps = read_equipment(grid, np.zeros(0, np.int64)).taps
    moves = []
    for changer in taps.changers(np.arange(len(grid.network.ends))):
        direction = random.choice([-1, 1])
        room = (changer.highest if direction > 0 else changer.lowest) - changer.present
        direction = direction if room else -direction
        here, there = (taps.admittance(changer, changer.present + k) for k in (0, direction))
        step = abs(np.log(there[0, 0, 1] / here[0, 0, 1]))
        if changer.table == "trafo" and step > 0:
            tap_pos = changer.present + direction * max(1, round(_TAP_ERROR / step))
            moves.append((changer, np.clip(tap_pos, changer.lowest, changer.highest)))
    if not moves:
        raise GridError("The net has no trafo whose tap can move. Choose another kind of fault.")
    changer, tap_pos = moves[random.integers(len(moves))]
    element = int(net.trafo.index[changer.position])
    net.trafo.loc[element, changer.column] = tap_pos
    return element


def _split_a_bus(net: Net, random: np.random.Generator) -> int:
    import pandapower as pp
    from pandapower.topology import unsupplied_buses

    ends, lines = net.line[["from_bus", "to_bus"]], net.line
    counts, second = ends.stack().value_counts().sort_index(), pp.create_bus(net, np.nan)
    unsupplied = unsupplied_buses(net) - {second}
    for bus in random.permutation(counts.index[counts >= 4]).tolist():
        moved = random.choice(lines.index[(ends == bus).any(axis=1)], 2, replace=False)
        net["line"], net.bus.loc[second, "vn_kv"] = lines.copy(), net.bus.vn_kv[bus]
        net.line.loc[moved, ends.columns] = ends.loc[moved].replace(bus, second).astype(ends.dtypes)
        if unsupplied_buses(net) == unsupplied:
            return bus
    raise GridError("The net has no bus of four lines to split. Choose another kind of fault.")


def _connect_a_load(net: Net, random: np.random.Generator) -> int:
    import pandapower as pp

    grid, usual = read_grid(net), pd.to_numeric(net.res_line.p_from_mw).abs().median()
    is_empty = ~nodes_of(grid, occupied_busbars(grid))[grid.node_of_bus] & (grid.node_of_bus >= 0)
    if not is_empty.any():
        raise GridError("The net has no empty bus. Choose another kind of fault.")
    bus = int(random.choice(net.bus.index[is_empty]))
    pp.create_load(net, bus, usual / 2, usual / 5)
    return bus


def _loaded_line(net: Net, in_loop: bool, random: np.random.Generator) -> int:
    grid, flow = read_grid(net), pd.to_numeric(net.res_line.p_from_mw).abs()[net.line.index]
    for position in random.permutation(np.flatnonzero((flow >= flow.median()) & (flow > 0))):
        if not in_loop or grid.network.in_loops(grid.conversion.branches["line"][[position]])[0]:
            return int(net.line.index[position])
    raise GridError("The net has no loaded line that fits. Choose another kind of fault.")
