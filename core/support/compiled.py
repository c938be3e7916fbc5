"""Compiling hot loops with numba, and calling them with little overhead."""

import contextlib
import functools
import importlib
import multiprocessing
import sys
import zlib
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import caching, event
from numba.core.dispatcher import Dispatcher
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and cache the result on disk where that is possible."""
    return _compile(function, _nrt=True)


def lean_kernel(function: Function) -> Function:
    """A `kernel` that makes no arrays, so that it need not count references or hold the GIL.

    Counting references to the arrays in its arguments can cost more than a small plant's step.
    """
    return _compile(function, _nrt=False, nogil=True)


def kernel_part(function: Function) -> Function:
    """Part of a lean kernel. It compiles much faster for having no entry from Python."""
    _register(function)
    return register_jitable(error_model="numpy", _nrt=False)(function)


def inlined(function: Function) -> Function:
    """Part of any kernel that is pasted into its caller, and so costs no call.

    It may return a view of an array, to which the caller counts references as it does to others.
    """
    _register(function)
    return register_jitable(inline="always")(function)


def _compile(function: Function, **options: bool) -> Function:
    if numba.config.DISABLE_JIT:  # compiled code overflows silently, and the streams rely on it
        return np.errstate(all="ignore")(function)
    _register(function)
    compiled = numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    with contextlib.suppress(RuntimeError, ValueError):  # numba found no folder for a cache
        compiled._cache = _ForgivingCache(function)
    return compiled


def _register(function: Any) -> None:
    """Name a function, and so its cache, after the kernels that its file imports.

    By itself, numba notices edits to a function's own file only.
    """
    imported = sorted(
        f"{value.__qualname__}{_checksum(value.__module__)}"
        for value in list(function.__globals__.values())
        if isinstance(value, FunctionType | Dispatcher)
        and hasattr(value, "is_kernel")
        and value.__module__ != function.__module__
    )
    function.__qualname__ += f"_{zlib.crc32(''.join(imported).encode()):08x}"
    function.is_kernel = True


@functools.cache
def _checksum(module_name: str) -> int:
    module: Any = sys.modules[module_name]
    return zlib.crc32(module.__loader__.get_data(module.__file__))  # which may be in a zip


class _ForgivingCache(caching.FunctionCache):
    """numba's cache, except that a damaged file or a full disk only means compiling again."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling damaged data can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):  # saving reads the index too
            super().save_overload(signature, compiled)


class _CompileNotice(event.Listener):
    """Explains the first run's wait, once. Workers keep quiet under their parent's progress bar."""

    given = False

    def on_start(self, compiling: Any) -> None:
        if not self.given and str(compiling.data["dispatcher"].__module__).startswith("lqrnet."):
            self.given = True
            if sys.stderr and multiprocessing.parent_process() is None:
                print("lqrnet: compiling for first use, which takes a moment", file=sys.stderr)

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


class Bound(functools.partial[Any]):
    """A kernel with its first arguments fixed, which is called without numba's type dispatch.

    Dispatch on tuples of arrays costs more than a small plant's whole step. The fixed arguments
    are buffers that their owner changes in place; pickle and deepcopy keep that sharing. `free`
    holds examples of the remaining arguments, and calls must pass exactly their types.
    """

    _recipe: tuple[str, str, tuple[Any, ...]]

    def __new__(cls, function: Any, *fixed: Any, free: tuple[Any, ...] = ()) -> "Bound":
        entry_point = function
        if not numba.config.DISABLE_JIT:
            entry_point = function.compile(tuple(map(numba.typeof, (*fixed, *free))))
        self = super().__new__(cls, entry_point, *fixed)
        self._recipe = (function.__module__, function.__name__, free)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _bind_again, (*self._recipe, *self.args)


def _bind_again(module: str, name: str, free: tuple[Any, ...], *fixed: Any) -> Bound:
    return Bound(getattr(importlib.import_module(module), name), *fixed, free=free)
