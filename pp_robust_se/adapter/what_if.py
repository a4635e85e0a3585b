"""The links between buses that could be modelled wrongly, and copies of a net with one mended."""

import copy
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Ints, Mask, Texts
from .grid import SIDES, Grid
from .internals import Net

_SWITCH_TYPE = {"line": "l", "trafo": "t", "trafo3w": "t3"}


@dataclass(frozen=True)
class Links:
    """A trafo3w is two links, from its hv side. Of the bus-bus switches, only open ones count."""

    table: Texts
    position: Ints
    busbars: Ints  # links × 2
    nodes: Ints  # of those busbars; −1 if dead
    ends: Ints  # its branch ends in the network; negative if it has none
    is_closed: Mask


def links_of(grid: Grid) -> Links:
    net, pieces = grid.net, []

    def add(table: str, position: Ints, buses: list[pd.Series], ends: Ints) -> None:
        busbars = np.column_stack([net.bus.index.get_indexer(bus) for bus in buses])
        pieces.append((np.full(len(position), table, object), position, busbars, ends))

    for table, sides in SIDES.items():
        position = np.arange(len(net[table]))
        for far in range(1, len(sides) if len(position) else 0):
            ends = [grid.branch_ends(table, position, np.array(side)) for side in (0, far)]
            buses = [net[table][f"{sides[side]}_bus"] for side in (0, far)]
            add(table, position, buses, np.column_stack(ends))
    switch = net.switch
    position = np.flatnonzero((switch.et.to_numpy() == "b") & ~switch.closed.to_numpy(bool))
    buses = [switch.bus.to_numpy()[position], switch.element.to_numpy()[position]]
    add("switch", position, buses, np.full((len(position), 2), -1))

    tables, position, busbars, all_ends = map(np.concatenate, zip(*pieces, strict=True))
    nodes = grid.node_of_bus[busbars]
    reached = np.append(grid.network.ends, [-2, -2])[all_ends]  # an open switch adds a node
    return Links(tables, position, busbars, nodes, all_ends, (reached == nodes).all(axis=1))


def tap_range(net: Net, table: str, position: int) -> tuple[float, float, float] | None:
    """The lowest, present and highest tap position, if the element has a tap changer.

    A power flow ignores the limits, so they may be blank, reversed or exceeded.
    """
    cells = net[table].iloc[position].reindex(["tap_min", "tap_pos", "tap_max"])
    low, present, high = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    if not np.isfinite(present):
        return None
    limits = [-np.inf if np.isnan(low) else low, present, np.inf if np.isnan(high) else high]
    return min(limits), present, max(limits)


def with_slacks(grid: Grid, live_busbars: Mask) -> tuple[Net, list[int]]:
    """With a slack in each unsupplied island that has a generator and one of these busbars; and
    the buses that were given one."""
    from pandapower import create_ext_grid, topology

    net, elements = _with_cells(grid.net, "ext_grid", [], "in_service", True), grid.elements
    feeds = (elements.sign < 0) | (elements.table == "storage")
    sources = {
        int(net.bus.index[elements.busbar[k]])
        for k in np.flatnonzero(feeds & (grid.node_of_bus[elements.busbar] < 0))
        if elements.table[k] != "ext_grid" and net[elements.table[k]].in_service[elements.label[k]]
    }
    islands = topology.connected_components(topology.create_nxgraph(net)) if sources else ()
    live = set(net.bus.index[live_busbars])
    buses = [min(island & sources) for island in islands if island & sources and island & live]
    for bus in buses:
        create_ext_grid(net, bus)
    return net, buses


def with_tap(net: Net, table: str, position: int, tap_pos: float) -> Net:
    return _with_cells(net, table, [position], "tap_pos", tap_pos)


def opened(net: Net, table: str, position: int, only_at: int | None = None) -> Net:
    """With the element out of service, or open only at the busbar `only_at`."""
    from pandapower import create_switch

    if only_at is None:
        return _with_cells(net, table, [position], "in_service", False)
    net = _with_cells(net, "switch", [], "closed", False)
    bus, element = net.bus.index[only_at], net[table].index[position]
    create_switch(net, bus, element, _SWITCH_TYPE[table], closed=False)
    return net


def closed(net: Net, table: str, position: int) -> Net:
    if table == "switch":
        return _with_cells(net, table, [position], "closed", True)
    its_own = (net.switch.et == _SWITCH_TYPE[table]) & (
        net.switch.element == net[table].index[position]
    )
    net = _with_cells(net, "switch", np.flatnonzero(its_own).tolist(), "closed", True)
    return _with_cells(net, table, [position], "in_service", True)


def _with_cells(net: Net, table: str, positions: list[int], column: str, value: float) -> Net:
    edited = copy.copy(net)
    edited[table] = net[table].copy()
    edited[table].iloc[positions, edited[table].columns.get_loc(column)] = value
    return edited
