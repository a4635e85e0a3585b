"""Products aᵀ·H·G⁻¹·Hᵀ·b for many sparse vectors.

With G = L·Lᵀ and yₐ = L⁻¹Hᵀa, the product is yₐ·y_b. Each y is sparse, since the forward
pass touches only the paths from a's rows up the elimination tree.
"""

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..kernels import kernel
from .blocks import pair, store, zero_pair
from .cholesky import eliminate, substitute
from .elimination_tree import climb, common_ancestor, parent
from .forward_pass import ForwardPass, enter, new_pass
from .gain import Gain
from .local import row_times
from .sparse import from_layout


def half_solves(gain: Gain, vectors: sp.csr_array) -> sp.csr_array:
    """The y of each row of `vectors`."""
    count, blocks = vectors.shape[0], len(gain.pattern.order)
    start = np.zeros(count + 1, np.int64)
    start[-1] = 2 * count * min(blocks, 512)
    while True:
        index, values = np.empty(start[-1], np.int64), np.empty(start[-1])
        _half_solves(new_pass(gain, vectors), np.zeros(2 * blocks), start, index, values)
        if (size := start[-1]) <= len(index):
            return from_layout(values[:size], index[:size], start, 2 * blocks)


def cross_products(gain: Gain, vectors: sp.csr_array, chosen: slice, negligible: float) -> Floats:
    """The chosen vectors times all, by a backward pass for each of the chosen.

    A pass keeps to the subtree that holds its vector's rows, and all of its y but a part of
    `negligible` length. That part is all it shares with a vector outside, for which it gives NaN.
    """
    products = np.empty((chosen.stop - chosen.start, vectors.shape[0]))
    (y, x), inside = np.zeros((2, len(gain.lost))), np.zeros(len(gain.pattern.order), np.int64)
    _cross_products(new_pass(gain, vectors), chosen.start, negligible**2, y, x, inside, products)
    return products


@kernel
def _cross_products(
    work: ForwardPass, first: int, spare: float, y: Floats, x: Floats, inside: Ints, out: Floats
) -> None:
    """`top` is the subtree's root, and `above` the square of y beyond it. Both the places `inside`
    and the `seen` ones on their way to the root are solved."""
    rows, columns, (start, row, entry), seen = work.rows, work.columns, work.vectors, work.seen
    for k in range(len(out)):
        now, last = k + 1, len(seen) - 1
        own = row[start[first + k] : start[first + k + 1]]
        top, above = common_ancestor(rows, columns, own, -1, seen, now), 0.0
        for j in work.stack[enter(work, first + k, y, now, len(seen)) :]:
            eliminate(columns, work.factor, j, y)
            above += pair(y, j) @ pair(y, j) if j > top else 0.0
        while above > spare and top < last:
            top = parent(columns, top)
            above -= pair(y, top) @ pair(y, top)
        climb(columns, max(top, 0), seen, now, work.path)  # it may lie in another island
        for j in range(last, -1, -1):
            if j == top or (j < top and inside[parent(columns, j)] == now):
                inside[j] = now
            if inside[j] == now or seen[j] == now:
                store(x, j, pair(y, j))
                store(y, j, zero_pair())
                substitute(columns, work.factor, j, x)
        for other in range(len(start) - 1):
            total = 0.0
            for e in range(start[other], start[other + 1]):
                if inside[rows.place[rows.start[row[e]]]] != now:
                    total = np.nan
                    break
                total += entry[e] * row_times(rows, work.h, row[e], x)
            out[k, other] = total


@kernel
def _half_solves(work: ForwardPass, y: Floats, start: Ints, index: Ints, values: Floats) -> None:
    """What finds no room is only counted in `start`."""
    size = 0
    for k in range(len(start) - 1):
        for j in work.stack[enter(work, k, y, k + 1, len(work.stack)) :]:
            eliminate(work.columns, work.factor, j, y)
            if 2 * size < len(index):
                index[2 * size], index[2 * size + 1] = 2 * j, 2 * j + 1
                store(values, size, pair(y, j))
            store(y, j, zero_pair())
            size += 1
        start[k + 1] = 2 * size
