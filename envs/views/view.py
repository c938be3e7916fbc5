"""What agents observe: the simulator's own exchange, or a protocol on top of it."""

from collections.abc import Callable
from typing import Any

from gymnasium.spaces import Box

from lqrnet.envs.simulator import Simulator
from lqrnet.support.arrays import Floats, Ints


class View:
    """The plain view: an agent's own state, and its neighbours' states and messages.

    Subclasses run their rounds on the channel in `update`, and keep their own `observations`.
    """

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self.observations: Floats = simulator.observations
        self.sizes: Ints = simulator.observation_sizes

    @property
    def bits(self) -> Ints:
        """What each copy has sent since it was seeded. A float has the size that agents observe."""
        return self.simulator.channel.traffic * 8 * self.simulator.settings.dtype.itemsize

    def used_links(self, turn: int) -> Any:
        """Say on which links the first copy has just tried to send, in that round of the view."""
        return True

    def update(self, copies: Ints) -> None:
        """Follow the step or the start that the simulator just made in `copies`."""

    def space(self, agent: int) -> Box:
        return self.simulator.observation_space(agent)

    def collect(self) -> Any:
        """Return what the view delivers to learners besides observations."""
        return None


ViewFactory = Callable[[Simulator], View]
