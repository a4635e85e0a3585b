"""The order of elimination, and the fill that it causes."""

import numpy as np
import qdldl
import scipy.sparse as sp

from ..arrays import Ints, kernel
from ..settings import SETTINGS


def order_and_fill(gain: sp.csr_array) -> tuple[Ints, Ints, Ints]:
    """For a positive definite matrix: the block at each place, and L's pattern by columns.

    Minimum degree strings weakly linked parts of a grid along one path of the elimination tree,
    which every local solve must then walk. With the links placed last, each part is its own branch.
    """
    upper = sp.csc_matrix(sp.triu(gain))
    order = np.asarray(qdldl.Solver(upper, upper=True).factors()[2], np.int64)
    column_start, below, descendants = _fill_under(gain, order)
    is_large = (descendants > SETTINGS.large_part) & (
        descendants < len(order) - SETTINGS.large_part
    )
    links = np.flatnonzero(is_large & (np.diff(column_start) <= SETTINGS.narrow_link))
    if len(links):
        is_last = np.zeros(len(order), bool)
        for j in links:
            is_last[below[column_start[j] + 1 : column_start[j + 1]]] = True
        order = np.concatenate([order[~is_last], order[is_last]])
        column_start, below, _ = _fill_under(gain, order)
    return order, column_start, below


def _fill_under(gain: sp.csr_array, order: Ints) -> tuple[Ints, Ints, Ints]:
    return _fill(
        gain.indptr.astype(np.int64), gain.indices.astype(np.int64), order, np.argsort(order)
    )


@kernel
def _fill(row_start: Ints, block: Ints, order: Ints, place: Ints) -> tuple[Ints, Ints, Ints]:
    """Row i of L has an entry wherever a path up the elimination tree from an entry of G passes."""
    size = len(order)
    parent, visitor = np.zeros(size, np.int64), np.zeros(size, np.int64)
    start, filled = np.zeros(size + 1, np.int64), np.zeros(size, np.int64)
    below, descendants = np.zeros(0, np.int64), np.zeros(size, np.int64)
    for writing in range(2):  # the first pass only counts
        for i in range(size):
            parent[i], visitor[i], filled[i] = i, i, 1
            if writing:
                below[start[i]] = i
            for e in range(row_start[order[i]], row_start[order[i] + 1]):
                j = place[block[e]]
                while j < i and visitor[j] != i:
                    if writing:
                        below[start[j] + filled[j]] = i
                    filled[j], visitor[j] = filled[j] + 1, i
                    parent[j] = i if parent[j] == j else parent[j]
                    j = parent[j]
        if not writing:
            for j in range(size):
                start[j + 1] = start[j] + filled[j]
                descendants[parent[j]] += descendants[j] + 1 if parent[j] != j else 0
            below = np.zeros(start[size], np.int64)
    return start, below, descendants
