from fractions import Fraction
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pp_robust_se.solver import givens
from pp_robust_se.solver.gain import Gain
from pp_robust_se.solver.jacobian import Jacobian
from pp_robust_se.solver.normal_equations import normal_equations
from pp_robust_se.solver.projection import half_solves
from pp_robust_se.solver.rank import find_rank

seeds = st.integers(0, 10**6)


def sparse_matrix(random, rows, columns, density):
    return random.standard_normal((rows, columns)) * (random.random((rows, columns)) < density)


@given(seeds, st.booleans())
def test_solves_and_variances_equal_the_dense_inverse(seed, by_rotations):
    random = np.random.default_rng(seed)
    H = np.vstack([np.eye(24), sparse_matrix(random, 30, 24, 0.08)])
    H = H[np.abs(H).sum(axis=1) > 0]
    weights, pinned = random.uniform(0.1, 10, len(H)), random.random(24) < 0.15
    forced = 1.0 if by_rotations else np.inf
    with patch("pp_robust_se.solver.gain._WORST_CONDITION", forced):
        gain = Gain(Jacobian.from_matrix(sp.csr_array(H)), weights, pinned)

    inverse, free = np.zeros((24, 24)), np.ix_(~pinned, ~pinned)
    inverse[free] = np.linalg.inv((H.T * weights @ H)[free])
    b, projector = random.standard_normal(24), H @ inverse @ H.T
    assert_allclose(gain.solve(b), inverse @ b, atol=1e-10)
    assert_allclose(gain.state_variances, np.diag(inverse), atol=1e-10)
    assert_allclose(gain.row_variances, np.diag(projector), atol=1e-10)


@given(st.integers(0, 22))
def test_a_stiff_row_does_not_drown_the_others(exponent):
    """Four states, each read once, and a stiff row on the difference of two of them."""
    H, stiff = np.vstack([np.eye(4), [0, 1, -1, 0]]), 10**exponent
    gain = Gain(Jacobian.from_matrix(H), np.array([1.0, 1, 1, 1, float(stiff)]), np.zeros(4, bool))
    shared = float(Fraction(1 + stiff, 1 + 2 * stiff))
    assert not gain.lost.any()
    assert_allclose(gain.state_variances, [1, shared, shared, 1], rtol=1e-2)
    expected = [1, 2 + 2 * (1 - shared), 4 - 2 * (1 - shared), 5]
    assert_allclose(gain.fit(np.array([1.0, 2, 4, 5, 0]), refinements=3), expected, rtol=1e-8)


@pytest.mark.parametrize(("stiff", "rotates"), [(1e9, False), (1e12, True)])
def test_rounding_at_many_places_does_not_add_up(stiff, rotates):
    count = 5000
    pairs = sp.kron(sp.eye_array(count), [[0.0, 1.1, -0.7, 0]])
    H = Jacobian.from_matrix(sp.vstack([sp.eye_array(4 * count), pairs], format="csr"))
    weights = np.append(np.full(4 * count, 0.3), np.linspace(stiff, 2 * stiff, count))
    with patch.object(givens, "factorise", wraps=givens.factorise) as by_rotations:
        gain = Gain(H, weights, np.arange(4 * count) % 12 == 3)
    assert gain.diagonal @ gain.state_variances > 1.5e13
    assert by_rotations.called == rotates
    assert_allclose(gain.state_variances[1::4], 0.49 / 1.7 / 0.3, rtol=1e-4)


def test_a_state_that_no_row_determines_is_reported_as_lost():
    H = np.array([[1.0, 0, 0, 0], [0, 3, -3, 0], [0, 1, -1, 1], [0, 0, 0, 1]])
    assert Gain(Jacobian.from_matrix(H), np.ones(4), np.zeros(4, bool)).lost[1:3].sum() == 1


def chain(blocks):
    """As on a feeder: loads are read finely, flows coarsely, and voltages more coarsely still."""
    bends = sp.diags_array([1e8, -2e8, 1e8], offsets=[0, 1, 2], shape=(blocks - 2, blocks))
    slopes = sp.diags_array([1e5, -1e5], offsets=[0, 1], shape=(blocks - 1, blocks))
    return sp.kron(sp.vstack([bends, slopes, sp.eye_array(blocks)]), np.eye(2), "csr")


def test_a_long_chain_gets_a_shallow_elimination_tree():
    H = chain(3000)
    gain = Gain(Jacobian.from_matrix(H), np.ones(H.shape[0]), np.zeros(6000, bool))
    (start, place), depth = gain.pattern.columns, np.zeros(3000)
    for j in range(2998, -1, -1):
        depth[j] = depth[place[start[j] + 1]] + 1
    assert depth.max() < 300
    assert len(place) < 6 * 3000
    assert_allclose(gain.fit(H @ np.ones(6000), refinements=2), 1, rtol=1e-4)


