"""The uncertainty of a state that the readings do not determine uniquely.

G⁻¹ only describes the neighbourhood of the estimate. A lone ammeter also fits the reversed flow,
and a lone Q a second angle. So each row's linearisation error is counted as noise: first for any
plausible state, then for the states that this leaves possible, and so on. Where the solution is
unique, that contracts to G⁻¹. Where it stalls, a second state may fit, and is covered.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Mask
from ..model.metered_network import MeteredNetwork
from ..solver.gain import Gain
from ..solver.residuals import Fit
from .linearisation_error import POSSIBLE_WITHIN, LinearisationError
from .uniqueness import is_unambiguous

_LEAST_LEVERAGE = 0.02  # up to 50 rows are taken to share one error
_CONTRACTED = 1.5  # times the linear standard deviation: the state is unique
_SECOND_STATE = 3.0  # times the linear standard deviation: a second state may fit
_STALLED = 0.02  # the relative change in a round, below which it will not contract
_CONTRACTION_ROUNDS = 40  # a limit, for a very slow contraction


class SecondStates(NamedTuple):
    extra_variances: Floats  # by state, beyond G⁻¹
    nodes: Mask  # at which the flows of a second state may differ


def second_states(model: MeteredNetwork, fit: Fit, unobservable: Mask) -> SecondStates:
    pinned, kept = fit.problem.pinned, fit.problem.active & ~fit.rejected
    widening, nowhere = np.zeros(len(pinned)), np.zeros(len(unobservable), bool)
    if is_unambiguous(model, fit):
        return SecondStates(widening, nowhere)
    error = LinearisationError.at(model, fit, unobservable)
    jacobian, plausible, count = error.jacobian, error.plausible, len(kept)

    def padded(by_row: Floats) -> Floats:
        return np.append(by_row, np.zeros(len(plausible)))

    noise = padded(np.where(kept, 1.0, np.inf))
    residual = padded(fit.iterate.point.residual * kept)
    linear = Gain(jacobian, padded(fit.gain.weights), pinned)
    # Idle ammeters narrow the fit's own variances, but those hold for this one state alone.
    if fit.iterate.point.sideways is not None:
        gap = linear.state_variances - fit.gain.state_variances
        widening = np.maximum(gap, 0.0)
    linear_reach = POSSIBLE_WITHIN * np.sqrt(np.abs(linear.row_variances[count:])) + 1e-12
    linear_reach[np.isinf(plausible)] = np.inf
    reach, leverage = np.full(len(plausible), np.inf), np.full(len(noise), _LEAST_LEVERAGE)
    for _ in range(_CONTRACTION_ROUNDS):
        bound = np.append(error.bound(np.minimum(reach, plausible)), plausible)
        # n rows that share one error do not average it out. Dividing by the leverage, which is
        # then 1/n, sees to that.
        weights = 1 / (noise + (bound / POSSIBLE_WITHIN) ** 2 / leverage)
        gain = Gain(jacobian, weights, pinned)
        variances, shift = np.abs(gain.row_variances), gain.fit(residual, refinements=1)
        leverage = np.clip(weights * variances, _LEAST_LEVERAGE, 1.0)
        before = reach
        reach = (POSSIBLE_WITHIN * np.sqrt(variances) + np.abs(jacobian @ shift))[count:]
        is_wide = reach > _CONTRACTED * linear_reach
        if not is_wide.any():
            return SecondStates(widening, nowhere)
        if (np.abs(reach - before) < _STALLED * before)[is_wide].all():
            break

    nodes = error.nodes_of(reach > _SECOND_STATE * linear_reach)
    extra = np.maximum(gain.state_variances - linear.state_variances, 0.0)
    # A second state lies at the edge of the reach, and is as likely as the first.
    extra *= POSSIBLE_WITHIN**2 / 2 if nodes.any() else 1.0
    return SecondStates(widening + extra + shift**2, nodes)
