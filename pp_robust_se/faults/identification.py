"""Identify and refit: from the programme's residuals to the set of bad readings."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from ..settings import SETTINGS
from ..solver import least_squares
from ..solver.problem import Iterate, Problem
from ..solver.residuals import Fit
from . import noise
from .flags import Flags
from .plausibility import Prior


def identify(
    problem: Problem,
    for_testing: Problem,
    start: Iterate,
    balance: Floats,
    testable: Mask,
    prior: Prior,
    threshold: float,
    tolerance: float,
    maximum_iterations: int,
) -> Fit:
    """Flag what the programme rejected, then refit and search until no flag changes.

    `balance` is the share of its weight that the programme gave each row. Only `testable` rows can
    be flagged, on the evidence of the problem `for_testing`.
    """
    residual, limits = start.point.residual, (tolerance, maximum_iterations)
    redundancy = max(problem.redundancy - int((problem.noisy & ~testable).sum()), 0)

    scale = noise.rough_noise_scale(residual[testable], redundancy)
    first_flags = testable & (np.abs(residual) * balance > threshold * scale)
    flags = Flags(testable, prior, threshold, redundancy, scale, first_flags)
    return _settle(problem, for_testing, start, flags, *limits)


def _settle(
    problem: Problem,
    for_testing: Problem,
    start: Iterate,
    flags: Flags,
    tolerance: float,
    maximum_iterations: int,
) -> Fit:
    iterate, longest, is_final = start, start.iterations, False
    for _ in range(SETTINGS.flag_rounds):
        steps = maximum_iterations if is_final else min(maximum_iterations, SETTINGS.steps_a_round)
        limits = (tolerance, steps, iterate.point, None if is_final else SETTINGS.linear_within)
        iterate, gain = least_squares.fit(problem, iterate.x, flags.rejected, *limits)
        fit = Fit(problem, iterate, gain, flags.rejected)
        if is_final and not iterate.converged and flags.stop_oscillation(fit):
            iterate, is_final = start, False
            continue
        evidence = fit.reweighted(for_testing)
        longest, changed = max(longest, iterate.iterations), flags.review(evidence)
        if is_final and not changed:
            break
        is_final = not changed
    else:
        is_final = False

    iterate = replace(fit.iterate, iterations=longest, converged=iterate.converged and is_final)
    alternatives = flags.alternatives[fit.rejected[flags.alternatives[:, 0].astype(int)]]
    return Fit(problem, iterate, gain, fit.rejected, flags.scale, alternatives)
