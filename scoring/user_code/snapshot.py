"""Remembering the state of Python objects, and putting it back in place.

A copy would not do: it misses what a function keeps in closures and globals, and many trained
models cannot be copied.
"""

import operator
import random
import sys
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lqrnet.scoring.user_code.reach import Part, Reach, generator_part, spelled

#: Bytes for copies of arrays above `largest`. The rest, such as replay buffers, get a checksum.
_ROOM = 2**27
_PIECE = 2**16


class Kept(NamedTuple):
    """A part, and what it held at the time of a snapshot."""

    part: Part
    saved: Any

    def has_changed(self) -> bool:
        return not self.part.same(self.part.read(), self.saved)

    def restore(self) -> bool:
        """Put it back, if need be and if that can be done. Say whether it was."""
        if self.part.write is None or not self.has_changed():
            return False
        self.part.write(self.saved)
        return True


class Snapshot:
    """All that can be reached from `roots`, short of the objects in `skip`.

    Attributes:
        memory: All of it but the random generators.
    """

    def __init__(
        self, roots: Iterable[object], skip: Iterable[object] = (), largest: float = 2**24
    ) -> None:
        reach, room = Reach(skip), _ROOM
        reach.add(roots)
        self._complete = reach.complete
        self._chance = [Kept(part, part.read()) for part in reach.generators]
        self.memory = [Kept(part, part.read()) for part in reach.parts]
        for array in sorted(reach.arrays, key=lambda array: array.nbytes):
            room -= array.nbytes if array.nbytes > largest else 0
            self.memory.append(_copied(array) if room >= 0 else _summed(array))

    @property
    def complete(self) -> bool:
        """Whether `restore` can undo all that the objects have done, and may yet do."""
        beyond_repair = (kept for kept in self.memory if kept.part.write is None)
        return self._complete and not any(kept.has_changed() for kept in beyond_repair)

    @complete.setter
    def complete(self, value: bool) -> None:
        self._complete = value

    def add_global_generators(self) -> None:
        parts = [
            generator_part(random, random.getstate, random.setstate),
            generator_part(np.random, np.random.get_state, np.random.set_state),
        ]
        if torch := sys.modules.get("torch"):
            parts.append(generator_part(torch, torch.get_rng_state, torch.set_rng_state))
        self._chance += [Kept(part, part.read()) for part in parts]

    def restore(self) -> None:
        for kept in self.memory:
            kept.restore()
        self.restore_generators()

    def restore_generators(self) -> None:
        for kept in self._chance:
            kept.restore()

    def remembers(self) -> bool:
        """Say whether anything but a random generator has changed."""
        return any(kept.has_changed() for kept in self.memory)

    def draws(self) -> list[str]:
        """Return the present state of the random generators."""
        return [spelled(kept.part.read()) for kept in self._chance]


def _copied(array: np.ndarray) -> Kept:
    part = Part(array, lambda: array, partial(np.copyto, array), _same_bytes)
    return Kept(part, array.copy())


def _same_bytes(a: np.ndarray, b: np.ndarray) -> bool:
    if a.nbytes <= _PIECE or a.shape != b.shape:
        return a.tobytes() == b.tobytes()
    return all(map(operator.eq, _pieces(a), _pieces(b)))


def _pieces(array: np.ndarray) -> Iterator[bytes]:
    """Yield the bytes in pieces that fit the cache."""
    flat, size = array.reshape(-1), max(_PIECE // array.itemsize, 1)
    return (flat[start : start + size].tobytes() for start in range(0, len(flat), size))


def _summed(array: np.ndarray) -> Kept:
    def checksum() -> int:
        return hash(tuple(map(zlib.crc32, _pieces(array))))

    return Kept(Part(array, checksum, None), checksum())
