"""Weighted least squares by Gauss-Newton, with exact rows as equality constraints."""

import numpy as np

from ..arrays import Floats, Mask
from .gain import Gain
from .newton import newton_step
from .problem import Iterate, Linearisation, Problem
from .residuals import Fit

REJECTED_WEIGHT = 1e-8  # keeps G regular; the gradient leaves the row out
_SHORTEST_STEP = 0.05  # share of a full step, so that relaxation cannot stall
_REUSE_FACTOR_BELOW = 1e-4  # after a step this short the last factor still serves
_MULTIPLIERS_BELOW = 1e-4  # a longer step's violations are due to linearisation
_CONSTRAINT_TOLERANCE = 1e-6  # a violation, in units of the constraint's stiffness
_GAUSS_NEWTON_STEPS = 6  # it needs no more where it works well
_VALLEY_STEPS = 15  # with Newton's correction; after more, some row cannot be met at all
_NEWTON_RADIUS = 2.0  # standard deviations, over which the curvature holds


def weights_for(problem: Problem, rejected: Mask) -> Floats:
    weights = problem.active.astype(float)
    weights[rejected] *= REJECTED_WEIGHT
    return weights


def fit(
    problem: Problem,
    x: Floats,
    rejected: Mask,
    tolerance: float,
    maximum_iterations: int,
    point: Linearisation | None = None,
    is_rough: bool = False,
) -> Fit:
    """Fit the rows that are not `rejected`, from x and its linearisation `point`.

    It ends when no state moves by `tolerance` or, if it `is_rough`, as soon as a step does what the
    linearisation foretold.
    """
    weights, kept = weights_for(problem, rejected), problem.active & ~rejected
    exact, violation = problem.exact & kept, np.inf
    point = point or problem.linearise(x)
    multipliers, load = np.zeros((2, len(weights)))
    length, change, iterations, converged = 1.0, None, 0, False
    gain: Gain | None = None
    is_stale, size, radius, cost = False, np.inf, _NEWTON_RADIUS / 2, np.inf
    while not converged and iterations < maximum_iterations:
        iterations += 1
        force = kept * point.residual + multipliers
        if point.bend is not None:  # its weight decays tenfold a step, to outlast a zero residual
            load = np.maximum(np.abs(force), load / 10)
        if gain is None or is_stale:
            gain = problem.gain(point, weights, load)
        step = gain.solve(point.jacobian.transposed_times(force))
        previous, change = change, point.jacobian @ step
        foretold = point.residual - change
        if iterations >= _GAUSS_NEWTON_STEPS:
            # Judged after the step's own correction, or a curved valley would look like a wall.
            last_cost, cost = cost, float(np.sum(foretold[kept & ~exact] ** 2))
        if iterations > _GAUSS_NEWTON_STEPS:
            radius = radius / 4 if cost > last_cost + 1e-9 else min(2 * radius, _NEWTON_RADIUS)
            # A sharp bend's full force is in G already, and its corner would mislead C.
            is_full = iterations > _VALLEY_STEPS and point.bend is None
            step = newton_step(problem, x, point, gain, step, force, radius, is_full)
            change, length = point.jacobian @ step, 1.0
            foretold = point.residual - change
        else:
            length = _relaxation(previous, change, length, kept & ~problem.exact)
        length = min(length, problem.function.longest_step(x, step))
        x, size = x + length * step, float(np.abs(step).max())
        point = problem.linearise(x)
        is_stale = size > _REUSE_FACTOR_BELOW or iterations % 3 == 0 or point.bend is not None
        is_stale |= iterations >= _GAUSS_NEWTON_STEPS
        if size < max(_MULTIPLIERS_BELOW, tolerance):
            # The method of multipliers: what a constraint yields now, it pulls harder next time.
            multipliers += length * exact * foretold
            before, violation = violation, float(np.abs(point.residual[exact]).max(initial=0.0))
            converged = size < tolerance and not _CONSTRAINT_TOLERANCE < violation < before / 2
        if is_rough and not converged:
            converged = bool((np.abs(point.residual - foretold)[problem.noisy] < 1).all())
    if gain is None or point.bend is not None:
        gain = problem.gain(point, weights)  # the statistics leave out the curvature
    # A state without a pivot has not moved, which is no sign that it has arrived.
    iterate = Iterate(x, point, iterations, converged and not gain.lost.any())
    return Fit(problem, iterate, gain, rejected)


def _relaxation(previous: Floats | None, change: Floats, length: float, rows: Mask) -> float:
    """Aitken's step length. Large residuals make Gauss-Newton overshoot, which shows as a step
    that undoes part of the one before."""
    if previous is None:
        return 1.0
    before = previous * rows
    size, undone = float(before @ previous), -float(before @ change)
    if undone <= 0.1 * size:
        return min(1.0, 2 * length) if undone > 0 else 1.0
    return max(_SHORTEST_STEP, length * size / (size + undone))
