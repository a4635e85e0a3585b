import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from pp_robust_se.faults.noise import noise_scale, rough_noise_scale


@given(st.integers(0, 10**6), st.floats(0.5, 2.5), st.integers(10, 200), st.integers(0, 100))
def test_the_noise_is_the_median_size_where_that_is_beyond_doubt(seed, real, redundancy, states):
    r = real * np.random.default_rng(seed).standard_normal(redundancy + states)
    sizes = np.sort(np.abs(r))
    for scale_of, counted in ((noise_scale, sizes), (rough_noise_scale, sizes[states:])):
        scale = np.median(counted) / norm.ppf(0.75)
        expected = scale if scale > max(1.25, 1 + 4.5 / redundancy**0.5) else 1.0
        assert scale_of(r, redundancy) == pytest.approx(expected)
