"""Identify and refit: from the programme's residuals to the set of bad readings."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..solver import least_squares
from ..solver.gain import Gain
from ..solver.local import local_solver
from ..solver.problem import Iterate, Problem
from . import noise
from .plausibility import Prior
from .region import LEAST_VARIANCE, Evidence, finder
from .search import INDISPENSABLE, Round, new_round, search

MOST_ROUNDS = 60
MOST_MOVES = 6  # of one reading; the linear forecasts can disagree about a close call for ever
STEPS_A_ROUND = 3
LINEAR_WITHIN = 0.3  # standard deviations
CRITICAL_VARIANCE = 1e-4  # of a residual; an error would take some 400 std_dev to show
_NO_RIVALS = np.empty((0, 3))


@dataclass(frozen=True)
class Fit:
    """A least-squares fit with some readings set aside."""

    problem: Problem
    iterate: Iterate
    gain: Gain
    aside: Mask
    noise_scale: float = 1.0
    rivals: Floats = field(default_factory=_NO_RIVALS.copy)  # see `search.Round`

    @cached_property
    def residual(self) -> Floats:
        """As if the iteration had run to its end. What it leaves would swamp the tiny residual of
        a nearly critical reading."""
        r = self.iterate.point.residual
        return r - self.gain.jacobian @ self.gain.fit(r * ~self.aside)

    @cached_property
    def side(self) -> Floats:
        return np.where(self.aside, 1.0, -1.0) * self.problem.active

    @cached_property
    def variance(self) -> Floats:
        """Of each residual."""
        return 1 + self.side * self.gain.row_variances

    @property
    def critical(self) -> Mask:
        """Kept readings whose errors would not show."""
        return self.problem.noisy & ~self.aside & (self.variance < CRITICAL_VARIANCE)

    @cached_property
    def normalised(self) -> Floats:
        """|r| over its own standard deviation, at the declared noise level."""
        testable = self.problem.noisy & (self.variance > LEAST_VARIANCE)
        return testable * np.abs(self.residual) / np.sqrt(np.where(testable, self.variance, 1.0))

    def cost(self, threshold: float) -> float:
        """−2 log likelihood, up to a constant, with each flag priced at threshold²."""
        kept = self.residual[self.problem.noisy & ~self.aside] / self.noise_scale
        flags = threshold**2 * self.aside.sum() if self.aside.any() else 0.0
        return float(kept @ kept + flags + 2 * self.problem.redundancy * np.log(self.noise_scale))


def identify(
    problem: Problem,
    start: Iterate,
    judged: Mask,
    prior: Prior,
    threshold: float,
    tolerance: float,
    maximum_iterations: int,
) -> Fit:
    """Flag what the programme rejected, then refit and search until no flag changes.

    Only `judged` rows can be flagged.
    """
    guesses = int((problem.noisy & ~judged).sum())
    redundancy = max(problem.redundancy - guesses, 0)
    scale = noise.rough_noise_scale(start.point.residual[judged], redundancy)
    aside = judged & (np.abs(start.point.residual) > threshold * scale)
    aside |= judged & prior.impossible
    moves, unchallenged = np.zeros(len(aside), int), judged.copy()
    iterate, rivals, longest, polished = start, _NO_RIVALS, start.iterations, False

    for _ in range(MOST_ROUNDS):
        steps = maximum_iterations if polished else min(maximum_iterations, STEPS_A_ROUND)
        limits = (tolerance, steps, iterate.point, None if polished else LINEAR_WITHIN)
        iterate, gain = least_squares.fit(problem, iterate.x, aside, *limits)
        fit, longest = Fit(problem, iterate, gain, aside), max(longest, iterate.iterations)
        witnesses = fit.normalised[judged & ~aside & ~fit.critical]
        before, scale = scale, noise.noise_scale(witnesses, redundancy - int(aside.sum()))
        if abs(scale / before - 1) > 0.2:
            unchallenged[:] = True

        movable = judged & (moves < MOST_MOVES) & ~prior.impossible
        needed = aside & (gain.row_variances > INDISPENSABLE)
        excess = np.where(needed, np.inf, -fit.side * (fit.normalised / scale - threshold))
        misplaced = np.flatnonzero((movable & (excess > 0)) | needed)
        standing = np.flatnonzero(movable & aside & unchallenged & (excess <= 0))
        seeds = np.concatenate([misplaced[np.argsort(-excess[misplaced])], standing])
        outcome = _search(fit, movable, prior, seeds, threshold, scale)

        outdated = outcome.disturbed.copy()
        outdated[seeds] = True
        found = outcome.rivals[: outcome.count[0]] * [1, 1, scale]
        rivals = np.concatenate([rivals[~outdated[rivals[:, 0].astype(int)]], found])
        unchallenged[standing] = False
        unchallenged |= outcome.disturbed
        if outcome.moved.any():
            aside, polished = aside ^ outcome.moved, False
            moves += outcome.moved
        elif polished:
            break
        else:
            polished = True

    settled = iterate.converged and polished and not outcome.moved.any()
    iterate = Iterate(iterate.x, iterate.point, longest, settled)
    rivals = rivals[fit.aside[rivals[:, 0].astype(int)]]
    return Fit(problem, iterate, gain, fit.aside, scale, rivals)


def _search(
    fit: Fit, movable: Mask, prior: Prior, seeds: Ints, threshold: float, scale: float
) -> Round:
    gain, rows, r = fit.gain, len(movable), fit.residual / scale
    prior = prior.at_noise(scale).learning_from(np.flatnonzero(fit.aside), r, gain.row_variances)
    evidence = Evidence(r, gain.row_variances, fit.side, movable, prior)
    outcome = new_round(rows, room=20 * len(seeds))
    while len(seeds):
        work = finder(rows, len(gain.pattern.order))
        search(local_solver(gain), evidence, work, seeds, float(threshold) ** 2, outcome)
        if outcome.count[0] <= len(outcome.rivals):
            break
        outcome = new_round(rows, room=outcome.count[0])
    return outcome
