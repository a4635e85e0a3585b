import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_robust_se.arrays import draws, quantile


@given(st.lists(st.floats(-1e6, 1e6), min_size=1), st.floats(0, 1))
def test_a_quantile_equals_numpys(values, share):
    assert quantile(np.array(values), share) == pytest.approx(np.quantile(values, share), abs=1e-6)


def test_draws_are_the_start_of_one_sequence_whatever_their_number():
    assert np.array_equal(draws(2, 3).ravel(), draws(5000)[:6])
    assert draws(5000).std() == pytest.approx(1, abs=0.05)
