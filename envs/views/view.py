"""What every view has, and the env's own view."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box

from lqrnet.envs.senses import Senses
from lqrnet.support.arrays import Bools, Floats, Ints


class View:
    """The plain view: an agent's own readings, and its neighbours' readings and messages.

    Subclasses run their rounds on the channel in `update`, and keep their own `observations`.

    Attributes:
        observations: (copies, agents, features). Agent i has the first `sizes[i]` of its row.
        ports: Those whose packets agents act on, in the order of their rounds.
    """

    def __init__(self, senses: Senses) -> None:
        self.senses, self.layout = senses, senses.layout
        self.observations: Floats = senses.heard
        self.sizes: Ints = senses.layout.observation_sizes
        self.ports = [senses.exchange]

    def update(self, copies: Ints) -> None:
        """Follow the step or the start that the simulator just made in `copies`."""

    def space(self, agent: int) -> Box:
        own = self.layout.output_limits[self.layout.outputs[agent]]
        low, high = self.layout.slot_bounds(agent)
        return self.layout.box(np.concatenate([-own, low]), np.concatenate([own, high]))

    def collect(self) -> object:
        """Return what the view delivers to learners besides observations."""
        return None

    def lost(self) -> Bools:
        """Return (rounds, links): which of the first copy's latest packets were lost."""
        return np.concatenate([port.lost for port in self.ports])


class ViewRecipe(ABC):
    """Names a view, and builds it for an env or a batch."""

    @property
    def hops(self) -> float:
        """How many links news can cross in a step."""
        return 1

    @abstractmethod
    def build(self, senses: Senses) -> View: ...


@dataclass(frozen=True)
class Plain(ViewRecipe):
    def build(self, senses: Senses) -> View:
        return View(senses)


PLAIN = Plain()
