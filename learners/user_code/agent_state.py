"""Taking a team's agents apart into JSON and bytes, and putting them together again.

None, a bool, a whole number, a float or a text stands for itself. Anything else is a list that
starts with its kind. Containers, arrays and objects are numbered as they are met, and ["same", n]
stands for one that was met before, so that what was one object stays one.
"""

import enum
import hashlib
import math
import random
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from types import MemberDescriptorType, SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from lqrnet.blocks import Blocks
from lqrnet.envs.agents.agent import Agent
from lqrnet.envs.agents.packets import Inbox
from lqrnet.files.binary import sound_sparse
from lqrnet.learners.user_code.helper_classes import helper_classes


def _by_name(*classes: type) -> dict[str, Any]:
    return {cls.__name__: cls for cls in classes}


_MAPPINGS = _by_name(dict, OrderedDict, Counter, defaultdict)
_FROZEN = _by_name(tuple, frozenset)
_SPANS = _by_name(slice, range)
#: What a defaultdict may make, and the types that an attribute such as `self.dtype` may be.
_TYPES = _by_name(list, dict, set, int, float, bool, *set(np.sctypeDict.values()) - {np.bool_})
_BIT_GENERATORS = _by_name(
    np.random.PCG64, np.random.PCG64DXSM, np.random.MT19937, np.random.Philox, np.random.SFC64
)
_SPARSE = _by_name(sparse.csr_array, sparse.csc_array, sparse.csr_matrix, sparse.csc_matrix)
_PLAIN_DTYPES = "biufcSU"


class Unstorable(ValueError):
    """`path` grows, from the inside out, to the expression that names the attribute."""

    def __init__(self, what: str) -> None:
        super().__init__(what)
        self.path = ""


