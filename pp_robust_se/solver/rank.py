"""The numerical rank of a Jacobian: which states its rows determine, and which rows it needs."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Mask, draws
from .gain import Gain
from .jacobian import Jacobian

_ZERO_PIVOT = 1e-13  # for rows of length one, so that no unit has a say
_ZERO_SINGULAR_VALUE = 3e-8  # G holds the squares, and cannot resolve less
_ZERO_ENTRY = 1e-7  # of a null vector; what refinement leaves is smaller
_RANK_PROBES = 2  # one random vector may have an entry near zero by chance


@dataclass(frozen=True)
class Rank:
    """`pinned` are states to hold so that the rest is determined; it includes the fixed ones.

    Each row of `null_vectors` is a random direction in which the state can move unseen.
    """

    pinned: Mask
    null_vectors: Floats
    gain: Gain

    @property
    def undetermined(self) -> Mask:
        return is_nonzero(self.null_vectors)

    def critical_rows(self) -> Mask:
        """Rows that no other row can replace: they fit any values without a residual."""
        length = np.sqrt(self.gain.weights)
        used = length > 0
        probes = draws(_RANK_PROBES, len(length)) / np.where(used, length, 1.0)
        residuals = np.array([self.gain.unexplained(probe, refinements=3) for probe in probes])
        return used & ~is_nonzero(residuals * length)


def is_nonzero(samples: Floats) -> Mask:
    """For each column, whether any of the random samples in it is more than rounding."""
    return np.any(np.abs(samples) > _ZERO_ENTRY, axis=0)


def find_rank(jacobian: Jacobian, rows: Mask, fixed: Mask) -> Rank:
    """Test the `rows` of the Jacobian, with the `fixed` states left out."""
    length = jacobian.row_norms()
    weights = np.divide(1.0, length**2, out=np.zeros(len(length)), where=rows & (length > 0))
    pinned = fixed.copy()
    while True:
        gain = Gain(jacobian, weights, pinned, rank_tolerance=_ZERO_PIVOT)
        pinned = pinned | gain.lost
        hidden = _hidden_null_vector(gain, draws(len(fixed)))
        if hidden is None:
            break
        pinned[np.argmax(np.abs(hidden))] = True

    free = pinned & ~fixed
    moves = draws(_RANK_PROBES if free.any() else 0, len(fixed))
    null_vectors = free * (np.sign(moves) + np.tanh(moves))  # each is between 1 and 2 in size
    for vector in null_vectors:
        vector -= gain.fit(jacobian @ vector, refinements=3)
    return Rank(pinned, null_vectors, gain)


def _hidden_null_vector(gain: Gain, x: Floats) -> Floats | None:
    """Rounding can leave a sizeable pivot where zero belongs; inverse iteration shows it up."""
    scale = np.sqrt(gain.diagonal)
    for _ in range(2):
        x = gain.solve(scale * x) * scale
        if not x.any():
            return None
        x /= np.linalg.norm(x)
    response = gain.jacobian @ (x / np.where(scale > 0, scale, 1.0))
    return x if gain.weights @ response**2 < _ZERO_SINGULAR_VALUE**2 else None
