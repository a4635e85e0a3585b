import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from pp_robust_se.solver.graph import components


@given(st.lists(st.tuples(st.integers(0, 14), st.integers(0, 14)), max_size=20))
def test_components_equal_scipys(edges):
    near, far = np.array(edges, int).reshape(-1, 2).T
    graph = sp.coo_array((np.ones(len(near)), (near, far)), shape=(15, 15))
    assert np.array_equal(components(near, far, 15), connected_components(graph, directed=False)[1])
