"""Products aᵀ·H·G⁻¹·Hᵀ·b for many sparse vectors.

With G = L·Lᵀ and yₐ = L⁻¹Hᵀa, the product is yₐ·y_b. Each y is sparse, since the forward
pass touches only the paths from a's rows up the elimination tree.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..kernels import kernel, subkernel
from .blocks import pair, store, zero_pair
from .by_reference import by_reference
from .cholesky import eliminate, substitute
from .elimination_tree import climb, common_ancestor, parent
from .forward_pass import ForwardPass, enter, new_pass
from .gain import Gain
from .local import row_times
from .sparse import from_layout, kernel_layout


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


class Products(NamedTuple):
    """Of pairs of an effect a and a vector b, by effect."""

    effect: Ints
    vector: Ints
    whole: Floats  # aᵀb
    by_state: Floats  # the part of it that a fit of a takes up


def cross_products(
    gain: Gain, effects: sp.csr_array, vectors: sp.csr_array, least: Floats, negligible: float
) -> Products:
    """The pairs in which a fit leaves more than the vector's `least`, by a backward pass for each
    effect.

    A pass keeps to the subtree that holds the effect's rows, and all of its y but a part of
    `negligible` length. That part is all it shares with a vector outside, which is left out.
    """
    blocks, room = len(gain.pattern.order), 32 * effects.shape[0]
    while True:
        pairs, products = np.empty((2, room), np.int64), np.empty((2, room))
        marks = np.arange(blocks), np.zeros(blocks, np.int64), np.empty(len(least), np.int64)
        tree = _Subtree._make([*marks, *np.zeros((2, 2 * blocks)), np.zeros(effects.shape[1])])
        work, given = new_pass(gain, effects, gain.weights), kernel_layout(vectors)
        count = _cross_products(work, tree, given, least, negligible**2, pairs, products)
        if count <= room:
            return Products(*pairs[:, :count], *products[:, :count])
        room = count


@by_reference
class _Subtree(NamedTuple):
    lowest: Ints  # by place: its first descendant
    inside: Ints  # by place: the number of the last pass whose subtree held it
    anchor: Ints  # by vector: the common ancestor of its rows
    y: Floats
    x: Floats  # L⁻ᵀy, inside the subtree and above it
    effect: Floats  # by row


@kernel
def _cross_products(
    work: ForwardPass,
    tree: _Subtree,
    vectors: tuple[Ints, Ints, Floats],
    least: Floats,
    spare: float,
    pairs: Ints,
    products: Floats,
) -> int:
    """Returns the number of pairs. What finds no room is only counted."""
    rows, columns, (start, row, entry), count = work.rows, work.columns, vectors, 0
    own_start, own_row, own_entry = work.vectors
    for j in range(len(tree.lowest) - 1):
        tree.lowest[parent(columns, j)] = min(tree.lowest[parent(columns, j)], tree.lowest[j])
    for b in range(len(least)):
        chosen = row[start[b] : start[b + 1]]
        tree.anchor[b] = common_ancestor(rows, columns, chosen, -1, work.seen, b + 1)
    for a in range(len(own_start) - 1):
        now = len(least) + a + 1
        _solve_in_subtree(work, tree, a, now, spare)
        for e in range(own_start[a], own_start[a + 1]):
            tree.effect[own_row[e]] += own_entry[e]
        for b in range(len(least)):
            if tree.inside[tree.anchor[b]] != now:
                continue
            whole = by_state = 0.0
            for e in range(start[b], start[b + 1]):
                whole += entry[e] * tree.effect[row[e]]
                by_state += entry[e] * row_times(rows, work.h, row[e], tree.x)
            if abs(whole - by_state) > least[b]:
                if count < pairs.shape[1]:
                    pairs[0, count], pairs[1, count] = a, b
                    products[0, count], products[1, count] = whole, by_state
                count += 1
        for e in range(own_start[a], own_start[a + 1]):
            tree.effect[own_row[e]] = 0.0
    return count


@subkernel
def _solve_in_subtree(work: ForwardPass, tree: _Subtree, k: int, now: int, spare: float) -> None:
    """`top` is the subtree's root, and `above` the square of y beyond it."""
    columns, (start, row, _), y, last = work.columns, work.vectors, tree.y, len(work.seen) - 1
    of_case = row[start[k] : start[k + 1]]
    top, above = max(common_ancestor(work.rows, columns, of_case, -1, work.seen, now), 0), 0.0
    for j in work.stack[enter(work, k, y, now, last + 1) :]:
        eliminate(columns, work.factor, j, y)
        above += pair(y, j) @ pair(y, j) if j > top else 0.0
    while above > spare and top < last:
        top = parent(columns, top)
        above -= pair(y, top) @ pair(y, top)
    length, lowest = climb(columns, top, tree.inside, -now, work.path), tree.lowest[top]
    for step in range(length - 1, lowest - top - 1, -1):  # down the path, and then the subtree
        j = int(work.path[step]) if step >= 0 else int(top) + step
        if step >= 0 or tree.inside[parent(columns, j)] == now:
            tree.inside[j] = now if step <= 0 else -now
            store(tree.x, j, pair(y, j))
            store(y, j, zero_pair())
            substitute(columns, work.factor, j, tree.x)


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
