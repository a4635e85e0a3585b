"""Where a net's buses and meters lie in a picture."""

import json
from collections.abc import Collection, Iterator
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, shortest_path

from ..arrays import Floats, Ints
from ..errors import GridError
from .grid import SIDES
from .internals import BUS_COLUMNS, Net
from .table import SIDES_READ, TABLES, Readings, as_text, bus_column, read_table

PIVOTS = 40
LARGEST_RELAXED = 400  # buses; relaxing a layout takes the distances between all pairs
ALONG_BRANCH = 0.25  # how far from its own end a flow meter is drawn


def bus_links(net: Net) -> Ints:
    """The pairs of buses, by position, that a branch in service or a closed coupler joins."""
    switch = net.switch[(net.switch.et == "b") & net.switch.closed.astype(bool)]
    pairs = [switch[["bus", "element"]].to_numpy(np.int64)]
    for table, sides in (SIDES | {"impedance": SIDES["line"]}).items():
        branches = net[table][net[table].in_service.astype(bool)]
        pairs += [
            branches[[f"{sides[0]}_bus", f"{far}_bus"]].to_numpy(np.int64) for far in sides[1:]
        ]
    return net.bus.index.get_indexer(np.concatenate(pairs).ravel()).reshape(-1, 2)


def bus_graph(net: Net) -> sp.csr_array:
    return _graph(bus_links(net), len(net.bus))


def is_radial(net: Net) -> bool:
    """Return whether it is fed by external grids alone, through lines that form no loop."""
    from pandapower import topology

    graph = topology.create_nxgraph(net, include_trafos=False, include_trafo3ws=False, multi=False)
    return bool(
        len(net.line) and net.ext_grid.in_service.any() and not len(net.gen) and nx.is_forest(graph)
    )


def distances_from_supply(net: Net) -> tuple[Floats, Ints]:
    """Each bus's distance in km along the lines, and the two buses of each closed line."""
    from pandapower import topology

    graph = topology.create_nxgraph(net)
    slacks = set(net.ext_grid.bus[net.ext_grid.in_service]) & set(graph)
    distance = pd.Series(nx.multi_source_dijkstra_path_length(graph, slacks), dtype=float)
    opened = net.switch.element[(net.switch.et == "l") & ~net.switch.closed.astype(bool)]
    ends = (
        net.line.loc[net.line.in_service & ~net.line.index.isin(opened), ["from_bus", "to_bus"]]
        .to_numpy()
        .ravel()
    )
    return distance.reindex(net.bus.index).to_numpy(), net.bus.index.get_indexer(ends).reshape(
        -1, 2
    )


def substations(net: Net) -> np.ndarray:
    """Return each bus's `substation` as text; empty where the net has none."""
    cells = net.bus.get("substation", [None] * len(net.bus))
    return np.array(["" if pd.isna(cell) else as_text(cell) for cell in cells], object)


def station_of_bus(net: Net) -> Ints:
    """Number the stations: buses with the same `substation`, or with a switch between them."""
    couplers = net.switch.loc[net.switch.et == "b", ["bus", "element"]].to_numpy(np.int64)
    pairs, given = net.bus.index.get_indexer(couplers.ravel()).reshape(-1, 2), substations(net)
    named = np.flatnonzero(given != "")
    _, first, which = np.unique(given[named], return_index=True, return_inverse=True)
    pairs = np.vstack(
        [pairs[(pairs >= 0).all(axis=1)], np.column_stack([named, named[first][which]])]
    )
    return connected_components(_graph(pairs, len(net.bus)), directed=False)[1]


def neighbourhoods(net: Net, buses: Collection[int]) -> dict[int, int]:
    """Return a number for each of these buses, shared by those that adjoin each other."""
    links, is_among = bus_links(net), net.bus.index.isin(buses)
    part = connected_components(
        _graph(links[is_among[links].all(axis=1)], len(net.bus)), directed=False
    )[1]
    return dict(zip(net.bus.index[is_among], part[is_among].tolist(), strict=True))


def bus_positions(net: Net) -> Floats:
    """Return buses × 2, with one point for all the buses of a station.

    It follows the geodata if every station has some, and else a generated layout.
    """
    station = station_of_bus(net)
    points = np.array([_point(cell) for cell in net.bus.get("geo", [None] * len(net.bus))])
    points = pd.DataFrame(points).groupby(station).mean().to_numpy()
    if np.isfinite(points).all() and np.ptp(points, axis=0).any():
        return points[station]
    links, count = station[bus_links(net)], len(points)
    part = connected_components(_graph(links, count), directed=False)[1]
    firsts = np.unique(part, return_index=True)[1]  # chained, so that every distance is finite
    links = np.vstack(
        [links[links[:, 0] != links[:, 1]], np.column_stack([firsts[:-1], firsts[1:]])]
    )
    return _layout(_graph(links, count))[station]


