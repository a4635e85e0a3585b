"""Array types, and the decorators that compile the numerical kernels."""

import gc
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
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
    "fastmath": {"contract"},  # fused multiply-add, nothing else
    # Without allocation there are no references to count, which halves the time to compile.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and keep the machine code on disk where that is possible.

    It writes its results to arrays that the caller has made.
    """
    return _compiled(function, **_COMPILER_OPTIONS)


def allocating(function: _Function) -> _Function:
    """A kernel that may make arrays."""
    return _compiled(function, **_COMPILER_OPTIONS | {"_nrt": True})


def _compiled(function: _Function, **options: Any) -> _Function:
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache directory is writable
        return cast(_Function, numba.njit(nogil=True, **options)(function))


def subkernel(function: _Function) -> _Function:
    """For a function that kernels call. It is compiled into them, and Python runs it as it is."""
    return cast(_Function, register_jitable(**_COMPILER_OPTIONS)(function))


class _PauseCollector(event.Listener):
    """Compiling makes millions of objects, and each collection walks through all of pandas'."""

    def __init__(self) -> None:
        self._was_enabled: list[bool] = []

    def on_start(self, started: Any) -> None:
        is_own = str(started.data["dispatcher"].py_func.__module__).startswith(f"{__package__}.")
        self._was_enabled.append(is_own and gc.isenabled())
        if is_own:
            gc.disable()

    def on_end(self, _: Any) -> None:
        if self._was_enabled and self._was_enabled.pop():
            gc.enable()


event.register("numba:compile", _PauseCollector())


def quantile(values: Floats, share: float) -> float:
    """As numpy's, whose checks take ten times as long as the work on a small grid."""
    below, beyond = divmod(share * (len(values) - 1), 1)
    parted = np.partition(values, int(below))
    low = float(parted[int(below)])
    high = float(parted[int(below) + 1 :].min()) if beyond else low
    return low + beyond * (high - low) if high > low else low


def median(values: Floats) -> float:
    return quantile(values, 0.5)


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
