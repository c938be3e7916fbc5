"""Watching what a benchmark's entrant does with a plant.

A plant is known by its content, so copies, batches and rebuilt envs in this process all count,
while a model that the entrant fitted for itself does not.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Protocol


class Watched(Protocol):
    @property
    def fingerprint(self) -> str: ...


@dataclass
class Audit:
    fingerprint: str
    steps: int = 0
    read_plant: bool = False
    #: A team's agents learned through state that they share.
    shared_state: bool = False
    #: The fingerprints of the networks that were built after the plant had been sampled.
    models: set[str] = field(default_factory=set)

    @property
    def has_samples(self) -> bool:
        _settle()
        return self.steps > 0

    @property
    def may_have_missed_steps(self) -> bool:
        """Code that was compiled before the audit began tells it nothing."""
        return bool(settlers) and not self.steps


#: The audits under way. Hot paths test this list before they call anything.
active: list[Audit] = []
#: Each waits until a simulator that runs ahead of Python has told the audits of all its steps.
settlers: list[Callable[[], object]] = []


def _settle() -> None:
    for settle in settlers if active else ():
        settle()


@contextmanager
def _only(audits: list[Audit]) -> Iterator[None]:
    _settle()
    earlier, active[:] = active[:], audits
    try:
        yield
    finally:
        try:
            _settle()
        finally:
            active[:] = earlier


def watching(audit: Audit) -> AbstractContextManager[None]:
    """Run a block under one more audit."""
    return _only([*active, audit])


@contextmanager
def unwatched() -> Iterator[None]:
    """Exempt lqrnet's own use of a plant, such as building its simulator. It also decorates."""
    with _only([]):
        yield


def of(network: Watched) -> list[Audit]:
    """Return the audits that watch this network."""
    return [audit for audit in active if audit.fingerprint == network.fingerprint]


def note_read(network: Watched) -> None:
    for audit in of(network):
        audit.read_plant = True


def note_built(network: Watched) -> None:
    for audit in active:
        if audit.has_samples:
            audit.models.add(network.fingerprint)
