"""Identify and refit: least squares and the residual test in turn, until no rejection changes."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..solver import least_squares
from ..solver.residuals import Fit
from .noise import learnt_noise
from .rejections import Rejections
from .snapshot import Snapshot

_MOST_ROUNDS = 60  # for rejections that never settle
_MOST_RESCALINGS = 8  # likewise for the noise
_FEW_MOVES = 15  # after so few, the next fit is likely to be the last
ROUGH_STEPS = 3  # of least squares, while the rejections still change


def identify(
    snapshot: Snapshot,
    x: Floats,
    rejections: Rejections,
    limits: tuple[float, int],
    learns_noise: bool,
    rough_rounds: int | None = None,
    given: Fit | None = None,
) -> tuple[Snapshot, Fit]:
    """Return the snapshot at the noise that was found, and its fit without the bad readings.

    The fits are rough while much changes, and the last goes on to convergence. With `rough_rounds`
    there are only so many, and all are rough: that is enough to give the objective. A rough fit
    that is `given` serves as the first.
    """
    (tolerance, most_steps), start, point = limits, x, None
    moves, longest, rescalings, rounds = _FEW_MOVES + 1, 0, _MOST_RESCALINGS * learns_noise, 0
    while rounds < (rough_rounds or _MOST_ROUNDS):
        is_rough = moves > _FEW_MOVES or rough_rounds is not None
        is_long = moves == 0 or (rough_rounds and rounds == 0)
        steps = most_steps if is_long else min(most_steps, ROUGH_STEPS)
        fitted, rejected, rounds = snapshot, rejections.rejected, rounds + 1
        if given and given.iterate.converged and np.array_equal(given.rejected, rejected):
            fit = given
        else:
            fit = least_squares.fit(fitted.problem, x, rejected, tolerance, steps, point, is_rough)
        given = None
        x, point, longest = fit.iterate.x, fit.iterate.point, max(longest, fit.iterate.iterations)
        is_final = rough_rounds or (not is_rough and (fit.iterate.converged or moves == 0))
        if moves == 0 and not fit.iterate.converged and rejections.stop_oscillation(fit):
            x, point, moves = start, None, _FEW_MOVES + 1
            continue
        if rescalings:
            snapshot = snapshot.at_noise(learnt_noise(snapshot, fit, rejections.threshold))
        if snapshot is not fitted:
            point, moves, rescalings, rounds = None, _FEW_MOVES + 1, rescalings - 1, rounds - 1
            rejections.exchange_due[:] = True
        elif (moves := rejections.review(snapshot, fit)) == 0 and is_final:
            break
    converged = fit.iterate.converged and moves == 0 and not is_rough
    iterate = replace(fit.iterate, iterations=longest, converged=converged)
    alternatives = rejections.alternatives
    alternatives = alternatives[fit.rejected[alternatives[:, 0].astype(np.int64)]]
    return fitted, replace(fit, iterate=iterate, alternatives=alternatives)
