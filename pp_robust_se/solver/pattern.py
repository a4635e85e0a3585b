"""The sparsity of a Jacobian and of its gain matrix, analysed once.

States come in pairs that the same rows touch (a bus's angle and magnitude), so all sparse algebra
here works on *blocks* of two columns. That needs a quarter of the index work of scalar columns.
"""

from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from ..arrays import Ints
from .ordering import order_and_fill


class Pattern(NamedTuple):
    """Where H and the factor L of HᵀWH have entries. A block's *place* is its elimination rank."""

    row_start: Ints  # row i of H owns the entries row_start[i]:row_start[i + 1]
    block: Ints  # the block of each entry
    by_place: Ints  # the entries again, sorted by place within each row
    place: Ints  # the place of each of those
    order: Ints  # the block at each place
    column_start: Ints  # column j of L owns column_start[j]:column_start[j + 1], diagonal first
    below: Ints  # the place of each entry of L, ascending within a column
    row_at_start: Ints  # the rows of H that touch place j are
    row_at: Ints  # row_at[row_at_start[j]:row_at_start[j + 1]]
    diagonal: Ints  # where each state's own number stands among those of L


def analyse(structure: sp.csr_array) -> Pattern:
    """Order the blocks to limit fill. `structure` is rows × blocks; its values are ignored."""
    rows, blocks = structure.shape
    row_start, block = structure.indptr.astype(np.int64), structure.indices.astype(np.int64)
    ones = sp.csr_array((np.ones(len(block)), block, row_start), shape=structure.shape)
    # Any positive definite matrix with the gain's pattern has the gain's ordering and fill.
    order, column_start, below = order_and_fill(sp.csr_array(ones.T @ ones + sp.eye_array(blocks)))

    place = np.argsort(order)[block]
    row = np.repeat(np.arange(rows), np.diff(row_start))
    by_place = np.argsort(row * blocks + place, kind="stable")
    by_column = sp.csr_array((ones.data, place, row_start), shape=structure.shape).tocsc()
    fields = (
        row_start,
        block,
        by_place,
        place[by_place],
        order,
        column_start,
        below,
        by_column.indptr,
        by_column.indices,
        (4 * column_start[np.argsort(order), None] + [0, 3]).ravel(),
    )
    # Unsigned, so that the kernels need not allow for negative indices.
    return Pattern(*(cast(Ints, np.array(field, np.uint32)) for field in fields))
