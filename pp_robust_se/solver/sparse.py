"""Sparse rows that keep the order of their entries.

A row may name a column more than once. As in scipy, such entries add up.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, Mask
from ..kernels import kernel


def from_layout(data: np.ndarray, columns: Ints, starts: Ints, width: int) -> sp.csr_array:
    """Row i owns the entries starts[i]:starts[i + 1]."""
    matrix = with_entries(_empty(len(starts) - 1, int(width)), np.ascontiguousarray(data))
    matrix.indices, matrix.indptr = (np.ascontiguousarray(a, np.int64) for a in (columns, starts))
    return matrix


@lru_cache(maxsize=512)
def _empty(rows: int, width: int) -> sp.csr_array:
    """To copy and fill one takes a tenth of the time that scipy needs to check a new matrix."""
    matrix = sp.csr_array((rows, width))
    matrix.indptr = matrix.indptr[:0].copy()
    return matrix


def from_table(data: np.ndarray, columns: Ints, width: int) -> sp.csr_array:
    """Both are rows × n. A negative column is no entry."""
    given = np.flatnonzero(columns >= 0)
    sizes = np.bincount(given // max(columns.shape[1], 1), minlength=len(columns))
    return from_layout(data.take(given), columns.take(given), starts_of(sizes), width)


def from_entries(
    data: np.ndarray, rows: Ints, columns: Ints, shape: tuple[int, int]
) -> sp.csr_array:
    """A negative row is no entry. Within a row, they keep their order."""
    starts, order = np.zeros(shape[0] + 2, np.int64), np.empty(len(rows), np.int64)
    _sort_by_counting(np.ascontiguousarray(rows, np.int64), starts, order)
    order = order[: starts[-1]]
    return from_layout(data[order], columns[order], starts[:-1], shape[1])


@kernel
def _sort_by_counting(rows: Ints, starts: Ints, order: Ints) -> None:
    """The start of row i moves up to its end at starts[i + 1], as the row is filled."""
    for row in rows:
        if row >= 0:
            starts[row + 2] += 1
    for i in range(2, len(starts)):
        starts[i] += starts[i - 1]
    for e, row in enumerate(rows):
        if row >= 0:
            order[starts[row + 1]] = e
            starts[row + 1] += 1


def selection(chosen: Ints, options: int) -> sp.csr_array:
    """Row i has a 1 in column chosen[i], or nothing if that is negative."""
    is_given = chosen >= 0
    starts = starts_of(is_given)
    return from_layout(np.ones(starts[-1]), chosen[is_given], starts, options)


def with_entries(matrix: sp.csr_array, data: np.ndarray) -> sp.csr_array:
    """Other values on the very same index arrays."""
    other = object.__new__(type(matrix))  # as copy.copy would, in a quarter of the time
    vars(other).update(vars(matrix), data=data)
    return other


def starts_of(sizes: np.ndarray) -> Ints:
    """Of runs with these sizes, and last their end."""
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.add.accumulate(sizes, out=starts[1:], dtype=np.int64)
    return starts


def owners(starts: Ints) -> Ints:
    """The run that each entry belongs to."""
    return np.arange(len(starts) - 1).repeat(starts[1:] - starts[:-1])


def row_of(matrix: sp.csr_array, row: int | np.integer) -> tuple[Ints, Floats]:
    """Its columns and its values."""
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return matrix.indices[span], matrix.data[span]


def rows_of(matrix: sp.csr_array, rows: Ints) -> sp.csr_array:
    first = matrix.indptr[rows]
    sizes = matrix.indptr[rows + 1] - first
    starts = starts_of(sizes)
    entries = (first - starts[:-1]).repeat(sizes) + np.arange(starts[-1])
    return from_layout(matrix.data[entries], matrix.indices[entries], starts, matrix.shape[1])


def stacked(matrices: list[sp.csr_array]) -> sp.csr_array:
    """One below the other."""
    if len(matrices) == 1:
        return matrices[0]
    data = np.concatenate([matrix.data for matrix in matrices])
    columns = np.concatenate([matrix.indices for matrix in matrices])
    sizes = np.concatenate([matrix.indptr[1:] - matrix.indptr[:-1] for matrix in matrices])
    return from_layout(data, columns, starts_of(sizes), matrices[0].shape[1])


def product(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    """left @ right, with an entry for each term."""
    terms = rows_of(right, left.indices)
    data = left.data.repeat(terms.indptr[1:] - terms.indptr[:-1]) * terms.data
    return from_layout(data, terms.indices, terms.indptr[left.indptr], right.shape[1])


def transposed(matrix: sp.csr_array) -> sp.csr_array:
    return from_entries(matrix.data, matrix.indices, owners(matrix.indptr), matrix.shape[::-1])


def summed(*terms: sp.csr_array, keeps_zeros: bool = False) -> sp.csr_array:
    """Their sum, as wide as the widest, with sorted columns and one entry in each cell."""
    rows = np.concatenate([owners(term.indptr) for term in terms])
    data = np.concatenate([term.data for term in terms])
    columns = np.concatenate([term.indices for term in terms], dtype=np.int64)
    total = from_entries(data, rows, columns, max(term.shape for term in terms))
    total.sum_duplicates()
    if not keeps_zeros:
        total.eliminate_zeros()
    return total


def kernel_layout(matrix: sp.csr_array) -> tuple[Ints, Ints, Floats]:
    """Starts, columns and values, always of the same types, so that a kernel is compiled once."""
    starts, columns = np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64)
    return starts, columns, np.ascontiguousarray(matrix.data, float)


class Entries(NamedTuple):
    """The entries of a sparse matrix, in any order. Those in the same cell add up."""

    row: Ints
    column: Ints
    value: np.ndarray

    @classmethod
    def of(cls, matrix: sp.csr_array) -> "Entries":
        return cls(owners(matrix.indptr), matrix.indices, matrix.data)

    @classmethod
    def joined(cls, *parts: "Entries") -> "Entries":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: Mask) -> "Entries":
        return Entries(self.row[chosen], self.column[chosen], self.value[chosen])

    def times(self, right: sp.csr_array) -> "Entries":
        """Return the product with a matrix, with an entry for each term."""
        used = np.flatnonzero(np.diff(right.indptr)[self.column])
        term, column, value = Entries.of(rows_of(right, self.column[used]))
        return Entries(self.row[used][term], column, self.value[used][term] * value)

    def matrix(self, shape: tuple[int, int]) -> sp.csr_array:
        return from_entries(self.value, self.row, self.column, shape)
