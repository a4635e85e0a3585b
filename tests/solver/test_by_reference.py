from typing import NamedTuple

import numba
import numpy as np
import pytest

from pp_robust_se.kernels import subkernel
from pp_robust_se.solver.by_reference import by_reference


@by_reference
class Work(NamedTuple):
    layout: tuple
    factor: float
    out: np.ndarray


@subkernel
def gather(work, k):
    index, values = work.layout
    work.out[k] = work.factor * values[index[k]]


@numba.njit
def gather_all(work):
    for k in range(len(work.out)):
        gather(work, k)


@pytest.mark.parametrize("index_type", [np.int64, np.uint32])
@pytest.mark.parametrize("stride", [1, 2])
def test_a_kernel_reads_and_writes_the_callers_arrays_whatever_their_types(index_type, stride):
    values, index = np.arange(10.0)[::stride], np.array([4, 0, 3], index_type)
    work = Work((index, values), 0.5, np.zeros(3))
    gather_all(work)
    assert work.out.tolist() == (0.5 * values[index]).tolist()


def test_a_field_that_does_not_exist_is_an_error_when_compiling():
    with pytest.raises(numba.TypingError, match="nothing"):
        numba.njit(lambda work: work.nothing)(Work((1, 2), 1.0, np.zeros(1)))
