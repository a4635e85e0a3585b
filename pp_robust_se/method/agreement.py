"""Branches whose own meters suggest that the network is wrong there, and not the readings."""

import numpy as np
from scipy.special import gammainc

from ..arrays import Ints, Mask
from ..hypotheses.open_branches import OpenBranch
from ..model.quantities import Kind, is_flow
from ..priors import PRIORS
from ..solver.sparse import Entries, from_table, product, selection, transposed
from .explanation import Explanation

_WITHIN = 0.15  # relative; the losses of a branch lie between the errors at its two ends
_NEAR = 2  # branches between an idle one and an error
_CHANCE_CLUSTERS = 0.3  # how many nodes may have so many flags from scattered errors alone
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
    is_near = network.around(at_errors_of_model(explanation), _NEAR)[network.ends].any(axis=1)
    fewest = np.where(is_near, 2, _FEWEST)
    if len(rows) < fewest.min(initial=_FEWEST):
        return rows[:0]
    branch, node = model.incidence.flow_end[rows] // network.width, function.terminal[rows]
    at_node = np.bincount(node[model.meters.on_bus[rows]], minlength=network.size)
    count = np.bincount(branch[branch >= 0], minlength=len(network.ends))
    count += at_node[network.ends].sum(axis=1)

    flows = np.flatnonzero(is_flow(function.kind[rows]) & np.append(count >= fewest, False)[branch])
    ends = network.ends[branch[flows]]
    at_ends = from_table(np.ones(ends.shape), ends, network.size)
    flow, other, _ = Entries.of(product(at_ends, transposed(selection(node, network.size))))
    one, another = rows[flows[flow]], rows[other]
    agrees = (one != another) & (function.kind[one] == function.kind[another])
    agrees &= np.abs(errors[another] / errors[one] - 1) < _WITHIN
    return np.unique(branch[flows[flow[agrees]]])


def idle_branches_near_errors(explanation: Explanation) -> Ints:
    """Return the branches that read no P, close to an error of the network or to many flags.

    If such a branch has tripped, a fit that has it closed puts its ends at one voltage. The flows
    that this forces on the other branches can then pass for any error of those.
    """
    model, snapshot, fit = explanation.model, explanation.snapshot, explanation.fit
    network, function = model.function.network, model.function
    flags, meters = (
        np.bincount(function.terminal[rows], minlength=network.size)
        for rows in (fit.rejected, snapshot.readings)
    )
    by_chance = gammainc(flags.clip(1), meters * (flags.sum() - flags) / max(meters.sum(), 1))
    is_amiss = (flags >= _FEWEST - 1) & (by_chance * network.size < _CHANCE_CLUSTERS)
    is_amiss |= at_errors_of_model(explanation, but=OpenBranch)
    if not is_amiss.any():
        return np.zeros(0, np.int64)
    branch = model.incidence.flow_end // network.width
    rows = np.flatnonzero(snapshot.readings & function.reads[Kind.P] & (branch >= 0))
    is_zero = np.abs(snapshot.prior.value[rows]) < PRIORS.remarkable
    idle = np.setdiff1d(branch[rows[is_zero & ~fit.rejected[rows]]], branch[rows[~is_zero]])
    idle = idle[network.around(is_amiss, _NEAR)[network.ends[idle]].any(axis=1)]
    idle = idle[network.two_ports[idle, 0, 1] != 0]
    return idle[network.in_loops(idle)] if len(idle) else idle


def at_errors_of_model(explanation: Explanation, but: type | tuple = ()) -> Mask:
    """Return the nodes that the errors of the model touch, but for errors of this type."""
    errors = (each for each in explanation.error_at.values() if each.is_model_error)
    return explanation.nodes_at(each for each in errors if not isinstance(each, but))
