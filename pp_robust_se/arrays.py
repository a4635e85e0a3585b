"""Array types, and the decorators that compile the numerical kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]
Texts = NDArray[np.object_]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_COMPILER_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract"},
}  # fused multiply-add, nothing else


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and keep the machine code on disk where that is possible."""
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, **_COMPILER_OPTIONS)(function))
    except RuntimeError:  # neither the install nor the user's cache directory is writable
        return cast(_Function, numba.njit(nogil=True, **_COMPILER_OPTIONS)(function))


def subkernel(function: _Function) -> _Function:
    """For a function that only kernels call. It is compiled into them, which is quicker."""
    return cast(_Function, register_jitable(**_COMPILER_OPTIONS)(function))


def wrap_angle(radians: Floats) -> Floats:
    """The same angles, between -π and π."""
    return radians - 2 * np.pi * np.round(radians / (2 * np.pi))
