"""Row scales under which no single reading dominates the programme."""

import numpy as np

from ..arrays import Floats
from ..settings import SETTINGS
from .problem import Linearisation, Problem


def balanced_scale(problem: Problem, point: Linearisation) -> Floats:
    """Scale down the rows whose leverage is well above the mean.

    An ℓ1 fit follows a wrong reading if that reading outweighs all that could contradict it.
    """
    noisy = problem.noisy
    mean_leverage = 1.0 - problem.redundancy / max(noisy.sum(), 1)
    target = np.clip(SETTINGS.leverage_over_mean * mean_leverage, 0.01, SETTINGS.highest_leverage)
    weights = problem.active.astype(float)
    for _ in range(SETTINGS.balance_passes):
        leverage = np.clip(weights * problem.gain(point, weights).row_variances, 1e-12, 1.0)
        # A row's weight acts on the odds of its leverage. The 0.001 is for critical rows.
        cut = target / (1 - target) * (1.001 - leverage) / leverage
        weights = np.where(noisy, weights * np.clip(cut, SETTINGS.strongest_cut, 1.0), weights)
    return np.sqrt(weights)
