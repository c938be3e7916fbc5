"""Watching what a benchmark's entrant does with a plant.

A plant is known by its content, so copies, batches and rebuilt envs in this process all count,
while a model that the entrant fitted for itself does not.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


@dataclass
class Audit:
    fingerprint: str
    steps: int = 0
    read_plant: bool = False
    #: The plant was handed to a simulator whose steps cannot be seen from here.
    uncounted: bool = False


#: The audits under way. Hot paths test this list before they call anything.
active: list[Audit] = []


@contextmanager
def watching(*audits: Audit) -> Iterator[None]:
    """Run a block, or a decorated function, under these audits and no others."""
    earlier, active[:] = active[:], audits
    try:
        yield
    finally:
        active[:] = earlier


def unwatched() -> Any:
    """Exempt lqrnet's own use of a plant, such as building its simulator."""
    return watching()


def of(network: Any) -> list[Audit]:
    """Return the audits that watch this network."""
    return [audit for audit in active if audit.fingerprint == network.fingerprint]


def note_read(network: Any) -> None:
    for audit in of(network):
        audit.read_plant = True


def note_steps(network: Any, count: int) -> None:
    for audit in of(network):
        audit.steps += count
