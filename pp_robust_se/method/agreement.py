"""Readings that an explanation takes for wrong, although they agree with each other."""

import numpy as np

from ..arrays import Ints
from ..model.quantities import is_flow
from ..solver.sparse import Entries, from_table, product, selection, transposed
from .explanation import Explanation

_WITHIN = 0.15  # relative; the losses of a branch lie between the errors at its two ends
_FEWEST = 4  # wrong readings at one branch; fewer cost less than an error of the network


def branches_whose_meters_agree(explanation: Explanation) -> Ints:
    """Return the branches that have several wrong readings, among them two that are off by the
    same amount. One of those is on the branch, and the other at either of its buses."""
    model, problem = explanation.model, explanation.snapshot.as_read.problem
    network, function = model.function.network, model.function
    errors = np.abs(function.difference(problem.values, explanation.fit.iterate.point.h))
    is_off = errors > explanation.threshold * explanation.fit.problem.std
    rows = np.flatnonzero(is_off & explanation.snapshot.readings)
    # Beside an error of the network, it costs little to give that error another size.
    fewest = 2 if any(each.is_model_error for each in explanation.error_at.values()) else _FEWEST
    if len(rows) < fewest:
        return rows[:0]
    branch, node = model.incidence.flow_end[rows] // network.width, function.terminal[rows]
    at_node = np.bincount(node[model.meters.on_bus[rows]], minlength=network.size)
    count = np.bincount(branch[branch >= 0], minlength=len(network.ends))
    count += at_node[network.ends].sum(axis=1)

    flows = np.flatnonzero(is_flow(function.kind[rows]) & (np.append(count, 0)[branch] >= fewest))
    ends = network.ends[branch[flows]]
    at_ends = from_table(np.ones(ends.shape), ends, network.size)
    flow, other, _ = Entries.of(product(at_ends, transposed(selection(node, network.size))))
    one, another = rows[flows[flow]], rows[other]
    agrees = (one != another) & (function.kind[one] == function.kind[another])
    agrees &= np.abs(errors[another] / errors[one] - 1) < _WITHIN
    return np.unique(branch[flows[flow[agrees]]])
