"""The recipe by which an env or a batch gets a view."""

import math
from dataclasses import dataclass

from lqrnet.envs.simulator import Simulator
from lqrnet.envs.views.estimates import CostConsensusView, GlobalView, TrackingView, ZeroFillView
from lqrnet.envs.views.relay import RelayView
from lqrnet.envs.views.view import View
from lqrnet.support.checks import one_of, whole_number

ESTIMATE_VIEWS = ("global", "zero-fill", "tracking", "cost-consensus")
MAX_ROUNDS = 10_000


@dataclass(frozen=True)
class ViewSpec:
    """Which view a learner or a policy needs.

    Attributes:
        kind: "global", "zero-fill", "tracking", "cost-consensus" or "relay".
        rounds: The tracker's mixing rounds, or the relay's hops, per step.
        radius: How far the relay carries a record; None is everywhere.
    """

    kind: str
    rounds: int = 1
    radius: int | None = None

    def __post_init__(self) -> None:
        one_of("view", self.kind, (*ESTIMATE_VIEWS, "relay"))
        name = "hops" if self.kind == "relay" else "mixing_rounds"
        object.__setattr__(self, "rounds", whole_number(name, self.rounds, 1, MAX_ROUNDS))
        if self.radius is not None:
            object.__setattr__(self, "radius", whole_number("radius", self.radius, 1))

    @property
    def hops(self) -> float:
        """How many links news can cross in a step."""
        return {"global": math.inf, "tracking": 1 + self.rounds, "relay": self.rounds}.get(
            self.kind, 1
        )

    @property
    def lanes(self) -> list[tuple[int, int]]:
        """The channel's lane and turn for each round of a step whose packets agents act on."""
        if self.kind == "relay":
            return [(3, turn) for turn in range(self.rounds)]
        return [(0, 0), *((1, turn) for turn in range(self.rounds * (self.kind == "tracking")))]

    def __call__(self, simulator: Simulator) -> View:
        match self.kind:
            case "global":
                return GlobalView(simulator)
            case "zero-fill":
                return ZeroFillView(simulator)
            case "tracking":
                return TrackingView(simulator, self.rounds)
            case "cost-consensus":
                return CostConsensusView(simulator)
        return RelayView(simulator, self.rounds, self.radius)
