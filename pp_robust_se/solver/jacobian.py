"""A sparse matrix on a fixed block pattern."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..kernels import kernel
from .blocks import add, pair
from .pattern import Pattern, analyse


@dataclass(frozen=True)
class Jacobian:
    """H, as two values for each entry of `pattern`."""

    pattern: Pattern
    values: Floats

    @classmethod
    def from_matrix(cls, matrix: Floats | sp.sparray) -> "Jacobian":
        """Pair up the columns of any matrix. An odd count is padded with a column of zeros."""
        entries = sp.coo_array(matrix)
        rows, columns = entries.shape
        padded = sp.csr_array(
            (entries.data, (entries.row, entries.col)), shape=(rows, columns + columns % 2)
        )
        blocks = padded.tobsr(blocksize=(1, 2))
        structure = sp.csr_array(
            (np.ones(len(blocks.indices)), blocks.indices, blocks.indptr),
            shape=(rows, padded.shape[1] // 2),
        )
        return cls(analyse(structure), np.ascontiguousarray(blocks.data[:, 0, :], dtype=float))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.pattern.rows.start) - 1, 2 * len(self.pattern.order)

    def __matmul__(self, x: Floats) -> Floats:
        out = np.zeros(len(self.pattern.rows.start) - 1)
        _product(self.pattern.row, self.pattern.block, self.values, np.ascontiguousarray(x), out)
        return out

    def transposed_times(self, u: Floats) -> Floats:
        out = np.zeros(2 * len(self.pattern.order))
        _transposed_product(self.pattern.row, self.pattern.block, self.values, u, out)
        return out

    def scaled(self, row_scale: Floats) -> "Jacobian":
        return Jacobian(self.pattern, self.values * row_scale.take(self.pattern.row)[:, None])

    def row_norms(self) -> Floats:
        return np.sqrt(Jacobian(self.pattern, self.values**2) @ np.ones(self.shape[1]))

    def to_sparse(self) -> sp.csr_array:
        layout = (self.values[:, None, :], self.pattern.block, self.pattern.rows.start)
        return sp.bsr_array(layout, shape=self.shape).tocsr()


@kernel
def _product(row: Ints, block: Ints, values: Floats, x: Floats, out: Floats) -> None:
    """Add H·x to `out`."""
    for e in range(len(row)):
        out[row[e]] += pair(values, e) @ pair(x, block[e])


@kernel
def _transposed_product(row: Ints, block: Ints, values: Floats, u: Floats, out: Floats) -> None:
    """Add Hᵀ·u to `out`."""
    for e in range(len(row)):
        add(out, block[e], u[row[e]] * pair(values, e))
