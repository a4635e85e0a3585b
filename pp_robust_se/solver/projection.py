"""Products aᵀ·H·G⁻¹·Hᵀ·b for many sparse vectors, at a cost that does not grow with G.

With G = L·Lᵀ and yₐ = L⁻¹Hᵀa, the product is yₐ·y_b. Each y is sparse, since the forward
pass touches only the paths from a's rows up the elimination tree.
"""

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, kernel
from .blocks import add, pair, store, zero_pair
from .cholesky import eliminate
from .gain import Gain
from .pattern import Columns, Rows


def half_solves(gain: Gain, vectors: sp.csr_array) -> sp.csr_array:
    """The y of each row of `vectors`."""
    layout = (vectors.indptr.astype(np.int64), vectors.indices.astype(np.int64), vectors.data)
    count, blocks = vectors.shape[0], len(gain.pattern.order)
    start = np.zeros(count + 1, np.int64)
    start[-1] = count * min(blocks, 256)
    while True:
        place, values = np.empty(start[-1], np.int64), np.empty((start[-1], 2))
        work = np.zeros((blocks, 2)), np.zeros((3, blocks), np.int64)
        _forward(
            gain.pattern.rows,
            gain.pattern.columns,
            gain.jacobian.values,
            gain.factor,
            layout,
            start,
            place,
            values,
            *work,
        )
        if (size := start[-1]) <= len(place):
            columns = (2 * place[:size, None] + np.arange(2)).ravel()
            return sp.csr_array((values[:size].ravel(), columns, 2 * start), (count, 2 * blocks))


@kernel
def _forward(
    rows: Rows,
    columns: Columns,
    h: Floats,
    factor: Floats,
    vectors: tuple[Ints, Ints, Floats],
    start: Ints,
    place: Ints,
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
            if size < len(place):
                place[size] = at
                store(values, size, pair(x, at))
            store(x, at, zero_pair())
            size += 1
        start[k + 1] = size
