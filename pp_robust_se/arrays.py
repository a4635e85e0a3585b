"""Array types, and the decorator that compiles the numerical kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]
Texts = NDArray[np.object_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and keep the machine code on disk where that is possible."""
    settings = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **settings)(function))
    except RuntimeError:  # neither the install nor the user's cache directory is writable
        return cast(_Function, numba.njit(**settings)(function))


def wrap_angle(radians: Floats) -> Floats:
    """The same angles, between -π and π."""
    return radians - 2 * np.pi * np.round(radians / (2 * np.pi))