def meter_positions(net: Net, rows: pd.Index, place: Floats) -> Floats:
    readings = read_table(net, net.measurement.loc[rows])
    near, far = (place[meter_buses(net, readings, is_far)] for is_far in (False, True))
    return near + ALONG_BRANCH * (far - near)


def meter_buses(net: Net, readings: Readings, is_far: bool = False) -> Ints:
    """The position of each reading's bus or, if `is_far`, of the other end of its branch."""
    buses = np.empty(len(readings.table), np.int64)
    for code in np.unique(readings.table):
        name, rows = TABLES[code], readings.table == code
        columns = [bus_column(name, side) for side in SIDES_READ.get(name, ())] or ["bus"]
        ends = (
            net.bus.index.to_numpy()[:, None]
            if name == "bus"
            else net[name][columns].to_numpy(np.int64)
        )
        side = (readings.side[rows] == 0) * (name in SIDES_READ) if is_far else readings.side[rows]
        buses[rows] = ends[readings.position[rows], side.astype(int)]
    return net.bus.index.get_indexer(buses).clip(0)  # a load may have lost its bus


def element_position(net: Net, table: Any, element: Any, place: Floats) -> Floats:
    """The middle of its buses."""
    if element not in net[table].index:
        raise GridError(f"The net has no {table} {element}. Pass the result of its own estimate.")
    return place[net.bus.index.get_indexer(_buses_of(net, table, element))].mean(axis=0)


def open_end_positions(net: Net, place: Floats) -> Floats:
    """Return a point on each branch that is open at one end, a little way from that end.

    The open switches within a station are left out, unless they cut off the bay of a line.
    """
    tables, closed = {"l": "line", "t": "trafo", "t3": "trafo3w"}, net.switch.closed.astype(bool)
    opened = net.switch.loc[~closed & (net.switch.et != "b"), ["bus", "et", "element"]]
    ends = {(bus, tables[kind], element) for bus, kind, element in opened.to_numpy()}
    ends |= {(bus, "line", line) for bus, line in _open_bays(net)}
    spots = np.empty((len(ends), 2))
    for k, (bus, table, element) in enumerate(sorted(ends)):
        start = place[net.bus.index.get_loc(bus)]
        spots[k] = start + 2 * ALONG_BRANCH * (element_position(net, table, element, place) - start)
    return spots


def _open_bays(net: Net) -> Iterator[tuple[int, int]]:
    """Yield the bus and the line of each line end that only open switches join to anything."""
    couplers, index = net.switch[net.switch.et == "b"], net.bus.index
    pairs = index.get_indexer(couplers[["bus", "element"]].to_numpy(np.int64).ravel()).reshape(
        -1, 2
    )
    is_closed = couplers.closed.to_numpy(bool)
    node = connected_components(_graph(pairs[is_closed], len(index)), directed=False)[1]
    attached = [
        net[t][c]
        for t, columns in BUS_COLUMNS.items()
        if t != "switch" and t in net
        for c in columns
    ]
    count = np.bincount(node[index.get_indexer(np.concatenate(attached))], minlength=len(index))
    is_bay = (count == 1) & np.isin(np.arange(len(index)), node[pairs[~is_closed]])
    for buses in (net.line.from_bus, net.line.to_bus):
        for line, bus in buses[is_bay[node[index.get_indexer(buses)]]].items():
            yield bus, line


def _buses_of(net: Net, table: str, element: int) -> list[int]:
    if table == "bus":
        return [element]
    is_coupler = table == "switch" and net.switch.et.at[element] == "b"
    columns = ("bus", "element") if is_coupler else BUS_COLUMNS[table]
    return [net[table].at[element, column] for column in columns]


def _point(cell: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(cell) if isinstance(cell, str) else cell)["coordinates"][:2]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError, IndexError):
        return np.nan, np.nan


def _graph(links: Ints, count: int) -> sp.csr_array:
    return sp.csr_array(
        (np.ones(len(links)), tuple(links.T.astype(np.int32))), shape=(count, count)
    )


def _layout(graph: sp.csr_array) -> Floats:
    """Multidimensional scaling of the hops to a few pivots, then relaxed if the grid is small."""
    count = graph.shape[0]
    if count < 3:
        return np.column_stack([np.arange(count), np.zeros(count)])
    hops = [shortest_path(graph, directed=False, unweighted=True, indices=0)]
    while len(hops) < min(PIVOTS, count):
        farthest = int(np.argmax(np.min(hops, axis=0)))
        hops.append(shortest_path(graph, directed=False, unweighted=True, indices=farthest))
    squares = np.transpose(hops) ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    axes, lengths, _ = np.linalg.svd(squares, full_matrices=False)
    points = axes[:, :2] * np.sqrt(lengths[:2])
    points += 0.01 * points.std() * np.random.default_rng(0).standard_normal(points.shape)
    if count > LARGEST_RELAXED:
        return points
    start = dict(enumerate(points))
    relaxed = nx.kamada_kawai_layout(nx.from_scipy_sparse_array(graph), pos=start, weight=None)
    return np.array([relaxed[bus] for bus in range(count)])
