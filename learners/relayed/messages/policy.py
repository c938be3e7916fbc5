"""The controller whose agents send their readings and a message of a few numbers."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from lqrnet.envs.controllers import LinearController, Wiring
from lqrnet.envs.senses import Layout
from lqrnet.envs.views.messages import Messaging
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.envs.views.view import ViewRecipe
from lqrnet.exact.message_law import MessageLaw
from lqrnet.exact.message_loop import Hearing, mean_waits
from lqrnet.exact.systems import System
from lqrnet.support.arrays import Floats, finite_array

#: Besides the messages, its agents hear what they would behind this view.
NEIGHBOURS = ViewSpec("zero-fill")


class MessagePolicy(LinearController):
    """[u; m⁺] = -L [y; m], where m has each agent's message in turn.

    An agent's rows read its own readings and message, and the last that it heard of its neighbours.
    The rows for the messages are part of its view, so the policy itself remembers nothing.

    Attributes:
        messages: The numbers in each agent's message.
    """

    tag = "messages"

    def __init__(self, law: MessageLaw, wiring: Wiring) -> None:
        states, inputs, _, message_size = wiring
        self.law, self.messages = law, (len(law.gains) - inputs.total) // len(inputs)
        view = Messaging(self.messages, law.gains[inputs.total :], law.units)
        super().__init__(states, inputs, view, message_size)

    @property
    def spec(self) -> ViewSpec:
        return NEIGHBOURS

    def act(self, observations: Floats) -> Floats:
        held = observations[:, self.inputs.owner]
        return self.inputs.pad(-np.vecdot(self.law.gains[: self.inputs.total], held))

    def fits(self, view: ViewRecipe, layout: Layout) -> bool:
        return view == self.view

    def reads(self, features: int) -> bool:
        return features == self.law.gains.shape[1]

    def _system(self, view: ViewRecipe, layout: Layout) -> System:
        links = layout.links
        hearing = Hearing(links, self.states, self.inputs, self.messages, mean_waits(links))
        return hearing.system(self.law.gains)

    def stored(self) -> dict[str, np.ndarray]:
        return self.law._asdict()

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray], wiring: Wiring) -> Self:
        p, m, agents = wiring.states.total, wiring.inputs.total, len(wiring.inputs)
        said = max(len(arrays["gains"]) - m, 0) // agents * agents
        gains = finite_array("gains", arrays["gains"], (m + said, p + said))
        if not (units := finite_array("units", arrays["units"], (p,))).all():
            raise ValueError("units must not be zero")
        return cls(MessageLaw(gains, units), wiring)
