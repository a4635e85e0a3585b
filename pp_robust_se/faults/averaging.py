"""The mean over alternative flags, each weighted by its odds.

On a feeder, one flow meter checks several customers at once, and so cannot tell which of them is
wrong. The likeliest is then seldom likely, and the mean is nearer the truth than any one choice.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..settings import SETTINGS
from ..solver import least_squares
from ..solver.problem import Iterate
from ..solver.projection import half_solves
from ..solver.sparse import selection
from .explanation import Explanation
from .plausibility import row_costs


def averaged(explanation: Explanation, limits: tuple[float, int]) -> Iterate:
    """The fit in which each alternative to a flag has lost its expected error."""
    fit, errors = explanation.fit, _expected_errors(explanation)
    if np.abs(errors).max(initial=0.0) < 1:
        return fit.iterate
    problem = replace(
        fit.problem, values=fit.problem.values - errors * explanation.evidence.problem.std
    )
    mean = least_squares.fit(problem, fit.iterate.x, fit.rejected, *limits)[0]
    return replace(mean, iterations=fit.iterate.iterations) if mean.converged else fit.iterate


def _expected_errors(explanation: Explanation) -> Floats:
    fit, count = explanation.evidence, len(explanation.fit.rejected)
    seed, row = np.unique(fit.alternatives[:, :2].astype(int), axis=0).T
    is_open = ~fit.rejected[row] & ~explanation.snapshot.prior.excused[seed]
    seed, row = seed[is_open], row[is_open]
    if not len(row):
        return np.zeros(count)
    of_seed, of_row = (half_solves(fit.gain, selection(own, count)) for own in (seed, row))
    p, r, q = (
        of_seed.multiply(of_row).sum(axis=1),
        fit.residual / fit.noise_scale,
        fit.gain.row_variances,
    )
    # Take the seed back, and flag the other row in its place.
    spread = 1 + q[seed]
    left, variance = r[row] - p * r[seed] / spread, 1 - q[row] + p**2 / spread
    variance = variance.clip(SETTINGS.least_variance)
    error = left / variance
    cost = (
        r[seed] ** 2 / spread - left * error + _cost_of_flag(explanation, row, error, 1 / variance)
    )
    cost -= _cost_of_flag(explanation, seed, r[seed], spread)
    odds = np.exp(-cost.clip(-50) / 2)
    chance = odds / (1 + np.bincount(seed, odds, count)[seed])
    return np.bincount(row, chance * error, count) * fit.noise_scale


def _cost_of_flag(explanation: Explanation, rows: Ints, error: Floats, variance: Floats) -> Floats:
    """Beyond its price. An error of each order of magnitude is as likely as one of any other."""
    prior = explanation.snapshot.prior.at_noise(explanation.fit.noise_scale).of_rows(rows)
    ones = np.ones(len(rows))
    flagged = row_costs(prior, error, variance - 1, ones, 0.0)
    kept = row_costs(prior, 0 * ones, 1 - 1 / variance, -ones, 0.0)
    return flagged - kept + np.log((1 + error**2) / variance)
