import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_robust_se.solver.blocks import add, block, outer, pair, store, subtract, zero_pair


@numba.njit
def every_operation(blocks, pairs):
    a, b, u, v = block(blocks, 0), block(blocks, 1), pair(pairs, 0), pair(pairs, 1)
    a += 0.5 * outer(u, v)
    u -= v
    store(blocks, 2, a @ b.T - b)
    subtract(blocks, 3, b @ a)
    store(pairs, 2, a @ u + zero_pair())
    add(pairs, 3, v @ b)
    return u @ v


@given(st.integers(0, 2**32 - 1))
def test_compiled_operations_equal_numpys(seed):
    rng = np.random.default_rng(seed)
    compiled = rng.normal(size=(4, 4)), rng.normal(size=8)
    plain = [array.copy() for array in compiled]
    assert every_operation(*compiled) == pytest.approx(every_operation.py_func(*plain))
    for own, expected in zip(compiled, plain, strict=True):
        assert np.allclose(own, expected)


def test_an_array_with_gaps_is_refused():
    with pytest.raises(numba.TypingError):
        every_operation(np.zeros((4, 8))[:, ::2], np.zeros(8))
