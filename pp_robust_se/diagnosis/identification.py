"""Identify and refit: from the programme's residuals to the set of bad readings."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..solver import least_squares
from ..solver.local import local_solver
from ..solver.problem import Iterate, Problem
from . import noise
from .fit import Fit
from .plausibility import Prior
from .region import Evidence, finder
from .search import INDISPENSABLE, Round, new_round, search

MOST_ROUNDS = 60
MOST_MOVES = 6  # of one reading; the linear forecasts can disagree about a close call for ever
STEPS_A_ROUND = 3
LINEAR_WITHIN = 0.3  # standard deviations

# Where bad readings abound, a reading that the others barely check is judged more harshly: even a
# gross error gives it only a modest normalised residual.
ABUNDANT = 0.01
BARELY_CHECKED = 0.05  # the variance of its residual
HARSH_THRESHOLD = 3.0


def identify(
    problem: Problem,
    start: Iterate,
    balance: Floats,
    judged: Mask,
    prior: Prior,
    threshold: float,
    adaptive: bool,
    tolerance: float,
    maximum_iterations: int,
) -> Fit:
    """Flag what the programme rejected, then refit and search until no flag changes.

    `balance` is the share of its weight that the programme gave each row. Only `judged` rows can
    be flagged. `adaptive` allows the harsher threshold.
    """
    court = _Court(problem, start, balance, judged, prior, threshold)
    iterate, longest, is_final = start, start.iterations, False
    for _ in range(MOST_ROUNDS):
        steps = maximum_iterations if is_final else min(maximum_iterations, STEPS_A_ROUND)
        limits = (tolerance, steps, iterate.point, None if is_final else LINEAR_WITHIN)
        iterate, gain = least_squares.fit(problem, iterate.x, court.aside, *limits)
        fit, longest = Fit(problem, iterate, gain, court.aside), max(longest, iterate.iterations)
        changed = court.review(fit)
        if adaptive and not changed:
            changed, adaptive = court.review_harshly(fit), False
        if is_final and not changed:
            break
        is_final = not changed

    iterate = replace(iterate, iterations=longest, converged=iterate.converged and is_final)
    rivals = court.rivals[fit.aside[court.rivals[:, 0].astype(int)]]
    return Fit(problem, iterate, gain, fit.aside, court.scale, rivals)


class _Court:
    """The flags, and what is remembered about them from round to round."""

    def __init__(
        self,
        problem: Problem,
        start: Iterate,
        balance: Floats,
        judged: Mask,
        prior: Prior,
        threshold: float,
    ) -> None:
        self.judged, self.prior, self.threshold = judged, prior, threshold
        self.redundancy = max(problem.redundancy - int((problem.noisy & ~judged).sum()), 0)
        residual, impossible = start.point.residual, prior.impossible
        self.scale = noise.rough_noise_scale(residual[judged], self.redundancy)
        self.aside = judged & ((np.abs(residual) * balance > threshold * self.scale) | impossible)
        self.moves_left = np.where(judged & ~impossible, MOST_MOVES, 0)
        self.unchallenged = judged.copy()
        self.rivals: Floats = np.empty((0, 3))

    def review(self, fit: Fit) -> bool:
        """Move what is on the wrong side, and challenge the flags. Says whether any changed."""
        witnesses = fit.normalised[self.judged & ~self.aside & ~fit.critical]
        scale = noise.noise_scale(witnesses, self.redundancy - int(self.aside.sum()))
        self.unchallenged |= abs(scale / self.scale - 1) > 0.2
        self.scale, movable = scale, self.moves_left > 0

        needed = self.aside & (fit.gain.row_variances > INDISPENSABLE)
        excess = np.where(needed, np.inf, -fit.side * (fit.normalised / scale - self.threshold))
        misplaced = _largest_first(excess, (movable & (excess > 0)) | needed)
        standing = np.flatnonzero(movable & self.aside & self.unchallenged & (excess <= 0))
        self.unchallenged[standing] = False
        seeds = np.append(misplaced, standing)
        return bool(self._search(fit, movable, seeds, self.threshold).any())

    def review_harshly(self, fit: Fit) -> bool:
        if self.aside.sum() < max(ABUNDANT * self.judged.sum(), 3):
            return False
        weak = (self.moves_left > 0) & ~self.aside & (fit.variance < BARELY_CHECKED) & ~fit.critical
        seeds = _largest_first(
            fit.normalised, weak & (fit.normalised > HARSH_THRESHOLD * self.scale)
        )
        moved = self._search(fit, weak, seeds, HARSH_THRESHOLD)
        self.moves_left[moved] = 0
        return bool(moved.any())

    def _search(self, fit: Fit, movable: Mask, seeds: Ints, threshold: float) -> Mask:
        outcome = _run_round(fit, movable, self.prior, seeds, threshold, self.scale)
        outdated = outcome.disturbed.copy()
        outdated[seeds] = True
        found = outcome.rivals[: outcome.recorded[0]] * [1, 1, self.scale]
        self.rivals = np.concatenate([self.rivals[~outdated[self.rivals[:, 0].astype(int)]], found])
        self.unchallenged |= outcome.disturbed
        self.aside = self.aside ^ outcome.moved
        self.moves_left -= outcome.moved
        return outcome.moved


def _largest_first(size: Floats, among: Mask) -> Ints:
    rows = np.flatnonzero(among)
    return rows[np.argsort(-size[rows], kind="stable")]


def _run_round(
    fit: Fit, movable: Mask, prior: Prior, seeds: Ints, threshold: float, scale: float
) -> Round:
    gain, rows = fit.gain, len(movable)
    outcome = new_round(rows, room=20 * len(seeds))
    if not len(seeds):
        return outcome
    r, q = fit.residual / scale, gain.row_variances
    prior = prior.at_noise(scale).learning_from(np.flatnonzero(fit.aside), r, q)
    evidence = Evidence(r, q, fit.side, movable, prior)
    while True:
        work = finder(rows, len(gain.pattern.order))
        search(local_solver(gain), evidence, work, seeds, float(threshold) ** 2, outcome)
        if outcome.recorded[0] <= len(outcome.rivals):
            return outcome
        outcome = new_round(rows, room=outcome.recorded[0])
