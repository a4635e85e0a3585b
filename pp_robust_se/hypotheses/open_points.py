"""The open point between two feeders has been moved, so that one has gained the other's load."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from ..arrays import Ints
from ..priors import PRIORS
from .hypothesis import Candidate
from .screen import TANGENT_SLACK, Screen
from .switches import ChangedOver, Closed, Opened

_LINES_TRIED = 3  # for each open point; the forecasts tell only roughly where it is now


def propose(screen: Screen) -> Iterator[Candidate]:
    """With a free flow through an open link, the new open point is where the flow vanishes."""
    model, network = screen.model, screen.model.function.network
    if screen.has_failed or not screen.snapshot.pseudo.any() or not model.origin.has_switchgear:
        return
    links, penalty = model.origin.links, screen.base_penalty + PRIORS.open_point
    is_tie = ~links.is_closed & (links.nodes >= 0).all(axis=1) & (np.ptp(links.nodes, axis=1) > 0)
    if not len(ties := np.flatnonzero(is_tie)):
        return
    places = map(network.on_phases, (links.nodes[ties], links.ends[ties]))
    for passed in screen.test(screen.of_transfers(*places), penalty * (1 - TANGENT_SLACK)):
        k = ties[passed.number]
        effect = np.bincount(passed.rows, passed.effect, len(screen.std)) * 1.0
        voltage = model.function.voltages(screen.x - screen.gain.fit(effect))
        currents = np.abs(network.end_currents @ voltage).reshape(-1, network.width).max(axis=1)
        loop = _lines_between(screen, *network.phases * links.nodes[k])
        closed = Closed(base_penalty=penalty, table=links.table[k], element=int(links.element[k]))
        for line in model.equipment.element[
            loop[np.argsort(currents[loop])[:_LINES_TRIED]]
        ].tolist():
            moved = ChangedOver.of([closed, Opened(table="line", element=line)], 0.0)
            yield Candidate(moved, passed.saving)


def _lines_between(screen: Screen, start: int, end: int) -> Ints:
    """Return the branches that are lines, on the shortest way between two nodes."""
    network = screen.model.function.network
    before, way = breadth_first_order(network.adjacency, start)[1], [end]
    while before[way[-1]] >= 0:
        way.append(before[way[-1]])
    is_on_way = np.isin(network.ends[:, :: network.phases], way).all(axis=1)
    return np.flatnonzero(is_on_way & (screen.model.equipment.table == "line"))
