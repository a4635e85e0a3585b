import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from pp_robust_se.solver import sparse

seeds = st.integers(0, 10**6)


def with_repeats(random, rows, columns):
    """A matrix whose entries may share a cell, and its dense form."""
    data, row, column = (
        random.normal(size=20),
        *random.integers([-1, 0], [rows, columns], (20, 2)).T,
    )
    dense = np.zeros((rows + 1, columns))
    np.add.at(dense, (row, column), data)
    return sparse.from_entries(data, row, column, (rows, columns)), dense[:-1]


@given(seeds, st.lists(st.integers(0, 7), max_size=12))
def test_rows_and_entries_equal_those_of_the_dense_matrix(seed, rows):
    matrix, dense = with_repeats(np.random.default_rng(seed), 8, 5)
    rows = np.array(rows, int)
    assert np.allclose(sparse.with_entries(matrix, 2 * matrix.data).toarray(), 2 * dense)
    assert np.allclose(sparse.rows_of(matrix, rows).toarray(), dense[rows])
    assert np.allclose(np.bincount(*sparse.row_of(matrix, 3), 5), dense[3])


@given(seeds)
def test_stacks_and_products_equal_those_of_the_dense_matrices(seed):
    random = np.random.default_rng(seed)
    (a, dense_a), (b, dense_b) = with_repeats(random, 8, 5), with_repeats(random, 5, 5)
    assert np.allclose(sparse.stacked([a, b]).toarray(), np.vstack([dense_a, dense_b]))
    assert np.allclose(sparse.product(a, b).toarray(), dense_a @ dense_b)
    assert np.allclose(sparse.transposed(a).toarray(), dense_a.T)
    total = sparse.summed(a, a)
    assert np.allclose(total.toarray(), 2 * dense_a)
    assert total.nnz == np.count_nonzero(dense_a)


def test_a_table_leaves_out_negative_columns():
    matrix = sparse.from_table(np.array([[1.0, 2], [3, 4]]), np.array([[-1, -1], [2, 0]]), 3)
    assert matrix.toarray().tolist() == [[0, 0, 0], [4, 0, 3]]


def test_an_unchecked_matrix_is_one_that_scipy_would_have_made():
    layout = np.ones(3), np.array([2, 0, 1]), np.array([0, 2, 3])
    own, checked = sparse.from_layout(*layout, 4), sp.csr_array(layout, shape=(2, 4))
    own.check_format()
    assert vars(own).keys() == vars(checked).keys()
    assert own.shape == checked.shape
    assert (own != checked).nnz == 0
