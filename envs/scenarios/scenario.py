"""A network together with the defaults under which it makes a sound benchmark."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from lqrnet.files.link_defaults import stored_link_defaults
from lqrnet.files.loading import load_with_defaults
from lqrnet.files.network_formats import LINK_KEYS, SCENARIO_KEYS, write_parts
from lqrnet.files.request import Request
from lqrnet.graphs import GraphLike
from lqrnet.links.options import PerLink
from lqrnet.network import Network
from lqrnet.support import audit
from lqrnet.support.arrays import Ints, Matrix
from lqrnet.support.checks import BadValue, whole_number
from lqrnet.support.memory import usable_memory

#: The most that a scenario and its env take while they are built, measured on `platoon`.
_BYTES_PER_AGENT = 2000


@dataclass(frozen=True, eq=False)
class Scenario:
    """A network and its default env options. A bare `Network` gets the wide limits given here.

    `initial_gain` is a published stabilising start, inputs × outputs, for learners that need one.
    The fields from `link_delay` on take what the options of `make_lqr_network` take.
    """

    network: Network
    max_cycles: int = 100
    noise_std: ArrayLike = 0.1
    init_std: ArrayLike = 1.0
    action_limit: ArrayLike = 1e3
    state_limit: ArrayLike = 1e4
    initial_gain: Matrix | None = None
    sensor_std: ArrayLike = 0.0
    link_delay: "PerLink | None" = None
    link_loss: "PerLink | None" = None
    link_jitter: int | None = None
    link_burst: float | None = None
    one_way: "GraphLike | None" = None
    link_bits: float | None = None

    @classmethod
    @audit.unwatched()
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        dt: float | None = None,
        keys: Mapping[str, str | None] | None = None,
        n_agents: int | None = None,
        continuous: bool | None = None,
        outputs: bool = False,
    ) -> Self:
        """Read a file as `load_network` does, and keep the defaults that it sets."""
        request = Request.checked(path, dt, keys, n_agents, continuous, outputs)
        network, defaults = load_with_defaults(request)
        return cls(network, **defaults)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the network and its defaults to one .toml, .json, .npz or .mat file."""
        parts = self.network.parts() | self.network.physical_parts()
        write_parts(path, parts | stored_defaults(self))


def defaults_of(scenario: Scenario) -> dict[str, object]:
    """Return the defaults that are not the links', under the keys that files have for them."""
    return {key: vars(scenario)[key] for key in SCENARIO_KEYS}


def link_defaults_of(scenario: Scenario) -> dict[str, object]:
    """Return the options of the links that the scenario sets."""
    return {key: value for key in LINK_KEYS if (value := vars(scenario)[key]) is not None}


def stored_defaults(scenario: Scenario) -> dict[str, object]:
    """Leave out what is not set, so that a scenario without sensors is stored as it always was."""
    given = {key: value for key, value in defaults_of(scenario).items() if value is not None}
    if np.array_equal(scenario.sensor_std, 0):
        del given["sensor_std"]
    return given | stored_link_defaults(scenario.network, link_defaults_of(scenario))


def agent_count(n_agents: int, low: int = 1) -> int:
    count, memory = whole_number("n_agents", n_agents, low, high=10_000_000), usable_memory()
    if count * _BYTES_PER_AGENT > memory:
        raise BadValue.of(
            "n_agents",
            f"must be at most {int(memory // _BYTES_PER_AGENT):,}, the limit for the "
            f"{memory / 2**30:.1f} GiB of memory that this process may use; got {count:,}",
        )
    return count


def chain_links(count: int) -> Ints:
    return np.column_stack([np.arange(count - 1), np.arange(1, count)])


def ring_links(count: int) -> Ints:
    return np.vstack([chain_links(count), [(count - 1, 0)]])


def floor_links(count: int) -> Ints:
    """Link agents laid out row by row on a floor that is as square as their number allows."""
    width = math.ceil(math.sqrt(count))
    along = chain_links(count)
    across = np.column_stack([np.arange(count - width), np.arange(width, count)])
    return np.vstack([along[along[:, 1] % width > 0], across])
