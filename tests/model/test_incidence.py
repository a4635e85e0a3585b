import numpy as np
import scipy.sparse as sp

from pp_robust_se.model.incidence import Incidence


def test_an_admittance_without_a_coefficient_changes_none():
    # Flows at both ends of one branch, in rows that lack the entry for node 1.
    structure, each = sp.csr_array([[1.0, 0.0], [1.0, 0.0]]), np.arange(2)
    incidence = Incidence(each, np.zeros(2), sp.csr_array((2, 2)), each, each[None], structure)
    assert incidence.entries(np.array([0, 0, 1, 1]), np.tile(each, 2)).tolist() == [0, -1, 1, -1]
    assert (incidence.to_coefficients @ np.array([1.0, 2.0, 3.0, 4.0])).tolist() == [1.0, 3.0]
