"""The sparsity of a Jacobian and of its gain matrix, analysed once.

States come in pairs that the same rows touch (a bus's angle and magnitude), so all sparse algebra
here works on *blocks* of two columns. That needs a quarter of the index work of scalar columns.
A block's *place* is its rank in the order of elimination.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Ints, unsigned
from ..kernels import kernel, subkernel
from .ordering import order_and_fill
from .sparse import from_entries, owners, starts_of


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


class Terms(NamedTuple):
    """The products that make up the lower triangle of HᵀWH, row by row: one for each pair of a
    row's entries. A loop over them has no short inner loops, whose ends would be mispredicted."""

    row: Ints
    upper: Ints  # the entry of H at the earlier place, in the order of the values
    lower: Ints
    slot: Ints  # the entry of L


class Pattern(NamedTuple):
    rows: Rows
    columns: Columns
    rows_at: Crossing
    columns_at: Crossing
    terms: Terms
    row: Ints  # of each entry of H, in the order of its values
    block: Ints  # likewise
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
    rows, rows_at = Rows(*unsigned(row_start, place, entry)), _crossing(place, row, blocks)
    columns, sizes = Columns(*unsigned(column_start, below)), np.diff(row_start)
    columns_at = _crossing(np.where(below == column, -1, below), column, blocks)
    first_term = starts_of(sizes * (sizes + 1) // 2)
    terms = Terms(*np.empty((4, first_term[-1]), rows.start.dtype))
    _list_terms(rows, rows_at, columns, np.empty(blocks, rows.start.dtype), first_term, terms)
    return Pattern(
        rows, columns, rows_at, columns_at, terms, *unsigned(row, block, order, diagonal)
    )


@subkernel
def index_column(columns: Columns, j: int, slot: Ints) -> None:
    """Set `slot` to the entry that each place has in column j. The places of a row of H, and those
    of a column of L, form a clique. So whatever crosses column j has its later places in it too."""
    for a in range(columns.start[j], columns.start[j + 1]):
        slot[columns.place[a]] = a


@kernel
def _list_terms(
    rows: Rows, crossing: Crossing, columns: Columns, slot: Ints, next_term: Ints, terms: Terms
) -> None:
    for j in range(len(slot)):
        index_column(columns, j, slot)
        for t in range(crossing.start[j], crossing.start[j + 1]):
            i, a = crossing.owner[t], crossing.at[t]
            for b in range(a, rows.start[i + 1]):
                n, next_term[i] = next_term[i], next_term[i] + 1
                terms.row[n], terms.slot[n] = i, slot[rows.place[b]]
                terms.upper[n], terms.lower[n] = rows.entry[a], rows.entry[b]


def _crossing(place: Ints, owner: Ints, blocks: int) -> Crossing:
    """Without the entries whose place is negative."""
    by_place = from_entries(np.arange(len(place)), place, owner, (blocks, len(place)))
    return Crossing(*unsigned(by_place.indptr, by_place.indices, by_place.data))