class Packer:
    """Packs teams of one class. Equal arrays take room in `data` only once."""

    def __init__(self, agent: type[Agent]) -> None:
        self.data = bytearray()
        self._agent = agent
        self._names = {cls: name for name, cls in helper_classes(agent).items()}
        self._offsets: dict[bytes, int] = {}
        self._met: dict[int, tuple[int, object]] = {}

    def team(self, agents: Sequence[Agent]) -> list[object]:
        self._met, packed = {}, []
        for number, agent in enumerate(agents):
            try:
                packed.append(self._pack(agent))
            except Unstorable as error:
                raise ValueError(
                    f"cannot save agent_{number}: `self{error.path}` is {error}, and files hold no "
                    f"code. Keep numbers, arrays, containers and objects of your own plain "
                    f"classes, or leave it out with __getstate__ and remake it in __setstate__, "
                    f"both on the agent itself"
                ) from None
        return packed

    def _pack(self, value: Any) -> object:
        cls = type(value)
        if value is None or cls in (bool, int, float, str):
            return value
        if cls is np.float64:  # the commonest by far
            return ["float64", float(value)]
        if id(value) in self._met:
            return ["same", self._met[id(value)][0]]
        if (constant := self._constant(value)) is not None:
            return constant
        self._met[id(value)] = len(self._met), value
        return self._container(value) or self._numeric(value) or self._instance(value)

    def _constant(self, value: Any) -> list[object] | None:
        cls = type(value)
        if isinstance(value, np.generic):
            return ["scalar", *self._array(np.asarray(value))]
        if cls is complex:
            return ["complex", value.real, value.imag]
        if cls is bytes:
            return ["bytes", value.hex()]
        if cls in _SPANS.values():
            return [cls.__name__, *self._items([value.start, value.stop, value.step])]
        if isinstance(value, np.dtype) and value.kind in _PLAIN_DTYPES:
            return ["dtype", value.str]
        if isinstance(value, type) and value in _TYPES.values():
            return ["type", value.__name__]
        if isinstance(value, enum.Enum) and cls in self._names and value.name in cls.__members__:
            return ["enum", self._names[cls], value.name]
        return None

    def _container(self, value: Any) -> list[object] | None:
        cls = type(value)
        if cls in (list, set, tuple, frozenset):
            return [cls.__name__, self._items(value)]
        if cls is deque:
            return ["deque", self._items(value), value.maxlen]
        if cls in _MAPPINGS.values():
            factory = value.default_factory if cls is defaultdict else None
            return [cls.__name__, self._pairs(value), self._at(".default_factory", factory)]
        if cls is Inbox:
            return ["Inbox", self._pairs(value), self._attributes(value)]
        if isinstance(value, tuple) and cls in self._names and not getattr(value, "__dict__", None):
            return ["namedtuple", self._items(value), self._names[cls]]
        return None

    def _numeric(self, value: Any) -> list[object] | None:
        cls = type(value)
        if cls is np.ndarray:
            return ["array", *self._array(value)]
        if cls in _SPARSE.values():
            parts = self._items([value.data, value.indices, value.indptr])
            return ["sparse", cls.__name__, [int(side) for side in value.shape], parts]
        if cls is Blocks:
            return ["Blocks", value.sizes.tolist(), value.owner.tolist()]
        if cls is np.random.Generator and type(value.bit_generator) in _BIT_GENERATORS.values():
            seeds = value.bit_generator.seed_seq  # which `spawn` draws on
            seeding: object = seeds.state if isinstance(seeds, np.random.SeedSequence) else {}
            return ["Generator", *self._items([value.bit_generator.state, seeding])]
        if cls is np.random.RandomState:
            return ["RandomState", self._pack(value.get_state(legacy=False))]
        if cls is random.Random:
            return ["Random", self._pack(value.getstate())]
        return None

    def _instance(self, value: Any) -> list[object]:
        cls = type(value)
        if cls is self._agent and hasattr(cls, "__setstate__"):
            return ["own state", self._at(".__getstate__()", value.__getstate__())]
        if cls in self._names:
            with suppress(
                TypeError
            ):  # it keeps more than its attributes, as a list's subclass does
                _blank(cls)
                return ["object", self._names[cls], self._attributes(value)]
        if callable(value) and hasattr(value, "__name__"):
            raise Unstorable(f"the {'class' if cls is type else 'function'} {value.__name__}")
        raise Unstorable(f"a {cls.__qualname__}, which could not be rebuilt")

    def _array(self, array: np.ndarray) -> list[object]:
        if array.dtype.kind not in _PLAIN_DTYPES:
            raise Unstorable(f"an array of dtype {array.dtype}")
        # The order in memory decides the order of sums, and so their last bits.
        axes = np.argsort([-abs(stride) for stride in array.strides], kind="stable").tolist()
        content = array.transpose(axes).tobytes()
        digest = hashlib.sha256(content).digest()
        if digest not in self._offsets:
            self._offsets[digest] = len(self.data)
            self.data += content
        return [array.dtype.str, list(array.shape), axes, self._offsets[digest]]

    def _items(self, items: Iterable[object]) -> list[object]:
        return [self._at(k, item) for k, item in enumerate(items)]

    def _pairs(self, mapping: dict[object, object]) -> list[object]:
        return [[self._at(".keys()", k), self._at(f"[{k!r}]", v)] for k, v in mapping.items()]

    def _attributes(self, value: object) -> dict[str, object]:
        held = dict(getattr(value, "__dict__", {}))
        for name, slot in _slots(type(value)):
            with suppress(AttributeError):  # it was never set
                held[name] = slot.__get__(value)
        return {name: self._at(f".{name}", item) for name, item in held.items()}

    def _at(self, place: str | int, value: object) -> object:
        try:
            return self._pack(value)
        except Unstorable as error:
            error.path = (place if isinstance(place, str) else f"[{place}]") + error.path
            raise


class MissingClass(Exception):
    """A file's agents hold an object of a class that the given agent's code does not have."""


