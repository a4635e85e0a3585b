"""The order of elimination, and the fill that it causes."""

import numpy as np
import qdldl
import scipy.sparse as sp

from ..arrays import Ints, Mask
from ..kernels import kernel
from .sparse import from_layout, kernel_layout, owners, starts_of, transposed, with_entries

_LONG_PATH = 100  # blocks; a shorter one adds little to a local solve
_NARROW_LINK = 24  # blocks; placing a wider link last would cause fill


def order_and_fill(structure: sp.csr_array) -> tuple[Ints, Ints, Ints]:
    """For the gain of rows × blocks: the block at each place, and L's pattern by columns.

    Minimum degree strings a long feeder, or weakly linked parts of a grid, along one path of the
    elimination tree, which every local solve must then walk. With some narrow links placed last,
    each part between them is its own branch.
    """
    gain = _like_gain(structure)
    order = np.asarray(qdldl.Solver(_upper_triangle(gain), upper=True).factors()[2], np.int64)
    column_start, below = _fill_under(gain, order)
    is_last = np.zeros(len(order), bool)
    _mark_links(column_start, below, np.zeros(len(order), np.int64), is_last)
    if is_last.any():
        order = np.concatenate([order[~is_last], order[is_last]])
        column_start, below = _fill_under(gain, order)
    return order, column_start, below


@kernel
def _mark_links(start: Ints, below: Ints, height: Ints, is_link: Mask) -> None:
    """`height` is room for the longest path up to each place, from a leaf or from a link."""
    for j in range(len(height) - _LONG_PATH):
        first, last = start[j] + 1, start[j + 1]
        if height[j] > _LONG_PATH and last - first < _NARROW_LINK:
            for a in range(first, last):
                is_link[below[a]] = True
        elif first < last:
            height[below[first]] = max(height[below[first]], height[j] + 1)


def _like_gain(structure: sp.csr_array) -> sp.csr_array:
    """The identity, stored on the gain's pattern. It has the gain's ordering and fill."""
    blocks, ones = structure.shape[1], with_entries(structure, np.ones(len(structure.indices)))
    layouts = (*kernel_layout(transposed(ones))[:2], *kernel_layout(ones)[:2])
    filled, visitor = np.zeros((2, blocks), np.int64)
    _list_neighbours(*layouts, filled, np.zeros(0, np.int64), visitor)
    start = starts_of(filled)
    neighbours = np.empty(start[-1], np.int64)
    _list_neighbours(*layouts, start[:-1].copy(), neighbours, 0 * visitor)
    return from_layout(1.0 * (neighbours == owners(start)), neighbours, start, blocks)


@kernel
def _list_neighbours(
    block_start: Ints,
    row: Ints,
    row_start: Ints,
    block: Ints,
    filled: Ints,
    neighbours: Ints,
    visitor: Ints,
) -> None:
    """Each block itself and those that share a row with it, ascending. `filled` counts them, and
    is where they go in `neighbours`, unless that is empty."""
    for i in range(len(filled)):
        if len(neighbours):
            neighbours[filled[i]] = i
        filled[i], visitor[i] = filled[i] + 1, i + 1
        for t in range(block_start[i], block_start[i + 1]):
            for e in range(row_start[row[t]], row_start[row[t] + 1]):
                j = block[e]
                if visitor[j] != i + 1:
                    if len(neighbours):
                        neighbours[filled[j]] = i
                    filled[j], visitor[j] = filled[j] + 1, i + 1


def _upper_triangle(symmetric: sp.csr_array) -> sp.csc_matrix:
    kept = symmetric.indices <= owners(symmetric.indptr)
    start = starts_of(kept)[symmetric.indptr]
    return sp.csc_matrix((symmetric.data[kept], symmetric.indices[kept], start), symmetric.shape)


def _fill_under(gain: sp.csr_array, order: Ints) -> tuple[Ints, Ints]:
    """L's column starts and rows."""
    layout = (gain.indptr, gain.indices, order, np.argsort(order))
    filled, parent, visitor = np.zeros((3, len(order)), np.int64)
    _fill(*layout, filled, np.zeros(0, np.int64), parent, visitor)
    start = starts_of(filled)
    below = np.empty(start[-1], np.int64)
    _fill(*layout, start[:-1].copy(), below, parent, 0 * visitor)
    return start, below


@kernel
def _fill(
    row_start: Ints,
    block: Ints,
    order: Ints,
    place: Ints,
    filled: Ints,
    below: Ints,
    parent: Ints,
    visitor: Ints,
) -> None:
    """Row i of L has an entry wherever a path up the elimination tree from an entry of G passes.
    `filled` counts them by column, and is where they go in `below`, unless that is empty."""
    for i in range(len(order)):
        parent[i] = i
        for e in range(row_start[order[i]], row_start[order[i] + 1]):
            j = place[block[e]]
            while j <= i and visitor[j] != i + 1:
                if len(below):
                    below[filled[j]] = i
                filled[j], visitor[j] = filled[j] + 1, i + 1
                parent[j] = i if parent[j] == j else parent[j]
                j = parent[j]
