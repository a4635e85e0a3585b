"""The flags, and the rules by which each refit changes them."""

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..solver.local import local_solver
from ..solver.residuals import Fit
from . import noise
from .flag_search import INDISPENSABLE, Round, new_round, search
from .plausibility import Prior
from .region import Evidence, finder

MOST_MOVES = 6  # of one reading; the linear forecasts can disagree about a close call for ever
RESTLESS = 0.1  # of the largest change that a step makes to any row

# Where bad readings abound, a reading that the others barely check is judged more harshly: even a
# gross error gives it only a modest normalised residual.
ABUNDANT = 0.01
BARELY_CHECKED = 0.05  # the variance of its residual
HARSH_THRESHOLD = 3.0


class Court:
    """Remembers the flags from round to round, and which of them have stood a challenge."""

    def __init__(
        self,
        judged: Mask,
        prior: Prior,
        threshold: float,
        redundancy: int,
        scale: float,
        learns_noise: bool,
        rejected: Mask,
    ) -> None:
        self.judged, self.prior, self.threshold = judged, prior, threshold
        self.redundancy, self.scale, self.learns_noise = redundancy, scale, learns_noise
        self.condemned = judged & prior.impossible  # stay aside even if the fit needs them
        self.aside = rejected | self.condemned
        self.moves_left = np.where(judged & ~self.condemned, MOST_MOVES, 0)
        self.unchallenged = judged.copy()
        self.rivals: Floats = np.empty((0, 3))

    def review(self, fit: Fit) -> bool:
        """Move what is on the wrong side, and challenge the flags. Says whether any changed."""
        witnesses = fit.normalised[self.judged & ~self.aside & ~fit.critical]
        scale = noise.noise_scale(witnesses, self.redundancy - int(self.aside.sum()))
        scale = scale if self.learns_noise else 1.0
        discount = self.prior.at_noise(scale).discount_given(
            np.flatnonzero(self.aside), fit.residual / scale, fit.gain.row_variances
        )
        movable = self.moves_left > 0
        if abs(scale / self.scale - 1) > 0.2 or abs(discount - self.prior.usual_discount) > 2:
            self.unchallenged[:] = True  # the rules have changed
            self.prior = self.prior._replace(usual_discount=discount)
        self.scale = scale

        needed = self.aside & ~self.condemned & (fit.gain.row_variances > INDISPENSABLE)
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
        # Not on so little evidence if the value looks more usual than the one it would be given.
        oddness = self.prior.value - self.prior.centre
        mended = oddness - fit.residual / np.where(weak, fit.variance, 1.0)
        weak &= np.isinf(self.prior.spread) | (np.abs(mended) < np.abs(oddness))
        seeds = _largest_first(
            fit.normalised, weak & (fit.normalised > HARSH_THRESHOLD * self.scale)
        )
        moved = self._search(fit, weak, seeds, HARSH_THRESHOLD)
        self.moves_left[moved] = 0
        return bool(moved.any())

    def steady(self, fit: Fit) -> bool:
        """Mend a fit that has no solution. Says whether there was anything to try.

        Some flag may have left a state to rest on second-order effects, and is taken back for
        good. Failing that, a reading that the fit cannot settle on is flagged for good.
        """
        point = fit.iterate.point
        gain = fit.problem.gain(point, fit.gain.weights)
        restlessness = np.abs(point.jacobian @ gain.fit(point.residual * ~fit.aside))
        restless = self.judged & (restlessness > max(1.0, RESTLESS * restlessness.max()))
        moved = restless & self.aside & ~self.condemned
        if not moved.any():
            moved = restless & ~self.aside & (self.moves_left > 0)
            self.condemned = self.condemned | moved
        self.aside = self.aside ^ moved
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
    evidence = Evidence(r, q, fit.side, movable, prior.at_noise(scale))
    while True:
        work = finder(rows, len(gain.pattern.order))
        search(local_solver(gain), evidence, work, seeds, float(threshold) ** 2, outcome)
        if outcome.recorded[0] <= len(outcome.rivals):
            return outcome
        outcome = new_round(rows, room=outcome.recorded[0])
