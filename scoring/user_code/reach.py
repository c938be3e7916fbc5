"""Finding all the state that Python objects can reach, as parts that can be read and written."""

import array
import functools
import gc
import io
import itertools
import operator
import queue
import random
import sys
import sysconfig
import threading
import types
import weakref
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lqrnet.envs.agents.agent import Agent
from lqrnet.support.bytecode import names_in

_MAX_OBJECTS = 200_000
_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, np.generic, types.ModuleType)
#: Their objects belong to the process, not to a policy, and other threads may be changing them.
_LEFT_ALONE = (
    *("logging", "threading", "queue", "multiprocessing", "concurrent", "asyncio", "weakref"),
    *("numba", "jax", "jaxlib", "matplotlib", "rich", "tqdm", "_pytest"),
)
_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), "<frozen")
#: Python adds these to a class when it is copied or inspected.
_CLASS_CACHES = ("__slotnames__", "__annotations__")
_CACHED_FUNCTION = type(functools.cache(len))


class Part(NamedTuple):
    """What one object holds itself. `write` is None if that cannot be put back."""

    owner: object
    read: Callable[[], Any]
    write: Callable[[Any], Any] | None
    same: Callable[[Any, Any], bool] = operator.eq


def generator_part(owner: object, read: Callable[[], Any], write: Callable[[Any], Any]) -> Part:
    return Part(owner, read, write, lambda a, b: spelled(a) == spelled(b))


