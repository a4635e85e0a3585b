"""Row scales under which no single reading dominates the programme."""

import numpy as np

from ..arrays import Floats, Mask
from .problem import Linearisation, Problem

_BALANCE_PASSES = 2  # the second pass mends what the first shifted to other rows
_LEVERAGE_OVER_MEAN = 1.3  # a row is scaled down above this multiple of the mean
_HIGHEST_LEVERAGE = 0.9  # or above this, where nearly all rows are needed
_STRONGEST_CUT = 0.03  # on a weight in one pass, so that no row drops out


def balanced_scale(problem: Problem, point: Linearisation, fallible: Mask) -> Floats:
    """Scale down the `fallible` rows whose leverage is well above the mean.

    An ℓ1 fit follows a wrong reading if that reading outweighs all that could contradict it.
    """
    rows, weights, target = problem.noisy & fallible, problem.active.astype(float), 0.0
    for _ in range(_BALANCE_PASSES if rows.any() else 0):
        leverage = np.clip(weights * problem.gain(point, weights).row_variances, 1e-12, 1.0)
        usual = _LEVERAGE_OVER_MEAN * float(leverage[rows].mean())
        target = target or min(max(usual, 0.01), _HIGHEST_LEVERAGE)
        # A row's weight acts on the odds of its leverage. The 0.001 is for critical rows.
        cut = target / (1 - target) * (1.001 - leverage) / leverage
        weights = np.where(rows, weights * np.clip(cut, _STRONGEST_CUT, 1.0), weights)
    return np.sqrt(weights)
