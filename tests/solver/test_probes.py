import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_allclose

from pp_robust_se.solver.gain import Gain
from pp_robust_se.solver.jacobian import Jacobian
from pp_robust_se.solver.probes import noise_pulls, sampled_equations


def test_the_sampled_equations_are_right_on_average():
    random, rows, columns = np.random.default_rng(0), 1200, 600
    H = sp.vstack([sp.eye(columns), sp.eye(columns) - sp.eye(columns, k=1)]).toarray()
    weights, pull = random.uniform(0.1, 10, rows), random.standard_normal(rows)
    A = sp.csr_array(sp.random(3000, rows, 0.002, random_state=0))
    noise = noise_pulls(Gain(Jacobian.from_matrix(H), weights, np.zeros(columns, bool)))

    b, normal = sampled_equations(A, pull, noise)
    assert_allclose(b, A @ pull, atol=1e-12)
    assert_allclose(normal, np.mean((A @ noise) ** 2, axis=1), atol=1e-12)
    weighted = weights[:, None] * H
    left = np.diag(weights) - weighted @ np.linalg.solve(H.T @ weighted, weighted.T)
    exact = np.sum((A @ left) * A.toarray(), axis=1)
    assert_allclose(np.mean(normal[exact > 0] / exact[exact > 0]), 1, atol=0.08)
