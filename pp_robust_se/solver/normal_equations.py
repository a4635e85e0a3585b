"""The normal equations of a few more columns A in a fit, for very many such A.

With Y = L⁻¹HᵀWA, the state takes up YᵀY of AᵀWA. The rows of one A lie close together, so their
paths soon meet in the elimination tree, and the selected inverse gives the rest of that sum.
"""

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..kernels import kernel, subkernel
from .blocks import block, pair, store, zero_pair
from .cholesky import eliminate
from .elimination_tree import common_ancestor
from .forward_pass import ForwardPass, enter, new_pass
from .gain import Gain
from .selected_inverse import times_inverse

INVERSE_CANCELLATION = 1e7  # of terms over their result; it then keeps some 8 digits
_BLOCKS_A_PATH = 100  # the selected inverse of so many costs more than a pass to the root


def normal_equations(
    gain: Gain, vectors: sp.csr_array, count: int, pull: Floats
) -> tuple[Floats, Floats, Floats]:
    """For each of `count` small matrices A: Aᵀ·pull, the part of AᵀWA that a fit leaves, and AᵀWA.

    The vectors lie in layers: the first column of every A, then the second.
    """
    layers = vectors.shape[0] // count
    b, whole = np.zeros((count, layers)), np.zeros((count, layers, layers))
    work = new_pass(gain, vectors, gain.weights)
    _plain_products(work.vectors, gain.weights, pull, np.zeros(len(pull)), b, whole)
    are_few = vectors.shape[0] * _BLOCKS_A_PATH < len(gain.pattern.order)
    z = gain.factor[:0] if are_few else gain.inverse
    return b, left_of(whole, work, z), whole


def left_of(whole: Floats, work: ForwardPass, z: Floats) -> Floats:
    """Return `whole` − YᵀY for each A. `z` is the selected inverse, or else empty."""
    room, left = np.zeros((whole.shape[1] + 1, 2 * len(work.seen))), np.zeros(whole.shape)
    _unexplained_squares(work, z, whole, room[1:], room[0], left)
    return left


@kernel
def _plain_products(
    vectors: tuple[Ints, Ints, Floats],
    weights: Floats,
    pull: Floats,
    dense: Floats,
    b: Floats,
    whole: Floats,
) -> None:
    (start, row, entry), (count, layers) = vectors, b.shape
    for k in range(count):
        for i in range(layers):
            first, last = start[i * count + k], start[i * count + k + 1]
            for e in range(first, last):
                dense[row[e]] += weights[row[e]] * entry[e]
                b[k, i] += pull[row[e]] * entry[e]
            for j in range(i + 1):
                for e in range(start[j * count + k], start[j * count + k + 1]):
                    whole[k, i, j] += dense[row[e]] * entry[e]
                whole[k, j, i] = whole[k, i, j]
            for e in range(first, last):
                dense[row[e]] = 0.0


@kernel
def _unexplained_squares(
    work: ForwardPass, z: Floats, whole: Floats, y: Floats, x: Floats, out: Floats
) -> None:
    """A pass ends where the paths of one A meet, or at the root if `z` is empty. For stiff rows,
    the selected inverse leaves too few digits, and a second pass goes to the root as well."""
    rows, columns, (start, row, _) = work.rows, work.columns, work.vectors
    for k in range(len(out)):
        top, now = -1, 2 * k + 1
        for effect in range(k, len(start) - 1 if len(z) else 0, len(out)):
            chosen = row[start[effect] : start[effect + 1]]
            top = common_ancestor(rows, columns, chosen, top, work.seen, now)
        while not _products_below(work, z, k, top, now, whole, y, x, out):
            top, now = -1, now + 1


@subkernel
def _products_below(
    work: ForwardPass,
    z: Floats,
    k: int,
    top: int,
    now: int,
    whole: Floats,
    y: Floats,
    x: Floats,
    out: Floats,
) -> bool:
    """Those of the k-th A, with the selected inverse from `top` on, unless that is −1. Says
    whether they will do."""
    columns, stack, layers, below = work.columns, work.stack, len(y), len(work.stack)
    first = last = 0  # the entries of top's column
    if top >= 0:
        work.seen[top], first, last = now, int(columns.start[top]), int(columns.start[top + 1])
    for i in range(layers):
        below = enter(work, i * len(out) + k, y[i], now, below)
        for j in stack[below:]:
            eliminate(columns, work.factor, j, y[i])
    front, is_exact = below, True  # before the paths go the places of top's column that they reach
    for a in range(last - 1, first - 1, -1):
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
            out[k, i, other] = out[k, other, i] = whole[k, i, other] - total
        terms = 0.0
        for j in stack[front:below]:
            terms += pair(y[i], j) @ block(z, columns.start[j]) @ pair(y[i], j)
        is_exact &= terms <= INVERSE_CANCELLATION * out[k, i, i]
        for j in stack[front:]:
            store(y[i], j, zero_pair())
    return is_exact or top < 0
