import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_robust_se.solver.penalty import Penalty

residuals = st.integers(0, 10**6).map(lambda seed: np.random.default_rng(seed).standard_cauchy(30))


@given(residuals, st.floats(0.2, 5.4))
def test_the_clip_level_solves_its_equation(r, lam):
    level = Penalty(lam).clip_level(r)
    assert np.minimum(r**2 / level**2, 1).sum() == pytest.approx(lam**2)


@given(residuals, st.floats(0.2, 7))
def test_clipping_gives_the_best_noise(r, lam):
    z = cp.Variable(30)
    best = cp.Problem(cp.Minimize(cp.norm1(r - z) + lam * cp.norm2(z))).solve(cp.CLARABEL)
    assert Penalty(lam).objective(r) == pytest.approx(best, rel=1e-6)


@given(residuals, st.floats(0, 1.2))
def test_the_constrained_noise_is_as_long_as_allowed(r, share):
    length = np.linalg.norm(r)
    noise = Penalty(eps=share * length).noise(r)
    assert np.linalg.norm(noise) == pytest.approx(min(share, 1) * length, abs=1e-9)


def test_there_is_no_noise_when_too_few_residuals_are_nonzero():
    assert Penalty(2.0).clip_level(np.array([0.0, 0.0, 0.0, 5.0, -1.0, 2.0])) == 0


def test_the_clip_level_is_finite_when_all_but_lam_squared_residuals_are_rounding():
    for size in np.linspace(0.1, 1, 100):
        r = np.array([1e-20, size, *[10.0] * 48])
        assert 0 < Penalty(7.0).clip_level(r) <= size * (1 + 1e-9)
