"""Which readings the data cannot tell apart, and how far each state may be off."""

import numpy as np

from ..arrays import Floats, Ints, Mask, draws, quantile
from ..settings import SETTINGS
from ..solver.graph import components
from ..solver.residuals import Fit
from .plausibility import Prior


def near_misses(fit: Fit, testable: Mask, prior: Prior, threshold: float) -> Floats:
    """Kept readings, poorly checked by the others, that may well be bad too: records like an
    alternative's. They are only looked for in a snapshot that is known to hold bad readings."""
    rows = np.flatnonzero(testable & ~fit.rejected & ~fit.critical & fit.rejected.any())
    scale, variance, value = fit.noise_scale, fit.variance[rows], prior.value[rows]
    error = fit.residual[rows] / variance
    suspect = (fit.normalised[rows] / scale) ** 2 > threshold**2 - SETTINGS.ambiguous_within

    idle_values = np.abs(prior.value[testable & prior.idle])
    if len(idle_values) and quantile(idle_values, 0.75) < 3 * scale:  # empty buses are empty
        may_be_zero = prior.idle[rows] & (np.abs(value - error) * np.sqrt(variance) < 3 * scale)
        suspect, error = suspect | may_be_zero, np.where(may_be_zero, value, error)
    return np.column_stack([rows, rows, error])[
        suspect & (np.abs(error) > SETTINGS.least_telling_error * scale)
    ]


def ambiguity_groups(alternatives: Floats, rows: int) -> Ints:
    """A number for each set of rows that are linked as alternatives, and −1 for all other rows."""
    group = np.full(rows, -1)
    if len(alternatives):
        members, pairs = np.unique(alternatives[:, :2].astype(int), return_inverse=True)
        near, far = pairs.reshape(-1, 2).T
        group[members] = components(near, far, len(members))
    return group


def ambiguity_variances(fit: Fit, alternatives: Floats, group: Ints) -> Floats:
    """The mean square error that each state gains, if each alternative is as likely as not.

    Groups lie apart, so one solve can shift the state for alternatives of many groups at once.
    """
    error = np.zeros(len(group))
    np.maximum.at(error, alternatives[:, 1].astype(int), np.abs(alternatives[:, 2]))
    rows = np.flatnonzero((error > 0) & ~fit.rejected)
    rows = rows[np.argsort(group[rows], kind="stable")]
    turn = np.arange(len(rows)) % SETTINGS.shifts_tried
    error[rows] *= np.sign(draws(len(rows)))
    widest = np.zeros(fit.gain.jacobian.shape[1])
    for k in range(min(len(rows), SETTINGS.shifts_tried)):
        wrong = np.zeros(len(group))
        wrong[rows[turn == k]] = error[rows[turn == k]]
        widest = np.maximum(widest, fit.gain.fit(wrong) ** 2)
    return widest / 2
