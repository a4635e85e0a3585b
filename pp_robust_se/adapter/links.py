"""The branches and couplers between busbars, open ones too."""

import networkx as nx
import numpy as np
import pandas as pd

from ..arrays import Ints, Mask
from ..model.origin import Links
from .grid import SIDES, Grid


def links_of(grid: Grid) -> Links:
    net, pieces = grid.net, []

    def add(table: str, position: Ints, buses: list[pd.Series], ends: Ints) -> None:
        busbars = np.column_stack([net.bus.index.get_indexer(bus) for bus in buses])
        elements = net[table].index.to_numpy()[position]
        pieces.append((np.full(len(position), table, object), elements, busbars, ends))

    for table, sides in SIDES.items():
        position = np.arange(len(net[table]))
        for far in range(1, len(sides) if len(position) else 0):
            ends = [grid.branch_ends(table, position, np.array(side)) for side in (0, far)]
            buses = [net[table][f"{sides[side]}_bus"] for side in (0, far)]
            add(table, position, buses, np.column_stack(ends))
    switch = net.switch
    position = np.flatnonzero(switch.et.to_numpy() == "b")
    buses = [switch.bus.to_numpy()[position], switch.element.to_numpy()[position]]
    add("switch", position, buses, np.full((len(position), 2), -1))

    tables, elements, busbars, all_ends = map(np.concatenate, zip(*pieces, strict=True))
    nodes = grid.node_of_bus[busbars]
    reached = np.append(grid.network.ends, [-2, -2])[all_ends]  # an open switch adds a node
    is_closed, is_coupler = (reached == nodes).all(axis=1), tables == "switch"
    is_closed[is_coupler] = switch.closed.to_numpy(bool)[position]
    return Links(tables, elements.astype(np.int64), busbars, nodes, all_ends, is_closed)


def coupler_sides(grid: Grid, links: Links) -> dict[int, Ints]:
    """For each closed coupler that would split a node, the branch ends on one side of it.

    A switch with only one thing behind it is left out, since that is the thing's own state. Of
    switches in series, which split alike, a circuit breaker stands for all.
    """
    is_fused = (links.nodes[:, 0] >= 0) & (links.nodes[:, 0] == links.nodes[:, 1])
    couplers = np.flatnonzero((links.table == "switch") & links.is_closed & is_fused)
    graph = nx.MultiGraph([(*links.busbars[k].tolist(), k) for k in couplers.tolist()])
    attached = (links.ends >= 0) & links.is_closed[:, None] & np.isin(links.busbars, list(graph))
    ends: dict[int, set[int]] = {busbar: set() for busbar in graph}
    for busbar, end in zip(
        links.busbars[attached].tolist(), links.ends[attached].tolist(), strict=True
    ):
        ends[busbar].add(end)
    things = np.bincount(grid.elements.busbar[grid.elements.alive], minlength=len(grid.node_of_bus))
    np.add.at(things, links.busbars[attached], 1)
    breakers = {
        *grid.net.switch.index[(grid.net.switch.type == "CB").to_numpy(bool, na_value=False)]
    }

    splits: dict[frozenset, tuple[int, Ints]] = {}
    for cluster in nx.connected_components(graph):
        total = things[list(cluster)].sum()
        if total < 4:
            continue
        part = nx.Graph(graph.subgraph(cluster))
        for near, far in list(nx.bridges(part)):
            part.remove_edge(near, far)
            side = nx.node_connected_component(part, far)
            part.add_edge(near, far)
            of_side = set().union(*(ends[busbar] for busbar in side))
            if of_side and 1 < things[list(side)].sum() < total - 1 and len(graph[near][far]) == 1:
                (k,) = graph[near][far]
                key = frozenset(
                    frozenset(b for b in half if things[b]) for half in (side, cluster - side)
                )
                if key not in splits or links.element[k] in breakers:
                    splits[key] = (k, np.array(sorted(of_side)))
    return dict(splits.values())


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
