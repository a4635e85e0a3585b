import numpy as np
import pytest

from pp_robust_se.arrays import draws


def test_draws_are_the_start_of_one_sequence_whatever_their_number():
    assert np.array_equal(draws(2, 3).ravel(), draws(5000)[:6])
    assert draws(5000).std() == pytest.approx(1, abs=0.05)
