"""The view in which each agent sends its readings and a message, made by a fixed linear rule."""

from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box

from lqrnet.blocks import Blocks
from lqrnet.envs.senses import Senses, observation_buffer
from lqrnet.envs.views.estimates import Heard, fill
from lqrnet.envs.views.view import View, ViewRecipe
from lqrnet.exact.message_law import packet_format
from lqrnet.exact.message_loop import owners
from lqrnet.links.channel import LossStream, open_port, transmit, withdraw
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.compiled import Bound


@dataclass(frozen=True, eq=False)
class Messaging(ViewRecipe):
    """m⁺ = -rule [y; m], where each row reads what its agent holds.

    Attributes:
        size: The numbers in a message.
        units: Readings are sent as multiples of these.
    """

    size: int
    rule: Floats
    units: Floats

    def build(self, senses: Senses) -> "MessageView":
        return MessageView(senses, self)

    def _content(self) -> tuple[int, bytes, bytes]:
        return self.size, self.rule.tobytes(), self.units.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Messaging) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    def __repr__(self) -> str:
        return f"the exchange of a controller's own messages (messages={self.size})"


class MessageView(View):
    """An observation is [y; m] of all agents, with zeros for those that the agent does not hear.

    Its packets replace the env's own, meet the same losses, and get all of a link's bits.
    """

    def __init__(self, senses: Senses, recipe: Messaging) -> None:
        super().__init__(senses)
        layout, channel, copies = senses.layout, senses.channel, len(senses.everyone)
        outputs, everyone = layout.outputs, senses.everyone
        self._split = split = Blocks(outputs.sizes + recipe.size, owners(outputs, recipe.size))
        self._rule, self._said = recipe.rule, slice(outputs.total, None)
        self._units = np.concatenate([recipe.units, np.ones(len(recipe.rule))])
        self.observations = observation_buffer(copies, layout.agents, split.total)
        self.sizes = np.full(layout.agents, split.total)

        form = packet_format(layout.links, outputs, recipe.size, channel.float_bits)
        port = open_port(channel, split.sizes, LossStream.EXCHANGE, form)
        self.ports = [port]
        #: In `units`: each agent's own entries, and what each holds of all.
        self._own, self._held = np.zeros((copies, split.total)), np.zeros(self.observations.shape)
        self._withdraw = Bound(withdraw, senses.exchange, free=(everyone,))
        self._transmit = Bound(transmit, port, 0, free=(everyone,))
        self._fill = Bound(fill, Heard.of(self._own, port, split), self._held, free=(everyone,))

    def update(self, copies: Ints) -> None:
        split, said, packets = self._split, self._said, self.ports[0].packets
        rows = copies[:, None]
        messages = -np.vecdot(self._rule, self.observations[rows, split.owner[said]])
        messages[self.senses.channel.step[copies] == 0] = 0
        own = np.hstack([self.senses.readings[copies], messages]) / self._units
        packets[rows, split.owner, split.place] = own
        self._withdraw(copies)
        self._transmit(copies)
        # An agent remembers its message as it was sent, which may have been rounded.
        own[:, said] = packets[rows, split.owner[said], split.place[said]]
        self._own[copies] = own
        self._fill(copies)
        self.observations[copies] = self._held[copies] * self._units

    def rounds_harmlessly(self, sizes: Floats) -> bool:
        return super().rounds_harmlessly(sizes / self._units[: len(sizes)])

    def space(self, agent: int) -> Box:
        limits = np.full(self._split.total, np.inf)
        return self.layout.box(-limits, limits)
