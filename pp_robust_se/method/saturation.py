"""Whether a λ is too small for the number of bad readings.

The programme can treat at most λ² readings as gross errors. With more, its clip level τ swells
until it swallows them, and the fit turns into plain least squares.
"""

import numpy as np

from ..arrays import Floats
from ..settings import SETTINGS
from ..solver.penalty import Penalty
from ..solver.problem import Iterate, Problem


def is_saturated(
    problem: Problem, at: Iterate, scale: Floats, lam: float, threshold: float, noise: float
) -> bool:
    """Whether τ is well above what noise gives, and large enough to hide a bad reading."""
    scale = scale[problem.noisy]
    if not len(scale):
        return False
    level = Penalty(lam).clip_level(scale * at.point.residual[problem.noisy])
    usual = noise * np.sqrt(np.mean(scale**2))
    return bool(
        level > usual * max(threshold, SETTINGS.saturated_clip * np.sqrt(problem.redundancy) / lam)
    )
