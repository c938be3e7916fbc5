"""Remembering the state of Python objects, and putting it back in place.

A copy would not do: it misses what a function keeps in closures and globals, and many trained
models cannot be copied.
"""

import copy
import operator
import random
import sys
import zlib
from collections.abc import Iterable, Iterator, Sequence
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
        self, roots: Sequence[object], skip: Sequence[object] = (), largest: float = 2**24
    ) -> None:
        reach, room = Reach(skip), _ROOM
        reach.add(roots)
        self._anew, self._complete = partial(Snapshot, roots, skip, largest), reach.complete
        self._chance = [Kept(part, part.read()) for part in reach.generators]
        self.memory = [Kept(part, part.read()) for part in reach.parts]
        for array in sorted(reach.arrays, key=lambda array: array.nbytes):
            room -= array.nbytes if array.nbytes > largest else 0
            self.memory.append(_copied(array) if room >= 0 else _summed(array))

    def changes(self) -> list[Kept]:
        """Return all that has changed, besides the random generators."""
        return [kept for kept in self.memory if kept.has_changed()]

    def undoes(self, changes: Iterable[Kept]) -> bool:
        return self._complete and all(kept.part.write for kept in changes)

    def after(self, changes: Sequence[Kept]) -> "Snapshot | None":
        """Return a snapshot of the present, or None if more such changes could not be undone."""
        if not self.undoes(changes):
            return None
        now = self._anew() if changes else copy.copy(self)
        parts = {id(kept.part.owner): kept.part for kept in (*self._chance, *now._chance)}
        now._chance = [Kept(part, part.read()) for part in parts.values()]
        # What is new, such as a file that was opened, has been written to.
        old = {id(kept.part.owner) for kept in self.memory}
        return now if now.undoes(k for k in now.memory if id(k.part.owner) not in old) else None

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

    def draws(self) -> list[str]:
        """Return the present state of the random generators."""
        return [spelled(kept.part.read()) for kept in self._chance]


def holds(roots: Iterable[object], changes: Iterable[Kept], skip: Iterable[object] = ()) -> bool:
    """Say whether any of the changes is within reach of the roots."""
    reach = Reach(skip)
    reach.add(roots)
    return any(id(kept.part.owner) in reach.objects for kept in changes)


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
