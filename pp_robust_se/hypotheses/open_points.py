"""The open point between two feeders has been moved, so that one has gained the other's load."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from ..arrays import Floats, Ints
from ..model.metered_network import MeteredNetwork
from ..priors import PRIORS
from .hypothesis import Hypothesis
from .switches import Closed, Opened, Switchings

_LINES_TRIED = 3  # for each open point; the forecasts tell only roughly where it is now


def moved_open_points(closed: Hypothesis, model: MeteredNetwork, x: Floats) -> list[Switchings]:
    """Return where the open point may be instead, if this link is closed. In the state x the link
    has a free flow, and the new open point is where the flow in its loop vanishes."""
    links, network = model.origin.links, model.function.network
    if not isinstance(closed, Closed):
        return []
    k = np.flatnonzero((links.table == closed.table) & (links.element == closed.element))[0]
    currents = np.abs(network.end_currents @ model.function.voltages(x)).reshape(-1, network.width)
    loop = _lines_between(model, *network.phases * links.nodes[k])
    lines = model.equipment.element[loop[np.argsort(currents[loop].max(axis=1))[:_LINES_TRIED]]]
    discount = PRIORS.open_point - PRIORS.switch_or_tap
    return [
        Switchings.of([closed, Opened(table="line", element=k)], discount) for k in lines.tolist()
    ]


def _lines_between(model: MeteredNetwork, start: int, end: int) -> Ints:
    """Return the branches that are lines, on the shortest way between two nodes."""
    network = model.function.network
    before, way = breadth_first_order(network.adjacency, start)[1], [end]
    while before[way[-1]] >= 0:
        way.append(before[way[-1]])
    is_on_way = np.isin(network.ends[:, :: network.phases], way).all(axis=1)
    return np.flatnonzero(is_on_way & (model.equipment.table == "line"))
