"""The decorators that compile the numerical kernels, in as little time as numba allows."""

import gc
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core import codegen, compiler, event
from numba.extending import register_jitable, typeof_impl

from .settings import Settings

_Function = TypeVar("_Function", bound=Callable[..., Any])
# `_compiler` rests on numba's internals. Any other version compiles as usual, and takes longer.
_KNOWN_NUMBA = [(0, minor) for minor in range(62, 69)]
# They serve closures, array expressions and the counting of references.
_IDLE_PASSES = ("InlineClosureLikes", "NopythonRewrites", "IRLegalization")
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
    return _compiled(function, pipeline_class=_compiler(_Linked), **_COMPILER_OPTIONS)


def allocating(function: _Function) -> _Function:
    """A kernel that may make arrays."""
    return _compiled(function, **_COMPILER_OPTIONS | {"_nrt": True})


def _compiled(function: _Function, **options: Any) -> _Function:
    function.__qualname__ += _fingerprint(Path(__file__).parent)  # which names its cache file
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache directory is writable
        return cast(_Function, numba.njit(nogil=True, **options)(function))


@cache
def _fingerprint(package: Path) -> str:
    """Of every source file that speaks of kernels. numba watches a kernel's own file alone, so
    after an upgrade it would keep the old subkernels and settings, or fail on the old types."""
    sources = (path.read_bytes() for path in sorted(package.rglob("*.py")))
    return f"_{zlib.crc32(b''.join(own for own in sources if b'kernel' in own)):08x}"


def subkernel(function: _Function) -> _Function:
    """For a function that kernels call. It is compiled into them, and Python runs it as it is."""
    register = register_jitable(pipeline_class=_compiler(_Unlinked), **_COMPILER_OPTIONS)
    return cast(_Function, register(function))


@typeof_impl.register(Settings)
def _type_of_settings(settings: Settings, _: Any) -> Any:
    """As a module's, each number is a constant. As a tuple, all would be copied at every use."""
    return numba.types.Module(settings)


class _Linked(codegen.JITCodeLibrary):
    """A kernel's code, which gets one light optimisation in place of three. Its loops are short
    and its blocks are vectors already, so more does not make it faster."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager(opt=1, loop_vectorize=False)
        passes.run(self._final_module, builder)


class _Unlinked(_Linked):
    """A subkernel's code, which waits for a kernel to link it in. numba would optimise and assemble
    it on its own, and then again with each of its callers."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)  # there is no machine code to set it in

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _compiler(library: type[_Linked]) -> type[compiler.Compiler]:
    class Compiler(compiler.Compiler):
        def define_pipelines(self) -> Any:
            state = self.state
            state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
            (pipeline,) = super().define_pipelines()
            pipeline.passes = [p for p in pipeline.passes if p[0].__name__ not in _IDLE_PASSES]
            return [pipeline]

    return Compiler if numba.version_info.short in _KNOWN_NUMBA else compiler.Compiler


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
