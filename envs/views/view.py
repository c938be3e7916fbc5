"""What every view has, and the env's own view."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box

from lqrnet.envs.senses import Senses
from lqrnet.links.channel import LossStream, Round, latest_rounds
from lqrnet.support.arrays import Floats, Ints


class View:
    """The plain view: an agent's own readings, and its neighbours' readings and messages.

    Subclasses run their rounds on the channel in `update`, and keep their own `observations`.

    Attributes:
        observations: (copies, agents, features). Agent i has the first `sizes[i]` of its row.
        ports: Those whose packets agents act on, in the order of their rounds.
        allowance: The bits that are left for further ports.
    """

    def __init__(self, senses: Senses) -> None:
        self.senses, self.layout = senses, senses.layout
        self.observations: Floats = senses.heard
        self.sizes: Ints = senses.layout.observation_sizes
        self.ports = [senses.exchange]
        self.allowance = senses.layout.after_exchange()[1]

    def update(self, copies: Ints) -> None:
        """Follow the step or the start that the simulator just made in `copies`."""

    def space(self, agent: int) -> Box:
        own = self.layout.output_limits[self.layout.outputs[agent]]
        low, high = self.layout.slot_bounds(agent)
        return self.layout.box(np.concatenate([-own, low]), np.concatenate([own, high]))

    def reserve_notices(self, floats: Ints) -> None:
        """Raise a ValueError if the links have no room for a learner's notices of these sizes."""

    def collect(self) -> object:
        """Return what the view delivers to learners besides observations."""
        return None

    def latest_rounds(self) -> list[Round]:
        """Return what the first copy sent in the latest step."""
        rounds = [one for port in self.ports for one in latest_rounds(port)]
        if (first := self.ports[0]).stream == LossStream.EXCHANGE:
            rounds[0] = rounds[0]._replace(packets=first.packets[0, first.channel.sender])
        return rounds

    def rounds_harmlessly(self, sizes: Floats) -> bool:
        """Say whether its numbers are long enough not to matter, for readings of these sizes."""
        return all(port.form.is_harmless(sizes) for port in self.ports)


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
