import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pp_robust_se import OptionError, bounds


def test_reference_values():
    alphas = bounds.almost_euclidean_constant([0.1, 0.25, 0.5, 0.75, 0.9])
    assert_allclose(alphas, [0.60252, 0.48182, 0.33295, 0.19830, 0.10799], atol=6e-6)
    shares = [0.005, 0.01, 0.02]
    assert bounds.max_sparsity(alphas[2]) == pytest.approx(0.02853, abs=6e-6)
    assert_allclose(bounds.balance_constant(alphas[2], shares), [3.8838, 2.4271, 1.4010], rtol=5e-5)
    assert_allclose(bounds.error_amplification(0.5, shares), [34.733, 49.252, 122.80], rtol=5e-5)
    assert bounds.error_bound(2, 0.5, 3, 0.1) == pytest.approx(0.4)


@pytest.mark.parametrize("alpha", [0.1, 0.333, 0.6, 0.9])
def test_the_width_equals_monte_carlo(alpha):
    h = np.abs(np.random.default_rng(0).standard_normal(200_000))
    # The best unit vector of a given ℓ1 norm is h, shrunk towards zero and normalised.
    best = 0.0
    for level in np.linspace(0, 3.2, 321):
        w = np.maximum(h - level, 0)
        if w.sum() <= alpha * np.sqrt(len(h)) * np.linalg.norm(w):
            best = max(best, h @ w / np.linalg.norm(w) / np.sqrt(len(h)))
    assert bounds.gaussian_width(alpha) == pytest.approx(best, rel=0.02)


def test_the_smallest_singular_value_equals_that_of_a_large_matrix():
    H = np.random.default_rng(0).standard_normal((1200, 300))
    measured = np.linalg.svd(H, compute_uv=False)[-1] / np.sqrt(1200)
    assert bounds.smallest_singular_value(0.25) == pytest.approx(measured, rel=0.03)


@given(st.floats(0.02, 0.99), st.floats(1, 50))
def test_the_corollary_inverts_itself_and_meets_the_theorem(alpha, c):
    share, beta = bounds.max_sparsity(alpha, c), 1 / (1 + c)
    assert bounds.balance_constant(alpha, share) == pytest.approx(c)
    assert beta**2 / share + (1 - beta) ** 2 / (1 - share) == pytest.approx(alpha**-2)


def test_the_escape_probability_squares_the_margin():
    margin = np.sqrt(500) - 0.5 / np.sqrt(500) - bounds.gaussian_width(0.15) * np.sqrt(1000)
    expected = 1 - 3.5 * np.exp(-(margin**2) / 18)
    assert 0 < expected < 1
    assert_allclose(bounds.escape_probability(1000, 500, [0.15, 0.4]), [expected, 0])


def test_no_guarantee_is_an_infinite_bound():
    assert np.isinf(bounds.error_bound([1, 1, 0], 0.5, [1, 0.3, 2], 1)).all()
    assert np.isinf(bounds.error_amplification(0.5, [0.03, 0.5, 1])).all()
    assert bounds.error_bound(1, 1, np.inf, 1) == 2


def test_scalars_stay_scalars_and_arrays_broadcast():
    assert isinstance(bounds.error_amplification(0.5, 0.01), float)
    assert bounds.error_amplification([[0.2], [0.5]], [0, 0.01, 0.02]).shape == (2, 3)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("almost_euclidean_constant", (1.0,)),
        ("almost_euclidean_constant", ([0.5, np.nan],)),
        ("gaussian_width", ("wide",)),
        ("max_sparsity", (0.3, 0.5)),
        ("balance_constant", (1.5, 0.1)),
        ("balance_constant", ([0.1, 0.2], [0.1, 0.2, 0.3])),
        ("error_bound", (1, 0.5, 2, -1)),
        ("escape_probability", (10, 10, 0.1)),
    ],
)
def test_an_argument_outside_the_domain_is_an_error(name, arguments):
    with pytest.raises(OptionError):
        getattr(bounds, name)(*arguments)
