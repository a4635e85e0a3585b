"""Switches in the wrong state that change what is supplied.

The model has no equations for a part that it has dead, and none for a dead part that it has alive.
So no site reaches these, and each is proposed as another model.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise, product

import networkx as nx
import numpy as np

from ..arrays import Mask
from ..errors import listing
from ..model.origin import Editor, Links
from ..model.quantities import Kind, is_flow
from ..priors import PRIORS
from .hypothesis import Candidate, Namer, Words
from .open_branches import carries_power
from .screen import Screen
from .switches import Closed, Opened, Switching, Switchings

_SEVERAL = 3  # failed voltmeters
_MOST_TRIED = 5  # at a time, since each takes a new conversion of the net
_MOST_IN_SERIES = 3  # open switches on one way: a breaker and its two disconnectors


@dataclass(frozen=True, kw_only=True)
class NoSlack(Switching):
    """Islands that read alive feed themselves, from these `buses`. That takes no error at all."""

    kind, is_applicable, is_editable = "no_slack", False, False
    buses: tuple[int, ...]

    def edit(self, net: Editor) -> None:
        for bus in self.buses:
            net.add_slack(bus)

    def words(self, name: Namer) -> Words:
        places = listing(name("bus", bus) for bus in self.buses)
        statement = "that island has live readings and generation, but no slack, so no estimate"
        return Words(f"Set slack=True on a gen at {places}, or add an ext_grid", statement)


def propose_live_parts(screen: Screen) -> Iterator[Candidate]:
    """Yield the switchings that would supply what reads alive, though the model has it dead."""
    origin, live = screen.model.origin, screen.snapshot.live_on_dead(screen.threshold)
    if screen.has_failed or not live.any():
        return
    links, (busbars, on_links) = origin.links, origin.places_of(live)
    busbars[links.busbars[on_links]] = True
    if buses := origin.islands_without_slack(busbars):
        yield Candidate(NoSlack(buses=tuple(buses)), np.inf)

    carries = origin.places_of(live, Kind.P)[1]
    for way in islice(_ways_to(links, busbars, on_links, carries), _MOST_TRIED):
        # A whole part that reads alive needs no second sign to be believed.
        penalty = PRIORS.lone_evidence * screen.base_penalty + PRIORS.rarer_form * (len(way) - 1)
        yield Candidate((Switchings.of(way) if len(way) > 1 else way[0]).costing(penalty), np.inf)


def _ways_to(links: Links, busbars: Mask, on_links: Mask, carries: Mask) -> Iterator[list[Closed]]:
    """Yield the sets of links to close, for each dead part with live readings.

    A part is fed through one of its bays. A lone branch that `carries` power needs all its bays.
    """
    graph, node = nx.Graph(), np.full(len(busbars), -1)
    node[links.busbars] = links.nodes
    for k in np.flatnonzero(links.is_usable & ((links.nodes < 0).any(axis=1) | on_links)).tolist():
        is_free = bool(links.is_closed[k] or on_links[k])
        if is_free or not graph.has_edge(*links.busbars[k].tolist()):
            graph.add_edge(*links.busbars[k].tolist(), link=k, weight=int(not is_free))

    def closing(k: int, **more: object) -> Closed:
        return Closed(table=links.table[k], element=int(links.element[k]), **more)  # type: ignore[arg-type]

    on_live = np.flatnonzero(on_links & ~links.is_closed & (links.nodes >= 0).all(axis=1))
    yield from ([closing(k)] for k in on_live.tolist())
    inner = nx.subgraph_view(graph, filter_edge=lambda a, b: not graph[a][b]["weight"])
    for part in nx.connected_components(inner.subgraph(b for b in graph if node[b] < 0)):
        if not busbars[[*part]].any():
            continue
        own = sorted({k for _, _, k in inner.edges(part, "link")})
        branches = [k for k in own if links.table[k] != "switch"]
        bay = (
            (links.table[branches[0]], int(links.element[branches[0]]))
            if len(branches) == 1
            else None
        )
        fed_anyway = any(node[b] >= 0 for edge in inner.edges(part) for b in edge)
        bays = [
            [[closing(k, bay=bay, others=others) for k, others in way] for way in ways]
            for ways in _bays_of(graph, part, node, links)
        ]
        inside = [closing(k) for k in own if not links.is_closed[k]]
        if bay and carries[branches[0]] and bays:
            yield from (
                [*inside, *(each for way in ways for each in way)] for ways in product(*bays)
            )
        if fed_anyway:
            yield inside
        elif not (bay and carries[branches[0]] and len(bays) > 1):
            yield from ([*inside, *way] for ways in bays for way in ways)


def _bays_of(
    graph: nx.Graph, part: set[int], node: np.ndarray, links: Links
) -> Iterator[list[list[tuple[int, tuple[int, ...]]]]]:
    """Yield for each station of a dead part its shortest way to each live node.

    A way lists its open links. With the last one come the switches that would do as well.
    """
    couplers = nx.Graph([(b, b) for b in part])
    edges = graph.subgraph(part).edges(data="link")
    couplers.add_edges_from((a, b) for a, b, k in edges if links.table[k] == "switch")
    for station in nx.connected_components(couplers):

        def weight(a: int, b: int, edge: dict) -> int | None:
            return None if node[a] >= 0 or b in part else edge["weight"]

        found = nx.multi_source_dijkstra(graph, station, cutoff=_MOST_IN_SERIES, weight=weight)
        by_node = defaultdict(list)
        for busbar, path in sorted(found[1].items(), key=lambda each: found[0][each[0]]):
            if node[busbar] >= 0 and found[0][busbar] > 0:
                steps = (graph[a][b] for a, b in pairwise(path))
                by_node[node[busbar]].append([step["link"] for step in steps if step["weight"]])
        ways = []
        for first, *others in by_node.values():
            alike = [way[-1] for way in others if len(way) == len(first) and way[-1] != first[-1]]
            alike = [int(links.element[k]) for k in alike if links.table[k] == "switch"]
            ways += [[*((k, ()) for k in first[:-1]), (first[-1], tuple(alike))]]
        if ways:
            yield ways


def propose_dead_parts(screen: Screen) -> Iterator[Candidate]:
    """Yield the links whose opening would cut off the buses that read no voltage."""
    model, network = screen.model, screen.model.function.network
    if screen.has_failed or not (no_voltage := _without_voltage(screen)).any():
        return
    links, dead = model.origin.links, model.meters.target[no_voltage] // network.phases
    at_edge = links.is_closed & (np.isin(links.busbars, dead).sum(axis=1) == 1)

    # A dead voltmeter alone opens no branch that carries power, or that could not cut it off.
    branch = links.ends[:, 0] // 2
    cut = np.flatnonzero(at_edge & (branch >= 0))
    at_edge[cut] = False
    if len(cut := cut[~carries_power(screen.snapshot, screen.fit.rejected)[branch[cut]]]):
        at_edge[cut] = ~network.in_loops(branch[cut])
    for k in np.flatnonzero(at_edge)[:_MOST_TRIED].tolist():
        table, element = links.table[k], int(links.element[k])
        bus = int(model.buses[links.busbars[k, 1] * network.phases]) if table == "trafo3w" else None
        switches = model.origin.bay_switches(table, element, bus)
        opened = Opened(table=table, element=element, bus=bus, switches=switches)
        yield Candidate(opened.costing(PRIORS.lone_evidence * screen.base_penalty), np.inf)


def _without_voltage(screen: Screen) -> Mask:
    """Return the voltmeters that read zero, where no power shows that they have failed.

    Once several are known to have failed, one more is no sign of a switching.
    """
    function = screen.model.function
    reads_zero = np.abs(screen.snapshot.prior.value) < screen.threshold
    rows = screen.fit.rejected & reads_zero & function.reads[Kind.V]
    is_live = screen.snapshot.readings & ~screen.fit.rejected & ~reads_zero & is_flow(function.kind)
    has_power = np.isin(function.terminal, function.terminal[is_live])
    return rows & ~has_power & (np.sum(rows & has_power) < max(_SEVERAL, np.sum(rows & ~has_power)))
