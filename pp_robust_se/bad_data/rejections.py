"""The largest-normalised-residual test: how each refit changes the set of rejected readings."""

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..priors import PRIORS
from ..solver.local import local_solver
from ..solver.residuals import Fit
from .causes import usual_causes
from .exchanges import INDISPENSABLE, Round, new_round, search
from .local_fit import new_local_fit
from .plausibility import Prior
from .region import Evidence, finder
from .snapshot import Snapshot

_MOVES = 6  # of one reading; linear forecasts can disagree on a close call for ever


class Rejections:
    """The rejected readings from round to round.

    Attributes:
        moves_left: How often each row may still change sides.
        exchange_due: The rows for which, if they are rejected, others are still to be tried.
        alternatives: Records of a rejected row, another that may be the bad one, and its error.
    """

    def __init__(self, snapshot: Snapshot, threshold: float, rejected: Mask) -> None:
        self._testable, self.threshold = snapshot.readings | snapshot.pseudo, threshold
        self._forced = snapshot.readings & snapshot.prior.impossible  # even if the fit needs them
        self._discount = np.nan
        self.rejected = rejected | self._forced
        self.moves_left = np.where(self._testable & ~self._forced, _MOVES, 0)
        self.exchange_due = self._testable.copy()
        self.alternatives: Floats = np.empty((0, 3))

    def review(self, snapshot: Snapshot, fit: Fit) -> int:
        """Move what is on the wrong side, and try exchanges. Return how many rows have moved."""
        movable, prior = self.moves_left > 0, self._prior_given(snapshot.prior, fit)
        needed = self.rejected & ~self._forced & (fit.gain.row_variances > INDISPENSABLE)
        excess = fit.side * (self.threshold - fit.normalised)
        excess[needed] = np.inf
        misplaced = np.flatnonzero((movable & (excess > 0)) | needed)
        standing = np.flatnonzero(movable & self.rejected & self.exchange_due & (excess <= 0))
        self.exchange_due[standing] = False
        seeds = np.append(misplaced[np.argsort(-excess[misplaced], kind="stable")], standing)
        if not len(seeds):
            return 0
        outcome = _run_round(fit, movable, prior, seeds, self.threshold)
        outdated = outcome.disturbed.copy()
        outdated[seeds] = True
        current = self.alternatives[~outdated[self.alternatives[:, 0].astype(int)]]
        self.alternatives = np.concatenate([current, outcome.alternatives[: outcome.recorded[0]]])
        self.exchange_due |= outcome.disturbed
        self.rejected = self.rejected ^ outcome.moved
        self.moves_left -= outcome.moved
        return int(np.count_nonzero(outcome.moved))

    def stop_oscillation(self, fit: Fit) -> bool:
        """Change a fit that has no solution. Return whether there was anything to try.

        Some rejection may have left a state to rest on second-order effects, and is taken back for
        good. Failing that, a reading that the fit cannot settle on is rejected for good.
        """
        point = fit.iterate.point
        gain = fit.problem.gain(point, fit.gain.weights)
        swing = np.abs(point.jacobian @ gain.fit(point.residual * ~fit.rejected))
        oscillating = self._testable & (swing > max(1.0, swing.max() / 10))
        moved = oscillating & self.rejected & ~self._forced
        if not moved.any():
            moved = oscillating & ~self.rejected & (self.moves_left > 0)
            self._forced = self._forced | moved
        self.rejected = self.rejected ^ moved
        self.moves_left[moved] = 0
        return bool(moved.any())

    def _prior_given(self, prior: Prior, fit: Fit) -> Prior:
        """Return the prior with this lesson: if most errors have a usual cause, so has the next."""
        rows = np.flatnonzero(fit.rejected & (prior.forecast == 0))
        given = prior.value[rows], fit.residual[rows], fit.gain.row_variances[rows]
        usual = np.count_nonzero(usual_causes(*given))
        odds = (usual + 1) / (len(rows) - usual + 1)
        discount = PRIORS.usual_cause_discount + 3 * float(np.log(max(odds, 1.0)))
        if not abs(discount - self._discount) <= 2:
            self.exchange_due |= np.isfinite(self._discount)  # the rules have changed
            self._discount = discount
        return prior._replace(usual_discount=self._discount)


def _run_round(fit: Fit, movable: Mask, prior: Prior, seeds: Ints, threshold: float) -> Round:
    gain, rows, room = fit.gain, len(movable), 20 * len(seeds)
    evidence = Evidence(fit.residual, gain.row_variances, fit.side, movable, prior)
    while True:
        outcome, work = new_round(rows, room), (finder(gain.pattern), new_local_fit(rows))
        search(local_solver(gain), evidence, *work, seeds, float(threshold) ** 2, outcome)
        if outcome.recorded[0] <= room:
            return outcome
        room = outcome.recorded[0]
