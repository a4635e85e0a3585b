import gc

import numba
import numpy as np
import pytest

from pp_robust_se import kernels
from pp_robust_se.settings import SETTINGS
from pp_robust_se.solver.jacobian import _product


@pytest.mark.parametrize("is_enabled", [True, False])
def test_compiling_leaves_the_collector_as_it_was_even_if_it_fails(is_enabled):
    (gc.enable if is_enabled else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            _product(1, 2, 3, 4, np.zeros(1))
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()


@pytest.mark.parametrize("known", [kernels._KNOWN_NUMBA, []])
def test_nested_subkernels_compile_with_a_known_numba_and_with_any_other(monkeypatch, known):
    monkeypatch.setattr(kernels, "_KNOWN_NUMBA", known)
    square = kernels.subkernel(lambda x: x * x)
    norm = kernels.subkernel(lambda v: np.sqrt(square(v[0]) + square(v[1])))
    assert numba.njit(lambda v: norm(v))(np.array([3.0, 4.0])) == 5


def test_a_kernel_reads_the_settings():
    read = numba.njit(lambda: (SETTINGS.most_moves, SETTINGS.least_gain))
    assert read() == (SETTINGS.most_moves, SETTINGS.least_gain)
