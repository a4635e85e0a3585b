"""The decorators that compile the numerical kernels."""

import logging
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])
_COMPILER_OPTIONS: dict[str, Any] = {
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
    """Compile a kernel that may make arrays."""
    return _compiled(function, **_COMPILER_OPTIONS | {"_nrt": True})


def subkernel(function: _Function) -> _Function:
    """Mark a function that kernels call. It is compiled into them, and Python runs it as it is."""
    return cast(_Function, register_jitable(**_COMPILER_OPTIONS)(function))


def _compiled(function: _Function, **options: Any) -> _Function:
    function.__qualname__ += _fingerprint(Path(__file__).parent)  # which names its cache file
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache directory is writable
        return cast(_Function, numba.njit(nogil=True, **options)(function))


@cache
def _fingerprint(package: Path) -> str:
    """Return a checksum of every source file that speaks of kernels.

    numba watches a kernel's own file alone, so after an upgrade it would keep the old subkernels
    and constants, or fail on the old types.
    """
    sources = (path.read_bytes() for path in sorted(package.rglob("*.py")))
    return f"_{zlib.crc32(b''.join(text for text in sources if b'kernel' in text)):08x}"


class _Notice(event.Listener):
    """Tells the user why a call takes so long, once in a process, by numba's event interface."""

    is_due = True

    def on_start(self, started: Any) -> None:
        module = str(started.data["dispatcher"].py_func.__module__)
        if self.is_due and module.startswith(f"{__package__}."):
            self.is_due = False
            notice = (
                "pp_robust_se is compiling kernels that it has not needed before. That can take "
                "half a minute. Later runs reuse them, if numba can write to its cache folder."
            )
            logging.getLogger("pp_robust_se.kernels").warning(notice)

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Notice())
