"""Row scales under which no single reading dominates the programme."""

import numpy as np

from ..arrays import Floats, Mask
from ..settings import SETTINGS
from .problem import Linearisation, Problem


def balanced_scale(problem: Problem, point: Linearisation, fallible: Mask) -> Floats:
    """Scale down the `fallible` rows whose leverage is well above the mean.

    An ℓ1 fit follows a wrong reading if that reading outweighs all that could contradict it.
    """
    rows, weights, target = problem.noisy & fallible, problem.active.astype(float), 0.0
    for _ in range(SETTINGS.balance_passes if rows.any() else 0):
        leverage = np.clip(weights * problem.gain(point, weights).row_variances, 1e-12, 1.0)
        usual = SETTINGS.leverage_over_mean * float(leverage[rows].mean())
        target = target or min(max(usual, 0.01), SETTINGS.highest_leverage)
        # A row's weight acts on the odds of its leverage. The 0.001 is for critical rows.
        cut = target / (1 - target) * (1.001 - leverage) / leverage
        weights = np.where(rows, weights * np.clip(cut, SETTINGS.strongest_cut, 1.0), weights)
    return np.sqrt(weights)
