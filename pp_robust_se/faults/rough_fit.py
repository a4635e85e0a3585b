"""Least squares for a trial: only until its tangent holds."""

import numpy as np

from ..arrays import Floats, Mask
from ..settings import SETTINGS
from ..solver import least_squares
from ..solver.problem import Problem
from ..solver.residuals import Fit

Start = Floats | Fit  # a state, or an earlier fit


def state_of(start: Start) -> Floats:
    return start.iterate.x if isinstance(start, Fit) else start


def rough_fit(problem: Problem, start: Start, rejected: Mask, steps: int) -> Fit:
    """A start that is this very fit already is kept, with its factor and its inverse."""
    point = None
    if isinstance(start, Fit) and start.problem is problem:
        if start.iterate.converged and np.array_equal(start.rejected, rejected):
            return start
        point = start.iterate.point
    limits = (SETTINGS.trial_tolerance, steps, point, SETTINGS.linear_within)
    return Fit(problem, *least_squares.fit(problem, state_of(start), rejected, *limits), rejected)
