"""The branches and couplers between busbars, open ones too, and the switches of each bay."""

import numpy as np
import pandas as pd

from ..arrays import Ints, Mask, draws
from ..model.origin import Links, Parting
from ..solver.sparse import product, row_of, selection, transposed
from .couplers import busbar_of_end, couplers_of
from .edits import SWITCH_TYPE
from .grid import SIDES, Grid


def links_of(grid: Grid) -> Links:
    net, switch, pieces = grid.net, grid.net.switch, []
    kind, is_open = switch.et.to_numpy(), ~switch.closed.to_numpy(bool)

    def add(table: str, position: Ints, buses: list[pd.Series], ends: Ints, is_on: Mask) -> None:
        busbars = np.column_stack([net.bus.index.get_indexer(bus) for bus in buses])
        elements = net[table].index.to_numpy()[position]
        pieces.append((np.full(len(position), table, object), elements, busbars, ends, is_on))

    for table, sides in SIDES.items():
        position = np.arange(len(net[table]))
        for far in range(1, len(sides) if len(position) else 0):
            ends = [grid.branch_ends(table, position, np.array(side)) for side in (0, far)]
            buses = [net[table][f"{sides[side]}_bus"] for side in (0, far)]
            opened = switch.element.to_numpy()[is_open & (kind == SWITCH_TYPE[table])]
            is_on = net[table].in_service.to_numpy(bool) & ~net[table].index.isin(opened)
            add(table, position, buses, np.column_stack(ends), is_on)
    position = np.flatnonzero(kind == "b")
    buses = [switch.bus.to_numpy()[position], switch.element.to_numpy()[position]]
    add("switch", position, buses, np.full((len(position), 2), -1), ~is_open[position])

    tables, elements, busbars, both, is_on = map(np.concatenate, zip(*pieces, strict=True))
    nodes = grid.node_of_bus[busbars]
    reached = np.append(grid.network.ends, [-2, -2])[both]  # an open switch adds a node
    is_closed = np.where((both >= 0).all(axis=1), (reached == nodes).all(axis=1), is_on)
    is_usable = net.bus.in_service.to_numpy(bool)[busbars].all(axis=1)
    is_breaker = np.zeros(len(tables), bool)
    is_breaker[tables == "switch"] = _are_breakers(grid, position)
    states = is_closed, is_breaker, is_usable
    return Links(tables, elements.astype(np.int64), busbars, nodes, both, *states)


def partings_of(grid: Grid) -> list[Parting]:
    """Return the ways in which one open coupler would part a node.

    A switch with only one thing behind it is left out, since that is the thing's own state.
    """
    couplers, count, at_end = couplers_of(grid), len(grid.node_of_bus), busbar_of_end(grid)
    ends = np.bincount(at_end[at_end >= 0], minlength=count)
    things = _things_at_busbars(grid, at_end)
    parts = (couplers.totals(things) > 1).all(axis=1) & (couplers.totals(ends) > 0).all(axis=1)
    if not len(chosen := np.flatnonzero(parts)):
        return []

    # Switches in series have the same things on their sides, and so the same sums of random marks.
    marks = np.abs(couplers.totals(things * draws(count))[chosen]).min(axis=1).round(9)
    _, first, alike = np.unique(marks, return_index=True, return_inverse=True)
    busbars = couplers.busbars(chosen[first], couplers.side[chosen[first]], count)
    behind = product(busbars, transposed(selection(at_end, count)))
    return [
        Parting(
            _breakers_first(grid, couplers.position[chosen[alike == k]]),
            row_of(busbars, k)[0],
            row_of(behind, k)[0],
        )
        for k in range(len(first))
    ]


def bay_switches(grid: Grid, table: str, element: int, bus: int | None) -> tuple[int, ...]:
    """Return the closed switches that would each open a branch, at this bus or else at any end."""
    net, switch = grid.net, grid.net.switch
    if table not in SIDES or not len(switch):
        return ()
    is_own = (switch.et.to_numpy() == SWITCH_TYPE[table]) & (switch.element.to_numpy() == element)
    is_own &= switch.closed.to_numpy(bool) & ((switch.bus.to_numpy() == bus) | (bus is None))

    couplers, things = couplers_of(grid), _things_at_busbars(grid, busbar_of_end(grid))
    buses = (
        [net[table].at[element, f"{side}_bus"] for side in SIDES[table]] if bus is None else [bus]
    )
    has_end = couplers.totals(1 * net.bus.index.isin(buses)) > 0
    is_own[couplers.position[(has_end & (couplers.totals(things) == 1)).any(axis=1)]] = True
    return _breakers_first(grid, np.flatnonzero(is_own))


def _are_breakers(grid: Grid, positions: Ints) -> Mask:
    return grid.net.switch.type.to_numpy()[positions].astype(str) == "CB"


def _breakers_first(grid: Grid, positions: Ints) -> tuple[int, ...]:
    order = np.argsort(~_are_breakers(grid, positions), kind="stable")
    return tuple(grid.net.switch.index[positions[order]].tolist())


def islands_without_slack(grid: Grid, live_busbars: Mask) -> list[int]:
    """A generator's bus in each unsupplied island that has one, and one of these busbars."""
    from pandapower import topology

    net, elements = grid.net, grid.elements
    feeds = (elements.sign < 0) | (elements.table == "storage")
    sources = {
        int(net.bus.index[elements.busbar[k]])
        for k in np.flatnonzero(feeds & (grid.node_of_bus[elements.busbar] < 0))
        if elements.table[k] != "ext_grid" and net[elements.table[k]].in_service[elements.label[k]]
    }
    islands = topology.connected_components(topology.create_nxgraph(net)) if sources else ()
    live = set(net.bus.index[live_busbars])
    return [min(island & sources) for island in islands if island & sources and island & live]


def _things_at_busbars(grid: Grid, at_end: Ints) -> Ints:
    """Return how many branch ends and live elements each busbar has."""
    busbars = np.append(at_end[at_end >= 0], grid.elements.busbar[grid.elements.alive])
    return np.bincount(busbars, minlength=len(grid.node_of_bus))
