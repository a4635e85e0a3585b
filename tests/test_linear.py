import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from pp_robust_se import OptionError
from pp_robust_se.linear import decode

N, M = 40, 9
seeds = st.integers(0, 10**6)


def system(seed, n=N, m=M, noise=0.1, bad=4, size=10.0):
    random = np.random.default_rng(seed)
    H, x = random.standard_normal((n, m)), random.standard_normal(m)
    y = H @ x + noise * random.standard_normal(n)
    y[:bad] += size * random.standard_normal(bad)
    return H, y, x


@given(seeds, st.floats(0.1, 8), st.sampled_from(["lam", "eps"]))
def test_the_back_ends_agree_on_the_objective(seed, value, form):
    H, y, _ = system(seed)
    native, reference = (decode(H, y, **{form: value}, solver=s) for s in ("native", "cvxpy"))
    assert native.objective == pytest.approx(reference.objective, rel=1e-6, abs=1e-8)
    assert_allclose(H @ native.x + native.noise + native.errors, y, atol=1e-12)


@given(seeds, st.floats(0.01, 1))
def test_a_lam_up_to_one_is_least_squares(seed, lam):
    H, y, _ = system(seed)
    assert_allclose(decode(H, y, lam).x, np.linalg.lstsq(H, y, rcond=None)[0], atol=1e-10)


@given(seeds, st.sampled_from([np.sqrt(N), 50, np.inf]))
def test_a_lam_from_root_n_is_least_absolute_value(seed, lam):
    H, y, _ = system(seed)
    dual = linprog(-y, A_eq=H.T, b_eq=np.zeros(M), bounds=(-1, 1))
    assert np.abs(y - H @ decode(H, y, lam).x).sum() == pytest.approx(-dual.fun, rel=1e-8)


@given(seeds, st.floats(1.1, 4.5))
def test_at_most_lam_squared_readings_are_gross_errors(seed, lam):
    H, y, _ = system(seed, bad=25)
    assert np.count_nonzero(decode(H, y, lam).errors) <= lam**2


@given(seeds, st.integers(-8, 8))
def test_scaling_the_readings_scales_the_answer(seed, power):
    H, y, _ = system(seed)
    assert_allclose(decode(H, 10.0**power * y, 4).x / 10.0**power, decode(H, y, 4).x, atol=1e-5)


@given(seeds)
def test_the_two_forms_meet(seed):
    H, y, _ = system(seed)
    penalised = decode(H, y, lam=4)
    assert_allclose(decode(H, y, eps=np.linalg.norm(penalised.noise)).x, penalised.x, atol=1e-4)


@pytest.mark.parametrize("size", [0, 1, 1e3, 1e8])
def test_without_noise_the_recovery_is_exact(size):
    H, y, x = system(0, noise=0, size=size)
    assert_allclose(decode(sp.csc_matrix(H), y).x, x, atol=1e-9 + 1e-12 * size)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda H, y: (np.c_[H, H[:, 0] - H[:, 2]], y), "rank is 9.*undetermined at 0, 2, 9"),
        (lambda H, y: (H[:5], y[:5]), "rank-deficient"),
        (lambda H, y: (H, y[1:]), "shape"),
        (lambda H, y: (H[0], y), "matrix"),
        (lambda H, y: (1j * H, y), "real"),
        (lambda H, y: (H, np.where(np.arange(N) == 3, np.nan, y)), "y holds NaN.*row 3"),
        (lambda H, y: (np.where(H[7, 1] == H, np.inf, H), y), "H holds NaN.*row 7"),
        (lambda H, y: (H, y, -1), "lam must be"),
        (lambda H, y: (H, y, 2, 2), "not both"),
    ],
)
def test_bad_input_is_named(spoil, message):
    with pytest.raises(OptionError, match=message):
        decode(*spoil(*system(0)[:2]))


def mean_errors(lams, **settings):
    systems = [system(seed, 150, 60, **settings) for seed in range(6)]
    return [
        np.mean([np.linalg.norm(decode(H, y, lam).x - x) for H, y, x in systems]) for lam in lams
    ]


def test_the_best_lam_falls_as_the_noise_rises():
    lams = [3, 5, 7, 9, 12]
    quiet, loud = (np.argmin(mean_errors(lams, noise=s, bad=12, size=2)) for s in (0.01, 1.0))
    assert quiet > loud


def test_a_middle_lam_beats_both_limits():
    least_squares, middle, absolute = mean_errors([0.05, 8, 15], noise=0.5, bad=8, size=5)
    assert middle < min(least_squares, absolute)
