"""Remembering the state of Python objects, and putting it back in place.

A copy would not do: it misses what a function keeps in closures and globals, and many trained
models cannot be copied.
"""

import operator
import random
import sys
import sysconfig
import types
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

_MAX_OBJECTS = 200_000
_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, np.generic, types.ModuleType)
#: Their objects belong to the process, not to a policy, and other threads may be changing them.
_LEFT_ALONE = (
    *("logging", "threading", "queue", "multiprocessing", "concurrent", "asyncio", "weakref"),
    *("numba", "jax", "jaxlib", "matplotlib", "rich", "tqdm", "_pytest"),
)
_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), "<frozen")


class _Part(NamedTuple):
    read: Callable[[], Any]
    write: Callable[[Any], Any]
    same: Callable[[Any, Any], bool]


class Snapshot:
    """All that can be reached from `roots`, short of the objects in `skip`.

    Attributes:
        complete: Whether `restore` can undo all that the objects may do. An iterator's progress,
            for one, cannot be undone.
    """

    def __init__(
        self, roots: Iterable[object], skip: Iterable[object] = (), largest: float = 2**24
    ) -> None:
        self.complete, self._largest = True, largest
        self._memory: list[tuple[_Part, Any]] = []
        self._chance: list[tuple[_Part, Any]] = []
        seen, waiting = {id(value): value for value in skip}, list(roots)
        while waiting:
            value = waiting.pop()
            if isinstance(value, _ATOMS) or id(value) in seen:
                continue
            if len(seen) > _MAX_OBJECTS:
                self.complete = False
                break
            seen[id(value)] = value
            waiting += self._visit(value)

    def add_global_generators(self) -> None:
        self._keep_chance(random.getstate, random.setstate)
        self._keep_chance(np.random.get_state, np.random.set_state)
        if torch := sys.modules.get("torch"):
            self._keep_chance(torch.get_rng_state, torch.set_rng_state)

    def restore(self) -> None:
        for part, saved in (*self._memory, *self._chance):
            if not part.same(part.read(), saved):
                part.write(saved)

    def remembers(self) -> bool:
        """Say whether anything but a random generator has changed."""
        return not all(part.same(part.read(), saved) for part, saved in self._memory)

    def draws(self) -> list[str]:
        """Return the present state of the random generators."""
        return [_spelled(part.read()) for part, _ in self._chance]

    def _keep(self, *part: Any) -> Any:
        self._memory.append((_Part(*part), saved := part[0]()))
        return saved

    def _keep_chance(self, read: Callable[[], Any], write: Callable[[Any], Any]) -> None:
        self._chance.append((_Part(read, write, lambda a, b: _spelled(a) == _spelled(b)), read()))

    def _visit(self, value: Any) -> Iterator[object]:
        """Keep what `value` itself holds, and yield the objects that it refers to."""
        cls, torch = type(value), sys.modules.get("torch")
        if str(cls.__module__).partition(".")[0] in _LEFT_ALONE:
            return
        if isinstance(value, np.ndarray):
            yield from self._visit_array(value)
        elif isinstance(value, np.random.Generator):
            yield value.bit_generator
        elif isinstance(value, np.random.BitGenerator):
            self._keep_chance(lambda: value.state, partial(setattr, value, "state"))
        elif isinstance(value, np.random.RandomState) or (torch and cls is torch.Generator):
            self._keep_chance(value.get_state, value.set_state)
        elif isinstance(value, random.Random):
            if not isinstance(value, random.SystemRandom):
                self._keep_chance(value.getstate, value.setstate)
        elif torch and isinstance(value, torch.Tensor):
            if value.layout == torch.strided and not value.is_meta and not value.requires_grad:
                yield value.numpy() if value.is_cpu and value.dtype != torch.bfloat16 else None
        elif isinstance(value, types.FunctionType):
            yield from self._visit_function(value)
        elif isinstance(value, type):
            file = getattr(sys.modules.get(value.__module__), "__file__", None)
            if _is_users(file, value.__module__):
                yield from self._visit_attributes(value, lambda: dict(vars(value)))
                yield from value.__bases__
        else:
            yield from self._visit_container(value)
            yield from self._visit_instance(value)

    def _visit_array(self, array: Any) -> Iterator[object]:
        # What is larger is taken for a replay buffer, which acting leaves alone.
        if array.flags.writeable and array.nbytes <= self._largest:
            write = partial(np.copyto, array)
            self._keep(array.copy, write, lambda a, b: a.tobytes() == b.tobytes())
        if array.dtype == object:
            yield from array.flat

    def _visit_function(self, function: Any) -> Iterator[object]:
        for cell in function.__closure__ or ():
            yield from self._visit_attributes(cell, partial(_named, cell, ["cell_contents"]))
        if _is_users(function.__code__.co_filename, function.__module__):
            yield from (function.__defaults__, function.__kwdefaults__, vars(function))
            names = set(_names_in(function.__code__))
            for value in self._visit_names(function.__globals__, names):
                file = isinstance(value, types.ModuleType) and vars(value).get("__file__")
                if file and _is_users(file, vars(value)["__name__"]):
                    yield from self._visit_names(vars(value), names)
                yield value

    def _visit_names(self, space: dict[str, Any], names: set[str]) -> Iterable[object]:
        def read() -> dict[str, Any]:
            return {name: space[name] for name in names if name in space}

        return self._keep(read, space.update, _same_items).values()

    def _visit_container(self, value: Any) -> Iterator[object]:
        if isinstance(value, dict):
            # The base's own methods, since a subclass may forbid changes or act on them.
            base: Any = OrderedDict if isinstance(value, OrderedDict) else dict
            refill = partial(_refill, value, base.clear, base.update)
            yield from self._keep(lambda: dict(base.items(value)), refill, _same_items).values()
        elif isinstance(value, list | set | deque):
            base = next(cls for cls in (list, set, deque) if isinstance(value, cls))
            refill = partial(_refill, value, base.clear, getattr(base, "extend", set.update))
            yield from self._keep(lambda: list(value), refill, _same_objects)
        elif isinstance(value, tuple | frozenset):
            yield from value
        elif isinstance(value, partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(
            value, types.MethodType | types.BuiltinMethodType | staticmethod | classmethod
        ):
            yield from _named(value, ["__self__", "__func__"]).values()
        elif type(value).__module__ in ("builtins", "itertools") and hasattr(value, "__next__"):
            self.complete &= operator.length_hint(value, 1) == 0  # a spent one cannot change

    def _visit_instance(self, value: Any) -> Iterator[object]:
        cls = type(value)
        yield cls
        if cls.__dictoffset__:
            yield object.__getattribute__(value, "__dict__")
        slots = [
            name
            for base in cls.__mro__
            if "__slots__" in vars(base)
            for name, member in vars(base).items()
            if isinstance(member, types.MemberDescriptorType)
        ]
        if slots:
            yield from self._visit_attributes(value, partial(_named, value, slots))

    def _visit_attributes(self, owner: Any, read: Callable[[], dict[str, Any]]) -> Iterator[object]:
        def write(saved: dict[str, Any]) -> None:
            now = read()
            for name in now.keys() - saved.keys():
                delattr(owner, name)
            for name, value in saved.items():
                if name not in now or now[name] is not value:
                    setattr(owner, name, value)

        yield from self._keep(read, write, _same_items).values()


def _is_users(filename: str | None, module: str | None) -> bool:
    """Tell a user's code, whose globals may hold a policy's memory, from a library's."""
    package = str(module).partition(".")[0]
    if package == "lqrnet" or package in sys.stdlib_module_names - {"__main__"}:
        return False
    return not filename or not (filename.startswith(_LIBRARY_FOLDERS) or "-packages" in filename)


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _named(owner: Any, names: list[str]) -> dict[str, Any]:
    found = {}
    for name in names:
        try:
            found[name] = object.__getattribute__(owner, name)
        except (AttributeError, ValueError):  # an empty slot or cell
            continue
    return found


def _refill(container: Any, clear: Any, fill: Any, saved: Any) -> None:
    clear(container)
    fill(container, saved)


def _same_objects(a: Any, b: Any) -> bool:
    return len(a) == len(b) and all(x is y for x, y in zip(a, b, strict=True))


def _same_items(a: dict[Any, Any], b: dict[Any, Any]) -> bool:
    return _same_objects(a, b) and _same_objects(a.values(), b.values())


def _spelled(state: Any) -> str:
    if isinstance(state, dict):
        return _spelled(tuple(state.values()))
    if isinstance(state, tuple) and len(state) < 100:
        return ",".join(map(_spelled, state))
    return str(hash(state if isinstance(state, (*_ATOMS, tuple)) else np.asarray(state).tobytes()))
