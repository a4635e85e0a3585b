"""Products aᵀ·H·G⁻¹·Hᵀ·b for many sparse vectors, at a cost that does not grow with G.

With G = L·Lᵀ and yₐ = L⁻¹Hᵀa, the product is yₐ·y_b. Each y is sparse, since the forward
pass touches only the paths from a's rows up the elimination tree.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..kernels import kernel, subkernel
from ..settings import SETTINGS
from .blocks import add, block, pair, store, zero_pair
from .cholesky import eliminate, substitute
from .elimination_tree import climb, common_ancestor, parent
from .gain import Gain
from .pattern import Columns, Rows
from .selected_inverse import times_inverse
from .sparse import from_layout, kernel_layout


class _Pass(NamedTuple):
    """What a forward pass is given, and room for it."""

    rows: Rows
    columns: Columns
    h: Floats
    factor: Floats
    vectors: tuple[Ints, Ints, Floats]
    seen: Ints
    path: Ints
    stack: Ints  # its end lists the places to eliminate, each before its ancestors


def _new_pass(gain: Gain, vectors: sp.csr_array) -> _Pass:
    pattern, blocks = gain.pattern, len(gain.pattern.order)
    seen, (path, stack) = np.zeros(blocks, np.int64), np.empty((2, blocks), pattern.order.dtype)
    given = pattern.rows, pattern.columns, gain.jacobian.values, gain.factor
    return _Pass(*given, kernel_layout(vectors), seen, path, stack)


def half_solves(gain: Gain, vectors: sp.csr_array) -> sp.csr_array:
    """The y of each row of `vectors`."""
    count, blocks = vectors.shape[0], len(gain.pattern.order)
    start = np.zeros(count + 1, np.int64)
    start[-1] = 2 * count * min(blocks, 512)
    while True:
        index, values = np.empty(start[-1], np.int64), np.empty(start[-1])
        _half_solves(_new_pass(gain, vectors), np.zeros((blocks, 2)), start, index, values)
        if (size := start[-1]) <= len(index):
            return from_layout(values[:size], index[:size], start, 2 * blocks)


def absorbed_squares(gain: Gain, vectors: sp.csr_array, whole: Floats) -> Floats:
    """The products among small groups of vectors, which lie in layers as for `gram_matrices`.

    They are to be taken from `whole`, and are exact enough to leave that difference its digits.
    """
    products, layers = np.zeros(whole.shape), whole.shape[1]
    room = np.zeros((layers + 1, len(gain.pattern.order), 2))
    _absorbed_squares(_new_pass(gain, vectors), gain.inverse, whole, room[1:], room[0], products)
    return products


def cross_products(gain: Gain, vectors: sp.csr_array, chosen: slice) -> Floats:
    """The chosen vectors times all. It takes a whole backward pass for each of the chosen."""
    products = np.empty((chosen.stop - chosen.start, vectors.shape[0]))
    room = np.zeros((len(gain.pattern.order), 2))
    _cross_products(_new_pass(gain, vectors), chosen.start, room, products)
    return products


@kernel
def _cross_products(work: _Pass, first: int, x: Floats, out: Floats) -> None:
    rows, (start, row, entry) = work.rows, work.vectors
    for k in range(len(out)):
        for j in range(len(x)):
            store(x, j, zero_pair())
        for j in work.stack[_enter(work, first + k, x, k + 1, len(x)) :]:
            eliminate(work.columns, work.factor, j, x)
        for j in range(len(x) - 1, -1, -1):
            substitute(work.columns, work.factor, j, x)
        for other in range(len(start) - 1):
            total = 0.0
            for e in range(start[other], start[other + 1]):
                for a in range(rows.start[row[e]], rows.start[row[e] + 1]):
                    total += entry[e] * (pair(work.h, rows.entry[a]) @ pair(x, rows.place[a]))
            out[k, other] = total


@kernel
def _half_solves(work: _Pass, y: Floats, start: Ints, index: Ints, values: Floats) -> None:
    """What finds no room is only counted in `start`."""
    size = 0
    for k in range(len(start) - 1):
        for j in work.stack[_enter(work, k, y, k + 1, len(y)) :]:
            eliminate(work.columns, work.factor, j, y)
            if 2 * size < len(index):
                index[2 * size], index[2 * size + 1] = 2 * j, 2 * j + 1
                store(values, size, pair(y, j))
            store(y, j, zero_pair())
            size += 1
        start[k + 1] = 2 * size


@kernel
def _absorbed_squares(
    work: _Pass, z: Floats, whole: Floats, y: Floats, x: Floats, out: Floats
) -> None:
    """A pass ends where the group's paths meet. For stiff rows, the selected inverse there leaves
    too few digits, and a second pass goes on to the root."""
    rows, columns, (start, row, _) = work.rows, work.columns, work.vectors
    for k in range(len(out)):
        top, now = -1, 2 * k + 1
        for own in range(k, len(start) - 1, len(out)):
            top = common_ancestor(
                rows, columns, row[start[own] : start[own + 1]], top, work.seen, now
            )
        while top >= 0 and not _products_below(work, z, k, top, now, whole, y, x, out):
            while columns.start[top + 1] - columns.start[top] > 1:
                top = parent(columns, top)
            now += 1


@subkernel
def _products_below(
    work: _Pass,
    z: Floats,
    k: int,
    top: int,
    now: int,
    whole: Floats,
    y: Floats,
    x: Floats,
    out: Floats,
) -> bool:
    """Those of group k, with the selected inverse from `top` on. Says whether they will do."""
    columns, stack, layers = work.columns, work.stack, len(y)
    work.seen[top], below = now, len(stack)
    for i in range(layers):
        below = _enter(work, i * len(out) + k, y[i], now, below)
        for j in stack[below:]:
            eliminate(columns, work.factor, j, y[i])
    front, is_exact = below, True
    for a in range(columns.start[top + 1] - 1, columns.start[top] - 1, -1):
        j, size = columns.place[a], 0.0
        for i in range(layers):
            size += pair(y[i], j) @ pair(y[i], j)
        if size != 0:
            front -= 1
            stack[front] = j
    for i in range(layers):
        times_inverse(columns, z, stack[front:below], y[i], x)
        for j in stack[below:]:
            store(x, j, pair(y[i], j))
        for other in range(i, layers):
            total = 0.0
            for j in stack[front:]:
                total += pair(x, j) @ pair(y[other], j)
            out[k, i, other] = out[k, other, i] = total
        terms = 0.0
        for j in stack[front:below]:
            terms += pair(y[i], j) @ block(z, columns.start[j]) @ pair(y[i], j)
        is_exact &= terms <= SETTINGS.inverse_cancellation * (whole[k, i, i] - out[k, i, i])
        for j in stack[front:]:
            store(y[i], j, zero_pair())
    return is_exact or columns.start[top + 1] - columns.start[top] == 1


@subkernel
def _enter(work: _Pass, k: int, y: Floats, now: int, bottom: int) -> int:
    """Add Hᵀa of vector k to y, and put its new paths on the stack. Returns where that begins."""
    rows, (start, row, entry) = work.rows, work.vectors
    for e in range(start[k], start[k + 1]):
        first = rows.start[row[e]]
        for a in range(first, rows.start[row[e] + 1]):
            add(y, rows.place[a], entry[e] * pair(work.h, rows.entry[a]))
        length = climb(work.columns, int(rows.place[first]), work.seen, now, work.path)
        bottom -= length
        for step in range(length):
            work.stack[bottom + step] = work.path[step]
    return bottom
