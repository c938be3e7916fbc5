"""Compiling hot loops with numba, and calling them with little overhead."""

import functools
import importlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and cache the result on disk where that is possible."""
    # numba notices edits to a function's own file only. Naming the cache after the kernels that
    # the file imports makes an edit to those count too.
    imported = sorted(
        f"{value.py_func.__qualname__}{_checksum(value.py_func.__code__.co_filename)}"
        for value in list(function.__globals__.values())
        if isinstance(value, numba.core.dispatcher.Dispatcher)
        and value.py_func.__module__ != function.__module__
    )
    function.__qualname__ += f"_{zlib.crc32(''.join(imported).encode()):08x}"
    options = {"error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return numba.njit(**options)(function)


@functools.cache
def _checksum(filename: str) -> int:
    return zlib.crc32(Path(filename).read_bytes())


class Bound(functools.partial[Any]):
    """A kernel with its first arguments fixed, which is called without numba's type dispatch.

    Dispatch on tuples of arrays costs more than a small plant's whole step. The fixed arguments
    are buffers that their owner changes in place; pickle and deepcopy keep that sharing. `free`
    holds examples of the remaining arguments, and calls must pass exactly their types.
    """

    _recipe: tuple[str, str, tuple[Any, ...]]

    def __new__(cls, function: Any, *fixed: Any, free: tuple[Any, ...] = ()) -> "Bound":
        entry_point = function.compile(tuple(numba.typeof(value) for value in (*fixed, *free)))
        self = super().__new__(cls, entry_point, *fixed)
        self._recipe = (function.py_func.__module__, function.py_func.__name__, free)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _bind_again, (*self._recipe, *self.args)


def _bind_again(module: str, name: str, free: tuple[Any, ...], *fixed: Any) -> Bound:
    return Bound(getattr(importlib.import_module(module), name), *fixed, free=free)
