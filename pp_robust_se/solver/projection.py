"""Products aᵀ·H·G⁻¹·Hᵀ·b for many sparse vectors, at a cost that does not grow with G.

With G = L·Lᵀ and yₐ = L⁻¹Hᵀa, the product is yₐ·y_b. Each y is sparse, since the forward
pass touches only the paths from a's rows up the elimination tree.
"""

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..kernels import kernel
from .blocks import add, pair, store, zero_pair
from .cholesky import eliminate
from .gain import Gain
from .pattern import Columns, Rows
from .sparse import from_layout, kernel_layout


def half_solves(gain: Gain, vectors: sp.csr_array) -> sp.csr_array:
    """The y of each row of `vectors`."""
    pattern, count, blocks = gain.pattern, vectors.shape[0], len(gain.pattern.order)
    given = pattern.rows, pattern.columns, gain.jacobian.values, gain.factor, kernel_layout(vectors)
    start = np.zeros(count + 1, np.int64)
    start[-1] = 2 * count * min(blocks, 256)
    while True:
        index, values = np.empty(start[-1], np.int64), np.empty(start[-1])
        work = np.zeros((blocks, 2)), np.zeros((3, blocks), np.int64)
        _forward(*given, start, index, values, *work)
        if (size := start[-1]) <= len(index):
            return from_layout(values[:size], index[:size], start, 2 * blocks)


@kernel
def _forward(
    rows: Rows,
    columns: Columns,
    h: Floats,
    factor: Floats,
    vectors: tuple[Ints, Ints, Floats],
    start: Ints,
    index: Ints,
    values: Floats,
    x: Floats,
    work: Ints,
) -> None:
    """Write each y = L⁻¹Hᵀa. What finds no room is only counted in `start`."""
    (column_start, below), blocks = columns, len(x)
    vector_start, row, entry = vectors
    seen, path, stack, size = work[0], work[1], work[2], 0
    for k in range(len(start) - 1):
        top = blocks  # each new path goes in front of its ancestors
        for e in range(vector_start[k], vector_start[k + 1]):
            first, length = rows.start[row[e]], 0
            for a in range(first, rows.start[row[e] + 1]):
                add(x, rows.place[a], entry[e] * pair(h, rows.entry[a]))
            j = rows.place[first]
            while seen[j] != k + 1:
                seen[j], path[length] = k + 1, j
                length += 1
                if column_start[j + 1] - column_start[j] > 1:
                    j = below[column_start[j] + 1]
            top -= length
            for step in range(length):
                stack[top + step] = path[step]
        for step in range(top, blocks):
            at = stack[step]
            eliminate(columns, factor, at, x)
            if 2 * size < len(index):
                index[2 * size], index[2 * size + 1] = 2 * at, 2 * at + 1
                store(values, size, pair(x, at))
            store(x, at, zero_pair())
            size += 1
        start[k + 1] = 2 * size
