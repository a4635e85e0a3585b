"""A rough and cheap form of `normal_equations`, for one column a at a time.

The part of aᵀWa that a fit leaves is also the variance of aᵀ·pull under pure noise. So a few draws
of noise, each fitted once, give it for any number of columns.
"""

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, draws
from ..kernels import kernel
from .blocks import add, block, outer, pair, store, subtract
from .gain import Gain
from .pattern import Columns, Rows
from .sparse import kernel_layout

DRAWS = 8  # they fill two blocks
_PAIRS = DRAWS // 2


def noise_pulls(gain: Gain) -> Floats:
    """Rows × draws: the weighted residuals that each would leave."""
    pattern, weights = gain.pattern, gain.weights
    forces = np.sqrt(weights).repeat(DRAWS).reshape(-1, DRAWS)
    forces *= draws(len(weights), DRAWS)
    given = pattern.rows, pattern.columns, gain.jacobian.values, gain.factor
    _take_out_fit(*given, weights, np.zeros(DRAWS * len(gain.lost)), forces)
    return forces


def sampled_equations(vectors: sp.csr_array, pull: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """For each vector a: aᵀ·pull, and the mean square of aᵀ·noise."""
    b, squares = np.empty((2, vectors.shape[0]))
    _products(kernel_layout(vectors), pull, noise, np.zeros(4), b, squares)
    return b, squares


@kernel
def _take_out_fit(
    rows: Rows, columns: Columns, h: Floats, factor: Floats, weights: Floats, x: Floats, f: Floats
) -> None:
    """f −= W·H·G⁻¹·Hᵀ·f, for all draws in one pass. A block of x has two states of two draws."""
    start, place = columns
    for i in range(len(weights)):
        for e in range(rows.start[i], rows.start[i + 1]):
            slopes, at = pair(h, rows.entry[e]), _PAIRS * rows.place[e]
            for d in range(_PAIRS):
                add(x, at + d, outer(slopes, pair(f, _PAIRS * i + d)))
    for j in range(len(start) - 1):
        for d in range(_PAIRS):
            solved = block(factor, start[j]) @ block(x, _PAIRS * j + d)
            store(x, _PAIRS * j + d, solved)
            for a in range(start[j] + 1, start[j + 1]):
                subtract(x, _PAIRS * place[a] + d, block(factor, a) @ solved)
    for j in range(len(start) - 2, -1, -1):
        for d in range(_PAIRS):
            solved = block(x, _PAIRS * j + d)
            for a in range(start[j] + 1, start[j + 1]):
                solved -= block(factor, a).T @ block(x, _PAIRS * place[a] + d)
            store(x, _PAIRS * j + d, block(factor, start[j]).T @ solved)
    for i in range(len(weights)):
        for e in range(rows.start[i], rows.start[i + 1]):
            slopes, at = weights[i] * pair(h, rows.entry[e]), _PAIRS * rows.place[e]
            for d in range(_PAIRS):
                subtract(f, _PAIRS * i + d, slopes @ block(x, at + d))


@kernel
def _products(
    vectors: tuple[Ints, Ints, Floats],
    pull: Floats,
    noise: Floats,
    room: Floats,
    b: Floats,
    squares: Floats,
) -> None:
    (start, row, entry), zero = vectors, block(room, 0)
    for k in range(len(b)):
        total, first, second = 0.0, zero, zero
        for e in range(start[k], start[k + 1]):
            total += entry[e] * pull[row[e]]
            first = first + entry[e] * block(noise, 2 * row[e])
            second = second + entry[e] * block(noise, 2 * row[e] + 1)
        store(room, 0, first @ first.T + second @ second.T)
        b[k], squares[k] = total, (room[0] + room[3]) / DRAWS