def test_the_leverage_of_a_stiff_row_keeps_its_digits():
    H = chain(400)
    weights = np.ones(H.shape[0])
    gain = Gain(Jacobian.from_matrix(H), weights, np.zeros(800, bool))
    left = np.linalg.qr(H.toarray(), "complete")[0][:, 800:]
    assert_allclose(1 - gain.row_variances, np.sum(left**2, axis=1), rtol=0.01)


@given(seeds)
def test_rank_null_space_and_critical_rows_equal_those_of_the_svd(seed):
    random = np.random.default_rng(seed)
    H = sparse_matrix(random, 14, 14, 0.15)
    H = np.vstack([H, H[0] + H[1]]) * 10.0 ** random.integers(-4, 4, (15, 1))
    rank = find_rank(Jacobian.from_matrix(H), np.ones(15, bool), np.zeros(14, bool))

    H /= np.maximum(np.linalg.norm(H, axis=1, keepdims=True), 1e-300)
    true_rank = np.linalg.matrix_rank(H)
    assert (~rank.pinned).sum() == true_rank
    null_space = np.linalg.svd(H)[2][true_rank:]
    assert np.array_equal(rank.undetermined, (np.abs(null_space) > 1e-9).any(axis=0))
    critical = [np.linalg.matrix_rank(np.delete(H, i, 0)) < true_rank for i in range(15)]
    assert rank.critical_rows().tolist() == critical


@given(seed=st.integers(0, 10_000))
def test_half_solves_and_the_determinant_equal_dense_algebra(seed):
    random = np.random.default_rng(seed)
    H = np.vstack([np.eye(24), random.standard_normal((40, 24)) * (random.random((40, 24)) < 0.1)])
    H = H[np.abs(H).sum(axis=1) > 0]
    weights = random.uniform(0.1, 10, len(H))
    gain, G = Gain(Jacobian.from_matrix(H), weights, np.zeros(24, bool)), H.T * weights @ H
    vectors = random.standard_normal((6, len(H))) * (random.random((6, len(H))) < 0.1)
    halves = half_solves(gain, sp.csr_array(vectors)).toarray()
    products = vectors @ H @ np.linalg.solve(G, H.T) @ vectors.T
    assert np.allclose(halves @ halves.T, products)
    assert gain.log_determinant == pytest.approx(np.linalg.slogdet(G)[1])


@given(seeds, st.integers(1, 3), st.sampled_from([0.02, 0.1]), st.booleans())
def test_the_normal_equations_equal_dense_algebra_also_across_islands(seed, layers, density, few):
    random = np.random.default_rng(seed)
    H = np.vstack([np.eye(40), sparse_matrix(random, 40, 40, density)])
    H = H[np.abs(H).sum(axis=1) > 0]
    weights, pull = random.uniform(0.1, 10, (2, len(H)))
    gain, W = Gain(Jacobian.from_matrix(H), weights, np.zeros(40, bool)), np.diag(weights)
    vectors = sparse_matrix(random, 5 * layers, len(H), 0.03)
    with patch("pp_robust_se.solver.normal_equations._BLOCKS_A_PATH", 9 * (1 - few)):
        b, left, whole = normal_equations(gain, sp.csr_array(vectors), 5, pull)
    assert ("inverse" in vars(gain)) != few

    A = vectors.reshape(layers, 5, -1).transpose(1, 2, 0)
    At, P = A.transpose(0, 2, 1), W - W @ H @ np.linalg.solve(H.T @ W @ H, H.T @ W)
    assert_allclose(b, At @ pull, atol=1e-10)
    assert_allclose(whole, At @ W @ A, atol=1e-10)
    assert_allclose(left, At @ P @ A, atol=1e-9)


def test_what_a_fit_leaves_of_a_stiff_row_keeps_its_digits():
    """A chain of states, each read once, with a stiff row on the difference of each two. The fit
    leaves I/(I + s²DDᵀ) of those rows."""
    stiff, D = 1e5, np.kron(np.diff(np.eye(12), axis=0), [1.0, 0.0])
    H = np.vstack([stiff * D, np.eye(24)])
    gain = Gain(Jacobian.from_matrix(H), np.ones(len(H)), np.zeros(24, bool))
    left = normal_equations(gain, sp.csr_array(np.eye(11, len(H))), 11, np.zeros(len(H)))[1]
    expected = np.linalg.inv(np.eye(11) + stiff**2 * D @ D.T).diagonal()
    assert_allclose(left.ravel(), expected, rtol=1e-4)
