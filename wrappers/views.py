"""The public wrappers, each of which puts an env behind one view."""

from pettingzoo import ParallelEnv

from lqrnet.envs.viewed import ViewWrapper
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.support.checks import warn


class GlobalState(ViewWrapper):
    """Every agent observes the global state, as from a coordinator whose traffic is not counted."""

    def __init__(self, env: ParallelEnv) -> None:
        super().__init__(env, ViewSpec("global"))


class ZeroFill(ViewWrapper):
    """Every agent observes the global state with zeros for all but itself and its neighbours."""

    def __init__(self, env: ParallelEnv) -> None:
        super().__init__(env, ViewSpec("zero-fill"))


class StateTracking(ViewWrapper):
    """Every agent observes its own estimate of the global state (Wang et al., 2020).

    After the env's exchange of states, agents exchange estimates `mixing_rounds` times. Each
    averages them with the weights W, and keeps the entries that it has just heard first hand. The
    weight of a packet that does not arrive goes to the agent's own estimate.

    The estimate of a state that stands still tends to that state, wherever news of it can arrive.
    Where one-way links keep it away, the estimate stays at zero, and a warning says so.
    """

    def __init__(self, env: ParallelEnv, mixing_rounds: int = 1) -> None:
        super().__init__(env, view := ViewSpec("tracking", mixing_rounds))
        if bias := view.bias(self.agent_view.view.layout.links):
            warn(bias)


class Relay(ViewWrapper):
    """Agents pass on time-stamped records of states, actions and costs, `hops` links a step.

    An observation is a flat row for each recent step, newest first:
    [states, the actions that led to them, per agent 1 if its record has arrived]. What has not
    arrived is zero. There are as many rows as records need steps to arrive.

    With a `radius`, a record travels that many links, and a row covers the agents within that
    distance in order of their numbers, padded to the largest such neighbourhood.
    """

    def __init__(self, env: ParallelEnv, hops: int = 2, radius: int | None = None) -> None:
        super().__init__(env, ViewSpec("relay", hops, radius))
