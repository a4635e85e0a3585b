"""Sparse rows without scipy's checks, which on a small grid take longer than the arithmetic."""

import copy

import numpy as np
import scipy.sparse as sp

from ..arrays import Ints


def with_entries(matrix: sp.csr_array, data: np.ndarray) -> sp.csr_array:
    """Other values on the very same index arrays."""
    changed = copy.copy(matrix)
    changed.data = data
    return changed


def rows_of(matrix: sp.csr_array, rows: Ints) -> sp.csr_array:
    first, sizes = matrix.indptr[rows], np.diff(matrix.indptr)[rows]
    starts = np.concatenate([[0], np.cumsum(sizes)])
    entries = np.repeat(first - starts[:-1], sizes) + np.arange(starts[-1])
    layout = (matrix.data[entries], matrix.indices[entries], starts)
    return sp.csr_array(layout, shape=(len(rows), matrix.shape[1]))
