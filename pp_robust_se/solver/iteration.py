"""The programme on a nonlinear problem: linearise, solve, step, repeat.

`approach` gets near the optimum cheaply, which is all that the identification of bad readings
needs. `converge` goes on to a stationary point.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from . import interior_point, reference
from .penalty import Penalty
from .problem import Iterate, Linearisation, Problem
from .programme import Backend, LinearisedProgramme

APPROACH_STEPS = 6  # enough to tell the bulk of the readings from the rest
_APPROACH_TOLERANCE = 0.5  # std_dev; a smaller change moves no rejection
_WARM_TOLERANCE = 2.5  # std_dev, as a root mean square; the rejections' rounds do the rest
_LOWEST_CLIP = 0.5  # std_dev; a lower τ would fit the noise, and slowly

BACKENDS: dict[str, Backend] = {"native": interior_point.solve, "cvxpy": reference.solve}


def approach(
    problem: Problem,
    x: Floats,
    penalty: Penalty,
    scale: Floats,
    maximum_iterations: int,
    is_warm: bool = False,
) -> Iterate:
    """Majorise and minimise: at given residuals, the weights min(1, τ/|rᵢ|) give a quadratic that
    touches the objective from above. Each linearisation then costs a single factorisation.

    It ends when every residual has settled or, if the start `is_warm`, when their bulk has.
    """
    noisy, point = np.flatnonzero(problem.noisy), problem.linearise(x)
    scale, residual = scale[noisy], point.residual[noisy]
    unit = _typical(scale)
    weights, full, iterations = problem.active.astype(float), (scale / unit) ** 2, 0
    while iterations < min(APPROACH_STEPS, maximum_iterations):
        iterations += 1
        size = np.abs(scale * residual)
        level = min(max(penalty.clip_level(size), _LOWEST_CLIP * unit), 1e100)
        weights[noisy] = full * level / np.maximum(size, level)
        force = weights * point.residual
        step = problem.gain(point, weights, force).solve(point.jacobian.transposed_times(force))
        x = x + problem.function.longest_step(x, step) * step
        point = problem.linearise(x)
        before, residual = residual, point.residual[noisy]
        change = (residual - before) ** 2
        has_settled = change.max(initial=0.0) < _APPROACH_TOLERANCE**2
        if has_settled or (is_warm and change.mean() < _WARM_TOLERANCE**2):
            return Iterate(x, point, iterations, True)
    return Iterate(x, point, iterations, False)


def converge(
    problem: Problem,
    x: Floats,
    penalty: Penalty,
    scale: Floats,
    backend: Backend,
    tolerance: float,
    maximum_iterations: int,
) -> Iterate:
    """Solve the programme on one linearisation after another, until the step vanishes.

    Undamped, that can cycle between the corners of the ℓ1 norm. So a step must lower the true
    objective, and a proximal term grows or shrinks with how well the step was foretold.
    """
    noisy, exact = problem.noisy, problem.active & problem.exact
    scale = np.where(noisy, scale, _typical(scale[noisy]))
    point, damping = problem.linearise(x), 0.0
    weights = np.zeros(exact.sum())  # an exact ℓ1 penalty, above the constraints' multipliers

    def merit(residual: Floats) -> float:
        return penalty.objective(residual[noisy]) + float(weights @ np.abs(residual[exact]))

    def take(step: Floats) -> tuple[Floats, Linearisation]:
        trial = x + problem.function.longest_step(x, step) * step
        return trial, problem.linearise(trial)

    for iteration in range(1, maximum_iterations + 1):
        jacobian, r = point.jacobian.scaled(scale), scale * point.residual
        # A row's curvature is about as large as its gradient, so `damping` has no unit.
        metric = noisy / np.maximum(jacobian.row_norms(), 1e-12)
        programme = LinearisedProgramme(
            jacobian, r, penalty, noisy, exact, problem.pinned, damping * metric
        )
        step, multipliers = backend(programme)
        weights = np.maximum(2 * np.abs(multipliers), weights / 2)
        change, before = jacobian @ step, merit(r)
        promised = before - merit(r - change)
        trial, reached = take(step)
        if np.abs(step).max() < tolerance:
            return Iterate(trial, reached, iteration, True)
        if before > 0 and promised <= 1e-10 * before:  # one of several equally good states
            return Iterate(x, point, iteration, True)

        if before - merit(scale * reached.residual) < 0.5 * promised:
            # The corners of the objective lie on curves. Bend the step to follow them.
            bent = backend(replace(programme, residual=scale * reached.residual + change)).x
            options = [(trial, reached), take(bent)]
            trial, reached = min(options, key=lambda option: merit(scale * option[1].residual))
        gained = before - merit(scale * reached.residual)
        if gained >= 0:
            x, point = trial, reached
        if gained > 0.7 * promised:
            damping /= 4
        elif gained < 0.3 * promised:
            missing = (promised - gained) / max(float(metric @ change**2), 1e-300)
            damping = max(2 * damping, min(damping + 2 * missing, 100 * damping + 1.0))
    return Iterate(x, point, maximum_iterations, False)


def _typical(scale: Floats) -> float:
    return float(np.median(scale)) if len(scale) else 1.0
