"""Array types, and small functions on arrays."""

import math
from functools import lru_cache
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]
Texts = NDArray[np.object_]


def unsigned(*arrays: Ints) -> list[Ints]:
    """So that the kernels need not allow for negative indices."""
    return [cast(Ints, array.astype(np.uint32)) for array in arrays]


def draws(*shape: int) -> Floats:
    """Standard normal numbers that are the same in every run, so that results are too."""
    count = math.prod(shape)
    return _first_draws(1 << count.bit_length())[:count].reshape(shape)


@lru_cache(maxsize=16)
def _first_draws(count: int) -> Floats:
    return np.random.default_rng(0).standard_normal(count)


def wrap_angle(radians: Floats) -> Floats:
    """The same angles, between -π and π."""
    return radians - 2 * np.pi * np.round(radians / (2 * np.pi))


def totals(group: Ints, values: Floats, groups: int = 0) -> Floats:
    """Return the sum of the values in each group, as floats even if there are no values."""
    return np.bincount(group, values, groups).astype(float, copy=False)
