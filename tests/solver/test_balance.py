import numpy as np

from pp_robust_se.solver.balance import balanced_scale
from pp_robust_se.solver.jacobian import Jacobian
from pp_robust_se.solver.problem import Linearisation, Problem


def leverages(H):
    return np.einsum("ij,ji->i", H, np.linalg.pinv(H))


def test_only_fallible_rows_of_high_leverage_are_scaled_down():
    H = np.random.default_rng(0).standard_normal((60, 6))
    H[:2] *= 30
    every = np.ones(len(H), bool)
    problem = Problem(None, np.zeros(len(H)), np.ones(len(H)), every, ~every, np.zeros(6, bool))
    point = Linearisation(0 * problem.values, problem.values, Jacobian.from_matrix(H))
    scale = balanced_scale(problem, point, np.arange(len(H)) != 0)
    assert leverages(H)[:2].min() > 0.95
    assert scale[0] == 1
    assert leverages(scale[:, None] * H)[1:].max() < 0.25
    assert np.median(scale) == 1
