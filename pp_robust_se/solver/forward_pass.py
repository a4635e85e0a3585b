"""The start of y = L⁻¹Hᵀa for sparse vectors a: the places that it touches, in their order."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..kernels import subkernel
from .blocks import add, pair
from .by_reference import by_reference
from .elimination_tree import climb
from .gain import Gain
from .pattern import Columns, Rows
from .sparse import kernel_layout


@by_reference
class ForwardPass(NamedTuple):
    """What a forward pass is given, and room for it."""

    rows: Rows
    columns: Columns
    h: Floats
    factor: Floats
    vectors: tuple[Ints, Ints, Floats]
    weights: Floats  # on their entries
    seen: Ints
    path: Ints
    stack: Ints  # its end lists the places to eliminate, each before its ancestors


def new_pass(gain: Gain, vectors: sp.csr_array, weights: Floats | None = None) -> ForwardPass:
    pattern, blocks = gain.pattern, len(gain.pattern.order)
    seen, (path, stack) = np.zeros(blocks, np.int64), np.empty((2, blocks), pattern.order.dtype)
    given = pattern.rows, pattern.columns, gain.jacobian.values, gain.factor
    weights = np.ones(vectors.shape[1]) if weights is None else weights
    return ForwardPass(*given, kernel_layout(vectors), weights, seen, path, stack)


@subkernel
def enter(work: ForwardPass, k: int, y: Floats, now: int, bottom: int) -> int:
    """Add Hᵀa of vector k to y, and put its new paths on the stack. Returns where that begins."""
    rows, (start, row, entry) = work.rows, work.vectors
    for e in range(start[k], start[k + 1]):
        first, weighted = rows.start[row[e]], work.weights[row[e]] * entry[e]
        for a in range(first, rows.start[row[e] + 1]):
            add(y, rows.place[a], weighted * pair(work.h, rows.entry[a]))
        length = climb(work.columns, int(rows.place[first]), work.seen, now, work.path)
        bottom -= length
        for step in range(length):
            work.stack[bottom + step] = work.path[step]
    return bottom