class Unpacker:
    """Undoes a `Packer`. Of the user's code, only the agent's own `__setstate__` is run."""

    def __init__(self, agent: type[Agent], data: bytes) -> None:
        self._agent, self._data, self._classes = agent, data, helper_classes(agent)
        self._met: dict[int, object] = {}
        self._count = 0

    def team(self, packed: list[object]) -> list[Agent]:
        self._met, self._count = {}, 0
        agents = self._items(packed)
        if not agents or any(type(agent) is not self._agent for agent in agents):
            raise ValueError("a checkpoint holds something else than agents")
        return agents

    def _unpack(self, packed: Any) -> Any:
        match packed:
            case None | bool() | int() | float() | str():
                return packed
            case ["float64", value]:
                return np.float64(value)
            case ["same", number]:
                return self._met[number]
            case ["scalar", *layout]:
                return self._array(*layout)[()]
            case ["complex", real, imaginary]:
                return complex(real, imaginary)
            case ["bytes", digits]:
                return bytes.fromhex(digits)
            case ["slice" | "range" as kind, *ends]:
                return _SPANS[kind](*self._items(ends))
            case ["dtype", name]:
                return _plain_dtype(name)
            case ["type", name]:
                return _TYPES[name]
            case ["enum", name, member]:
                return vars(self._class(name, enum.Enum))["_member_map_"][member]
        number, self._count = self._count, self._count + 1
        made = self._filled(packed, number)
        self._met[number] = self._whole(packed) if made is None else made
        return self._met[number]

    def _filled(self, packed: Any, number: int) -> Any:
        """Make what can be filled afterwards, and so may hold itself. Otherwise return None."""
        made: Any = None
        match packed:
            case ["list", items]:
                self._met[number] = made = []
                made += self._items(items)
            case ["set", items]:
                self._met[number] = made = set()
                made.update(self._items(items))
            case ["deque", items, longest]:
                self._met[number] = made = deque(maxlen=longest)
                made += self._items(items)
            case [kind, pairs, more] if kind in (*_MAPPINGS, "Inbox"):
                self._met[number] = made = _MAPPINGS.get(kind, Inbox)()
                for key, item in map(self._items, pairs):
                    made[key] = item
                if kind == "Inbox":
                    self._set_attributes(made, more)
                elif kind == "defaultdict":
                    made.default_factory = self._unpack(more)
            case ["object", name, attributes]:
                self._met[number] = made = _blank(self._class(name))
                self._set_attributes(made, attributes)
            case ["own state", state]:
                self._met[number] = made = _blank(self._agent)
                if not hasattr(made, "__setstate__"):
                    raise MissingClass("a method __setstate__")
                made.__setstate__(self._unpack(state))
        return made

    def _whole(self, packed: Any) -> Any:
        made: Any
        match packed:
            case ["tuple" | "frozenset" as kind, items]:
                return _FROZEN[kind](self._items(items))
            case ["namedtuple", items, name]:
                return tuple.__new__(self._class(name, tuple), self._items(items))
            case ["array", *layout]:
                return self._array(*layout)
            case ["sparse", name, shape, parts]:
                made = _SPARSE[name](tuple(self._items(parts)), shape=tuple(shape))
                sound_sparse(made.copy())
            case ["Blocks", sizes, owner]:
                if sum(sizes) != len(owner):
                    raise ValueError("the owners do not agree with the agents' sizes")
                return Blocks(sizes, owner)
            case ["Generator", *parts]:
                state, seeding = self._items(parts)
                bits = _BIT_GENERATORS[state["bit_generator"]](np.random.SeedSequence(**seeding))
                bits.state = state
                return np.random.Generator(bits)
            case ["RandomState", packed_state]:
                state = self._unpack(packed_state)
                made = np.random.RandomState(_BIT_GENERATORS[state["bit_generator"]]())
                made.set_state(state)
            case ["Random", state]:
                made = random.Random()
                made.setstate(self._unpack(state))
            case _:
                raise ValueError(f"an agent holds {packed!r:.40}, which is of no known kind")
        return made

    def _items(self, items: Iterable[object]) -> list[Any]:
        return [self._unpack(item) for item in items]

    def _class(self, name: str, base: type = object) -> Any:
        if name not in self._classes or not issubclass(self._classes[name], base):
            raise MissingClass(f"a class {name!r:.60}")
        return self._classes[name]

    def _set_attributes(self, made: object, attributes: dict[str, object]) -> None:
        """Go past any `__setattr__` and properties."""
        slots = dict(_slots(type(made)))
        for name, packed in attributes.items():
            if name in slots:
                slots[name].__set__(made, self._unpack(packed))
            else:
                vars(made)[name] = self._unpack(packed)

    def _array(self, name: str, shape: list[int], axes: list[int], offset: int) -> np.ndarray:
        dtype = _plain_dtype(name)
        flat = np.frombuffer(self._data, dtype, math.prod(shape), offset)
        return flat.reshape([shape[k] for k in axes]).transpose(np.argsort(axes)).copy("K")


def _plain_dtype(name: str) -> np.dtype[np.generic]:
    dtype = np.dtype(name)
    if dtype.kind not in _PLAIN_DTYPES:
        raise ValueError(f"an agent's array has the dtype {dtype}")
    return dtype


def _blank(cls: type) -> Any:
    return SimpleNamespace() if cls is SimpleNamespace else object.__new__(cls)


def _slots(cls: type) -> Iterator[tuple[str, MemberDescriptorType]]:
    for base in cls.__mro__:
        if "__slots__" in vars(base):
            members = vars(base).items()
            yield from ((k, v) for k, v in members if isinstance(v, MemberDescriptorType))
