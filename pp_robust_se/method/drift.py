"""What a snapshot teaches of the bus powers: their values, their variances and their drift.

This is the update step of a Kalman filter that keeps one variance for each power, and no
covariances. `last_powers` has the prediction step. The drift of a power is the variance that it
gains in a second. It is learnt from how far the meters show the power to have moved.
"""

import numpy as np

from ..arrays import Floats, Ints
from ..model.quantities import Kind
from ..priors import PRIORS
from ..search.posterior import doubts
from .explanation import Explanation
from .fitting import ModeFit
from .last_powers import LastPowers, last_rows_of

_MINUTE = 60.0  # seconds
_RATES = 1e-3**2 / _MINUTE, 1.0  # the least and the most: 0.1 % in a minute, and 100 % in a second
_VOLTAGE_SIZE = 0.1  # pu; a voltage drifts by that share of what a power does
_FAINT = 1e-6  # the weight of a pseudo-measurement that is left out; the state stays determined
# Real meters repeat their errors, so many snapshots do not average them away. Each variance is
# divided by this, and the past then counts for three snapshots at most.
_FADING = 0.75
_NEGLIGIBLE = 0.01  # the chance of a rival that the next snapshot need not allow for
_JUMP = 3.0  # standard deviations; a larger change teaches no more of the drift
_INERTIA = 4.0  # the old rate of drift counts as much as so many observed changes


def powers_after(explanation: Explanation, before: LastPowers | None) -> LastPowers:
    """Return the powers of an explanation, with their variances and with the rates learnt anew.

    The new variance of a power combines two: the one with which it was predicted, and the one that
    this snapshot's meters alone would leave. So a power that no meter shows gets ever less certain,
    even if the sum of several such powers is known well.
    """
    fit = explanation.settled.fit
    model, (rows, keys) = fit.snapshot.model, last_rows_of(fit.snapshot.model)
    value, (read, of_meters) = fit.iterate.point.h[rows], _by_meters_alone(fit, rows)
    node, is_voltage = model.function.terminal[rows], model.function.reads[Kind.V][rows]
    squares = np.bincount(node, value**2 * ~is_voltage)[node] + model.flow_std[node] ** 2
    size = np.where(is_voltage, _VOLTAGE_SIZE, np.sqrt(squares))
    variance, rate = of_meters.copy(), np.full(len(rows), PRIORS.load_drift**2 / _MINUTE)

    if before is not None:
        _, new, old = np.intersect1d(keys, before.keys, return_indices=True)
        expected, meters = fit.problem.std[rows[new]] ** 2, of_meters[new]  # wider after a jump
        variance[new] = np.minimum(expected * meters / (expected + meters) / _FADING, expected)
        of_change = (before.variance + before.drift)[old] + meters
        surprise = np.minimum((read[new] - before.value[old]) ** 2 / of_change, _JUMP**2) - 1
        rate[new] = before.rate[old] * _rate_factors(before.drift[old] / of_change, surprise)

    variance += _of_rivals(explanation, rows)
    is_known = ~fit.snapshot.observable.unobservable[node] & (variance < np.inf)
    order = np.flatnonzero(is_known)[np.argsort(keys[is_known])]
    return LastPowers(
        keys[order], value[order], variance[order], size[order], rate[order].clip(*_RATES)
    )


def _by_meters_alone(fit: ModeFit, rows: Ints) -> tuple[Floats, Floats]:
    """Return the values of these rows, and their variances, without any pseudo-measurement."""
    snapshot, weights = fit.snapshot, fit.gain.weights.copy()
    weights[rows] *= _FAINT
    weights[np.flatnonzero(snapshot.pseudo)] *= _FAINT
    gain, std = fit.problem.gain(fit.iterate.point, weights), fit.problem.std[rows]
    step = gain.jacobian @ gain.fit(fit.iterate.point.residual)
    least = (_FAINT * snapshot.model.flow_std[snapshot.model.function.terminal[rows]]) ** 2
    variances = np.abs(gain.row_variances[rows]) * std**2 + least
    return fit.iterate.point.h[rows] + step[rows] * std, variances


def _of_rivals(explanation: Explanation, rows: Ints) -> Floats:
    """Return the variance that the rivals add. A jump may have been a bad reading after all."""
    (fit, sites, *_), (rivals, chance, _) = explanation.settled, explanation.posterior
    telling, variances = np.flatnonzero(chance > _NEGLIGIBLE), np.zeros(len(rows))
    given = sites, fit.modes, fit.equations.diagonal, rivals.take(telling), chance[telling]
    for shift in doubts(*given):
        variances += (fit.gain.jacobian @ fit.gain.fit(shift @ fit.effects))[rows] ** 2
    return variances * fit.problem.std[rows] ** 2


def _rate_factors(share: Floats, surprise: Floats) -> Floats:
    """Return the factor on each rate of drift: one that all share, times one of its own.

    A power's `surprise` is its squared change over the variance that was expected for that change,
    less 1. It is positive if the power has moved more than expected, and its rate then rises. The
    `share` is the part of that variance which is drift, and not meter noise. A change says the more
    about the drift, the larger that share is. Each factor is one step of Fisher scoring. The common
    one weighs large shares more still, because `_FADING` overstates the other part.
    """
    common = 1 + share**3 @ surprise / (np.sum(share**4) + _INERTIA)
    own = 1 + share * surprise / (share**2 + _INERTIA)
    return np.clip(common, 0.5, 4.0) * own
