"""Weighted least squares by Gauss-Newton, with exact rows as equality constraints."""

import numpy as np

from ..arrays import Floats, Mask
from ..settings import SETTINGS
from .gain import Gain
from .newton import newton_step
from .problem import Iterate, Linearisation, Problem
from .residuals import Fit


def weights_for(problem: Problem, rejected: Mask) -> Floats:
    weights = problem.active.astype(float)
    weights[rejected] *= SETTINGS.rejected_weight
    return weights


def fit(
    problem: Problem,
    x: Floats,
    rejected: Mask,
    tolerance: float,
    maximum_iterations: int,
    point: Linearisation | None = None,
    surprises: int | None = None,
    earlier: Fit | None = None,
) -> tuple[Iterate, Gain]:
    """Fit the rows that are not `rejected`, from x and its linearisation `point`.

    It ends when no state moves by `tolerance` or, with `surprises`, as soon as a step does what the
    linearisation foretold on all but so many rows. An `earlier` fit that has ended at x lends its
    factor, if it has the same weights.
    """
    weights, kept = weights_for(problem, rejected), problem.active & ~rejected
    exact, violation = problem.exact & kept, np.inf
    point = point or problem.linearise(x)
    multipliers, load = np.zeros((2, len(weights)))
    length, change, iterations, converged = 1.0, None, 0, False
    gain = earlier.gain_for(problem, x, rejected) if earlier else None
    is_stale, size, radius, cost = False, np.inf, SETTINGS.newton_radius / 2, np.inf
    while not converged and iterations < maximum_iterations:
        iterations += 1
        force = kept * point.residual + multipliers
        if point.bend is not None:  # a step that meets a row ends its force, but not its bend
            load = np.maximum(np.abs(force), load / 10)
        if gain is None or is_stale:
            gain = problem.gain(point, weights, load)
        step = gain.solve(point.jacobian.transposed_times(force))
        previous, change = change, point.jacobian @ step
        foretold = point.residual - change
        if iterations >= SETTINGS.gauss_newton_steps:
            # Judged after the step's own correction, or a curved valley would look like a wall.
            last_cost, cost = cost, float(np.sum(foretold[kept & ~exact] ** 2))
        if iterations > SETTINGS.gauss_newton_steps:
            radius = (
                radius / 4 if cost > last_cost + 1e-9 else min(2 * radius, SETTINGS.newton_radius)
            )
            # A sharp bend's full force is in G already, and its corner would mislead C.
            is_full = iterations > SETTINGS.valley_steps and point.bend is None
            step = newton_step(problem, x, point, gain, step, force, radius, is_full)
            change, length = point.jacobian @ step, 1.0
            foretold = point.residual - change
        else:
            length = _relaxation(previous, change, length, kept & ~problem.exact)
        length = min(length, problem.function.longest_step(x, step))
        x, size = x + length * step, float(np.abs(step).max())
        if size < SETTINGS.linear_step and length == 1 and point.bend is None:
            point = point._replace(h=point.h + change * problem.std, residual=foretold)
        else:
            point = problem.linearise(x)
        is_stale = (
            size > SETTINGS.reuse_factor_below or iterations % 3 == 0 or point.bend is not None
        )
        is_stale |= iterations >= SETTINGS.gauss_newton_steps
        if size < max(SETTINGS.multipliers_below, tolerance):
            # The method of multipliers: what a constraint yields now, it pulls harder next time.
            multipliers += length * exact * foretold
            before, violation = violation, float(np.abs(point.residual[exact]).max(initial=0.0))
            converged = (
                size < tolerance and not SETTINGS.constraint_tolerance < violation < before / 2
            )
        if surprises is not None and not converged:
            is_foretold = np.abs(point.residual - foretold) < SETTINGS.linear_within
            converged = bool(np.count_nonzero(problem.noisy & ~is_foretold) <= surprises)
    if gain is None or point.bend is not None:
        gain = problem.gain(point, weights)  # the statistics leave out the curvature
    # A state without a pivot has not moved, which is no sign that it has arrived.
    return Iterate(x, point, iterations, converged and not gain.lost.any(), size), gain


def rough_fit(problem: Problem, start: Floats | Fit, rejected: Mask, steps: int) -> Fit:
    """As far as a trial needs it. A `start` that is a fit is one of this problem, and is kept if
    it has converged under these flags. With thin metering, a further step may still go far."""
    if isinstance(start, Fit):
        is_settled = start.iterate.converged and not problem.is_thin
        if is_settled and np.array_equal(start.rejected, rejected):
            return start
        x, point = start.iterate.x, start.iterate.point
    else:
        x, point = start, None
    limits = (SETTINGS.trial_tolerance, steps, point, 0)
    return Fit(problem, *fit(problem, x, rejected, *limits), rejected)


def _relaxation(previous: Floats | None, change: Floats, length: float, rows: Mask) -> float:
    """Aitken's step length. Large residuals make Gauss-Newton overshoot, which shows as a step
    that undoes part of the one before."""
    if previous is None:
        return 1.0
    before = previous * rows
    size, undone = float(before @ previous), -float(before @ change)
    if undone <= 0.1 * size:
        return min(1.0, 2 * length) if undone > 0 else 1.0
    return max(SETTINGS.shortest_step, length * size / (size + undone))
