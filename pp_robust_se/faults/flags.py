"""The largest-normalised-residual test: how each refit changes the flags."""

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..settings import SETTINGS
from ..solver.local import local_solver
from ..solver.residuals import Fit
from . import noise
from .flag_search import INDISPENSABLE, Round, new_round, search
from .local_fit import new_local_fit
from .plausibility import Prior
from .region import Evidence, finder
from .snapshot import Snapshot


class Flags:
    """The flags from round to round, and for which of them an exchange is still to be tried."""

    def __init__(
        self,
        snapshot: Snapshot,
        threshold: float,
        scale: float,
        first_flags: Mask,
        learns_noise: bool,
    ) -> None:
        testable, prior = snapshot.readings, snapshot.prior
        self.testable, self.prior, self.threshold, self.scale = testable, prior, threshold, scale
        self.learns_noise = learns_noise
        self.forced = testable & prior.impossible  # stay rejected even if the fit needs them
        self.rejected = first_flags | self.forced
        self.moves_left = np.where(testable & ~self.forced, SETTINGS.moves_of_a_flag, 0)
        self.exchange_due = testable.copy()
        self.alternatives: Floats = np.empty((0, 3))
        self._forces: Floats | float = 0.0  # of the last moves

    def learn_from(self, fit: Fit, snapshot: Snapshot) -> None:
        """Take the noise, and the odds that a flag has a usual cause, from this fit."""
        normalised = fit.normalised[snapshot.readings & ~(fit.rejected | fit.critical)]
        scale = noise.noise_scale(normalised, snapshot.redundancy - fit.flags)
        scale = scale if self.learns_noise else self.scale
        discount = snapshot.prior.at_noise(scale).discount_given(
            np.flatnonzero(fit.rejected), fit.residual / scale, fit.gain.row_variances
        )
        if abs(scale / self.scale - 1) > 0.2 or abs(discount - self.prior.usual_discount) > 2:
            self.exchange_due[:] = True  # the rules have changed
            self.prior = self.prior._replace(usual_discount=discount)
        self.scale = scale

    def review(self, fit: Fit) -> int:
        """Move what is on the wrong side, and try exchanges. Says how many flags changed."""
        movable, scale = self.moves_left > 0, self.scale
        needed = self.rejected & ~self.forced & (fit.gain.row_variances > INDISPENSABLE)
        excess = fit.side * (self.threshold - fit.normalised / scale)
        excess[needed] = np.inf
        misplaced = _largest_first(excess, (movable & (excess > 0)) | needed)
        standing = np.flatnonzero(movable & self.rejected & self.exchange_due & (excess <= 0))
        self.exchange_due[standing] = False
        seeds = np.concatenate([misplaced, standing])
        return int(np.count_nonzero(self._search(fit, movable, seeds))) if len(seeds) else 0

    def forecast(self, fit: Fit) -> Floats:
        """The state after the moves of this fit's review, as far as those lie apart."""
        x, kept = fit.iterate.x, fit.problem.active & ~fit.rejected
        force = kept * fit.iterate.point.residual + self.scale * self._forces
        step = fit.gain.solve(fit.gain.jacobian.transposed_times(force))
        return x + fit.problem.function.longest_step(x, step) * step

    def stop_oscillation(self, fit: Fit) -> bool:
        """Mend a fit that has no solution. Says whether there was anything to try.

        Some flag may have left a state to rest on second-order effects, and is taken back for
        good. Failing that, a reading that the fit cannot settle on is flagged for good.
        """
        point = fit.iterate.point
        gain = fit.problem.gain(point, fit.gain.weights)
        swing = np.abs(point.jacobian @ gain.fit(point.residual * ~fit.rejected))
        oscillating = self.testable & (swing > max(1.0, SETTINGS.oscillating_share * swing.max()))
        moved = oscillating & self.rejected & ~self.forced
        if not moved.any():
            moved = oscillating & ~self.rejected & (self.moves_left > 0)
            self.forced = self.forced | moved
        self.rejected = self.rejected ^ moved
        self.moves_left[moved] = 0
        return bool(moved.any())

    def _search(self, fit: Fit, movable: Mask, seeds: Ints) -> Mask:
        outcome = _run_round(fit, movable, self.prior, seeds, self.threshold, self.scale)
        outdated = outcome.disturbed.copy()
        outdated[seeds] = True
        found = outcome.alternatives[: outcome.recorded[0]] * [1, 1, self.scale]
        self.alternatives = np.concatenate(
            [self.alternatives[~outdated[self.alternatives[:, 0].astype(int)]], found]
        )
        self.exchange_due |= outcome.disturbed
        self._forces = outcome.forces
        self.rejected = self.rejected ^ outcome.moved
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
    r, q = fit.residual / scale, gain.row_variances
    evidence = Evidence(r, q, fit.side, movable, prior.at_noise(scale))
    while True:
        work = finder(gain.pattern)
        search(
            local_solver(gain),
            evidence,
            work,
            new_local_fit(rows),
            seeds,
            float(threshold) ** 2,
            outcome,
        )
        if outcome.recorded[0] <= len(outcome.alternatives):
            return outcome
        outcome = new_round(rows, room=outcome.recorded[0])
