"""The sparsity of a Jacobian and of its gain matrix, analysed once.

States come in pairs that the same rows touch (a bus's angle and magnitude), so all sparse algebra
here works on *blocks* of two columns. That needs a quarter of the index work of scalar columns.
A block's *place* is its rank in the order of elimination.
"""

from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from ..arrays import Ints
from .ordering import order_and_fill
from .sparse import from_entries, owners


class Rows(NamedTuple):
    """The entries of H, sorted by place within each row."""

    start: Ints  # row i owns start[i]:start[i + 1]
    place: Ints
    entry: Ints  # where each has its values


class Columns(NamedTuple):
    """The entries of the factor L of HᵀWH. The first of a column is its diagonal, and the place
    of the second is its parent in the elimination tree."""

    start: Ints  # column j owns start[j]:start[j + 1]
    place: Ints  # ascending within a column


class Crossing(NamedTuple):
    """The rows of H, or the earlier columns of L, that have an entry at each place."""

    start: Ints  # place j owns start[j]:start[j + 1]
    owner: Ints  # the row or the column
    at: Ints  # the number of that entry in `Rows` or `Columns`


class Pattern(NamedTuple):
    rows: Rows
    columns: Columns
    rows_at: Crossing
    columns_at: Crossing
    block: Ints  # of each entry of H, in the order of its values
    order: Ints  # the block at each place
    diagonal: Ints  # where each state's own number stands among those of L


def analyse(structure: sp.csr_array) -> Pattern:
    """Order the blocks to limit fill. `structure` is rows × blocks; its values are ignored."""
    blocks = structure.shape[1]
    row_start, block = structure.indptr.astype(np.int64), structure.indices.astype(np.int64)
    order, column_start, below = order_and_fill(structure)
    place_of = np.argsort(order)
    row, column = owners(row_start), owners(column_start)
    entry = np.argsort(row * blocks + place_of[block], kind="stable")
    place = place_of[block[entry]]
    diagonal = np.add.outer(4 * column_start[place_of], [0, 3]).ravel()
    return Pattern(
        Rows(*_unsigned(row_start, place, entry)),
        Columns(*_unsigned(column_start, below)),
        _crossing(place, row, blocks),
        _crossing(np.where(below == column, -1, below), column, blocks),
        *_unsigned(block, order, diagonal),
    )


def _crossing(place: Ints, owner: Ints, blocks: int) -> Crossing:
    """Without the entries whose place is negative."""
    by_place = from_entries(np.arange(len(place)), place, owner, (blocks, len(place)))
    return Crossing(*_unsigned(by_place.indptr, by_place.indices, by_place.data))


def _unsigned(*arrays: Ints) -> list[Ints]:
    """So that the kernels need not allow for negative indices."""
    return [cast(Ints, array.astype(np.uint32)) for array in arrays]
