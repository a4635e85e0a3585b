"""A rough and cheap form of `normal_equations`, for one column a at a time.

The part of aᵀWa that a fit leaves is also the variance of aᵀ·pull under pure noise. So a few draws
of noise, each fitted once, give it for any number of columns.
"""

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, draws
from ..kernels import kernel
from ..settings import SETTINGS
from .blocks import add, block, pair, store, zero_pair
from .gain import Gain
from .sparse import kernel_layout


def noise_pulls(gain: Gain) -> Floats:
    """Rows × draws: the weighted residuals that each would leave."""
    forces = np.sqrt(gain.weights) * draws(SETTINGS.screen_probes, len(gain.weights))
    for force in forces:
        force -= gain.weights * (gain.jacobian @ gain.solve(gain.jacobian.transposed_times(force)))
    return np.ascontiguousarray(forces.T)


def sampled_equations(vectors: sp.csr_array, pull: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """For each vector a: aᵀ·pull, and the mean square of aᵀ·noise."""
    b, squares = np.zeros((2, vectors.shape[0]))
    _products(kernel_layout(vectors), pull, noise, np.zeros(SETTINGS.screen_probes), b, squares)
    return b, squares / SETTINGS.screen_probes


@kernel
def _products(
    vectors: tuple[Ints, Ints, Floats],
    pull: Floats,
    noise: Floats,
    sums: Floats,
    b: Floats,
    squares: Floats,
) -> None:
    (start, row, entry), blocks = vectors, SETTINGS.screen_probes // 4
    for k in range(len(b)):
        for e in range(start[k], start[k + 1]):
            b[k] += entry[e] * pull[row[e]]
            for n in range(blocks):
                add(sums, n, entry[e] * block(noise, blocks * row[e] + n))
        for n in range(2 * blocks):
            squares[k] += pair(sums, n) @ pair(sums, n)
            store(sums, n, zero_pair())