class Reach:
    """All that can be reached from the roots that are added, short of the objects in `skip`.

    Attributes:
        objects: By their ids.
        generators: The random ones.
        complete: Whether every change would show in the parts. The progress of a generator
            function, for one, would not.
    """

    def __init__(self, skip: Iterable[object] = ()) -> None:
        self.parts: list[Part] = []
        self.generators: list[Part] = []
        self.arrays: list[np.ndarray] = []
        self.complete = True
        self._skipped = {id(value): value for value in skip}
        self.objects: dict[int, object] = {}
        self._agents_packages: set[str] = set()

    def add(self, roots: Iterable[object]) -> list[object]:
        """Return the objects at which these roots join what was reached before."""
        new: dict[int, object] = {}
        joints, waiting = [], list(roots)
        while waiting:
            value = waiting.pop()
            if isinstance(value, _ATOMS) or id(value) in new or id(value) in self._skipped:
                continue
            if len(new) > _MAX_OBJECTS:
                self.complete = False
                break
            new[id(value)] = value
            if id(value) in self.objects:
                joints.append(value)
            else:
                waiting += self._visit(value)
        self.objects |= new
        return joints

    def _keep(self, part: Part) -> Any:
        self.parts.append(part)
        return part.read()

    def _visit(self, value: Any) -> Iterator[object]:
        """Note what `value` itself holds, and yield the objects that it refers to."""
        cls, torch = type(value), sys.modules.get("torch")
        if isinstance(value, queue.Queue):
            yield value.queue
        elif isinstance(value, weakref.WeakValueDictionary):
            yield from value.valuerefs()
        elif isinstance(value, weakref.ref):
            yield value()
        if str(cls.__module__).partition(".")[0] in _LEFT_ALONE:
            return
        if isinstance(value, np.ndarray):
            if isinstance(value.base, np.ndarray) and value.base.flags.writeable:
                yield value.base  # which holds the data of all its views
            elif value.flags.writeable:
                self.arrays.append(value)
            yield from value.flat if value.dtype == object else ()
        elif isinstance(value, np.random.Generator):
            yield value.bit_generator
        elif isinstance(value, np.random.BitGenerator):
            set_state = partial(setattr, value, "state")
            self.generators.append(generator_part(value, lambda: value.state, set_state))
        elif isinstance(value, np.random.RandomState) or (torch and cls is torch.Generator):
            self.generators.append(generator_part(value, value.get_state, value.set_state))
        elif isinstance(value, random.Random):
            if not isinstance(value, random.SystemRandom):
                self.generators.append(generator_part(value, value.getstate, value.setstate))
        elif torch and isinstance(value, torch.Tensor):
            with suppress(TypeError, RuntimeError):  # NumPy has no view of it
                yield value.detach().numpy()
        elif isinstance(value, types.FunctionType):
            yield from self._visit_function(value)
        elif isinstance(value, type):
            yield from self._visit_class(value)
        elif isinstance(value, io.IOBase):
            if value not in (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__):
                self._keep(Part(value, partial(_position, value), None))
        else:
            yield from self._visit_container(value)
            yield from self._visit_instance(value)

    def _visit_class(self, cls: type) -> Iterator[object]:
        def read() -> dict[str, Any]:
            return {name: held for name, held in vars(cls).items() if name not in _CLASS_CACHES}

        if is_agent := Agent in cls.__mro__:
            self._agents_packages.add(cls.__module__.partition(".")[0])
        file = getattr(sys.modules.get(cls.__module__), "__file__", None)
        if is_agent or self._is_users(file, cls.__module__):
            yield from self._visit_attributes(cls, read)
            yield from cls.__bases__

    def _visit_function(self, function: Any) -> Iterator[object]:
        yield from function.__closure__ or ()
        if self._is_users(function.__code__.co_filename, function.__module__):
            yield from (function.__defaults__, function.__kwdefaults__, vars(function))
            names = set(names_in(function.__code__))
            # A module that is imported inside the function is not among its globals.
            found = [*self._visit_names(function.__globals__, names), *map(sys.modules.get, names)]
            modules: set[object] = set()
            for value in found:
                if isinstance(value, types.ModuleType) and value not in modules:
                    modules.add(value)
                    space = vars(value)
                    file = space.get("__file__") or next(iter(space.get("__path__") or ()), None)
                    if file and self._is_users(file, space.get("__name__")):
                        found += self._visit_names(space, names)
                yield value

    def _visit_names(self, space: dict[str, Any], names: set[str]) -> Iterable[object]:
        def read() -> dict[str, Any]:
            return {name: space[name] for name in names if name in space}

        def write(saved: dict[str, Any]) -> None:
            for name in read().keys() - saved.keys():
                del space[name]
            space.update(saved)

        return self._keep(Part(space, read, write, _same_items)).values()

    def _visit_container(self, value: Any) -> Iterator[object]:
        if isinstance(value, dict):
            # The base's own methods, since a subclass may forbid changes or act on them.
            base: Any = OrderedDict if isinstance(value, OrderedDict) else dict
            refill = partial(_refill, value, base.clear, base.update)
            part = Part(value, lambda: dict(base.items(value)), refill, _same_items)
            yield from self._keep(part).values()
        elif isinstance(value, list | set | deque):
            base = next(cls for cls in (list, set, deque) if isinstance(value, cls))
            refill = partial(_refill, value, base.clear, getattr(base, "extend", set.update))
            yield from self._keep(Part(value, lambda: list(value), refill, _same_objects))
        elif isinstance(value, bytearray | array.array):
            refill = partial(operator.setitem, value, slice(None))
            self._keep(Part(value, lambda: value[:], refill, lambda a, b: bytes(a) == bytes(b)))
        elif isinstance(value, tuple | frozenset):
            yield from value
        elif isinstance(value, types.CellType):
            yield from self._visit_attributes(value, partial(_named, value, ["cell_contents"]))
        elif isinstance(value, threading.local):
            yield vars(value)
        elif isinstance(value, partial | property | types.MappingProxyType | memoryview):
            yield from gc.get_referents(value)
        elif isinstance(value, _CACHED_FUNCTION):
            # What it has returned, but not its table, whose order only it may change.
            for held in gc.get_referents(value):
                yield from held.values() if isinstance(held, dict) else [held]
        elif isinstance(
            value, types.MethodType | types.BuiltinMethodType | staticmethod | classmethod
        ):
            yield from _named(value, ["__self__", "__func__"]).values()
        elif isinstance(value, itertools.count):
            self._keep(Part(value, partial(repr, value), None))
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

        yield from self._keep(Part(owner, read, write, _same_items)).values()

    def _is_users(self, filename: str | None, module: str | None) -> bool:
        """Tell a user's code, whose globals may hold a policy's memory, from a library's."""
        package = str(module).partition(".")[0]
        if package == "lqrnet" or package in sys.stdlib_module_names - {"__main__"}:
            return False
        if not filename or package in self._agents_packages:
            return True
        return not (filename.startswith(_LIBRARY_FOLDERS) or "-packages" in filename)


def _position(stream: io.IOBase) -> int | None:
    try:
        return stream.tell()
    except (OSError, ValueError):  # a pipe, or it is closed
        return None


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
    return len(a) == len(b) and all(map(operator.is_, a, b))


def _same_items(a: dict[Any, Any], b: dict[Any, Any]) -> bool:
    return _same_objects(a, b) and _same_objects(a.values(), b.values())


def spelled(state: Any) -> str:
    if isinstance(state, dict):
        return spelled(tuple(state.values()))
    if isinstance(state, tuple) and len(state) < 100:
        return ",".join(map(spelled, state))
    return str(hash(state if isinstance(state, (*_ATOMS, tuple)) else np.asarray(state).tobytes()))
