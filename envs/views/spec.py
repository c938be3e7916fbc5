"""The recipe by which an env or a batch gets a view."""

import math
from dataclasses import dataclass

from lqrnet.envs.senses import Senses
from lqrnet.envs.views.estimates import CostConsensusView, GlobalView, TrackingView, ZeroFillView
from lqrnet.envs.views.relay import RelayView
from lqrnet.envs.views.view import View, ViewRecipe
from lqrnet.links import Links
from lqrnet.support.checks import one_of, whole_number

ESTIMATE_VIEWS = ("global", "zero-fill", "tracking", "cost-consensus")
MAX_ROUNDS = 10_000


@dataclass(frozen=True)
class ViewSpec(ViewRecipe):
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
        others = {"global": math.inf, "tracking": 1 + self.rounds, "relay": self.rounds}
        return others.get(self.kind, 1)

    def bias(self, links: Links) -> str | None:
        """Say so if the directions of these links keep what agents mix from its true value."""
        if self.kind == "tracking" and not links.usable.is_two_way and (unheard := links.unheard()):
            return (
                f"State tracking is biased on these one-way links: {unheard}, whose estimate of "
                f"it stays at zero"
            )
        back = links.graph.ways_back()
        arriving = links.exists - links.losses
        if self.kind == "cost-consensus" and (arriving != arriving[back]).any():
            return (
                "The consensus on costs is biased, as some links deliver more in one direction "
                "than in the other: the agents' costs do not all count alike"
            )
        return None

    def build(self, senses: Senses) -> View:
        match self.kind:
            case "global":
                return GlobalView(senses)
            case "zero-fill":
                return ZeroFillView(senses)
            case "tracking":
                return TrackingView(senses, self.rounds)
            case "cost-consensus":
                return CostConsensusView(senses)
        return RelayView(senses, self.rounds, self.radius)
