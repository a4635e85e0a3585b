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
    """The lowest, present and highest tap position, if the element has a tap changer."""
    row = net[table].iloc[position]
    if pd.isna(row.get("tap_pos")):
        return None
    low, high = (row.get(name) for name in ("tap_min", "tap_max"))
    return -np.inf if pd.isna(low) else low, row.tap_pos, np.inf if pd.isna(high) else high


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
