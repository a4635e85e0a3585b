"""Which further rows would lower the variance of some targets most, by rank-one updates.

A row h lowers the covariance Z of the states by Z·h·hᵀ·Z/(1 + hᵀZh).
"""

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, draws
from ..solver.gain import Gain
from ..solver.variances import variances_of

_PROBES = 128  # with more targets, so many random sums of them stand for all


def best_places(
    gain: Gain, targets: sp.csr_array, rows: Ints, place: Ints, count: int
) -> list[tuple[int, float]]:
    """Return the best places in turn, each with the targets' rms standard deviation after it.

    The `rows` are in the Jacobian but not in use, and each belongs to a `place`, unless that is −1.
    """
    rows = rows[place >= 0]
    place = place[place >= 0]
    size = targets.shape[0]
    jacobian = gain.jacobian
    mixes = np.eye(size) if size <= _PROBES else np.sign(draws(_PROBES, size)) / np.sqrt(_PROBES)
    seen = np.array([(jacobian @ gain.solve(mix @ targets))[rows] for mix in mixes])
    variances = gain.row_variances[rows].copy()
    left = variances_of(gain, targets, np.ones(targets.shape[0])).sum()
    updates, ranked = list[Floats](), list[tuple[int, float]]()
    is_free = np.bincount(place) > 0
    while len(ranked) < count and is_free.any():
        gains = np.bincount(place, np.sum(seen**2, axis=0) / (1 + variances.clip(0.0)))
        best = int(np.where(is_free, gains, -1.0).argmax())
        for row in rows[place == best]:
            h = jacobian.transposed_times(1.0 * (np.arange(len(gain.weights)) == row))
            update = gain.solve(h) - sum(each * (each @ h) for each in updates)
            update /= np.sqrt(1 + max(float(update @ h), 0.0))
            of_rows, of_targets = (jacobian @ update)[rows], targets @ update
            seen -= np.outer(mixes @ of_targets, of_rows)
            variances, left = variances - of_rows**2, left - of_targets @ of_targets
            updates.append(update)
        is_free[best] = False
        ranked.append((best, float(np.sqrt(max(left, 0.0) / max(size, 1)))))
    return ranked
