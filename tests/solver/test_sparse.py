import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from pp_robust_se.solver.sparse import rows_of, with_entries


@given(st.integers(0, 10**6), st.lists(st.integers(0, 7), max_size=12))
def test_rows_and_entries_equal_those_of_the_dense_matrix(seed, rows):
    random = np.random.default_rng(seed)
    dense = random.standard_normal((8, 5)) * (random.random((8, 5)) < 0.3)
    matrix, rows = sp.csr_array(dense), np.array(rows, int)
    assert np.array_equal(with_entries(matrix, matrix.data**2).toarray(), dense**2)
    assert np.array_equal(rows_of(matrix, rows).toarray(), dense[rows])
