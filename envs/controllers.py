"""Policies that act behind a view. They use the convention u = -K x."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from pettingzoo import ParallelEnv

from lqrnet.blocks import Blocks
from lqrnet.envs.make import base_env, own_layer
from lqrnet.envs.simulator import agent_names
from lqrnet.envs.viewed import ViewWrapper
from lqrnet.envs.views.estimates import EstimateView
from lqrnet.envs.views.spec import ESTIMATE_VIEWS, ViewSpec
from lqrnet.envs.views.view import View
from lqrnet.support.arrays import Floats, Matrix, as_gain, dense
from lqrnet.support.checks import whole_number

Policy: TypeAlias = Callable[[Mapping[str, Any]], Mapping[str, Any]]


class ViewPolicy:
    """A map from {agent: observation} to {agent: action} behind a view.

    `evaluate` adds the view. In a loop of your own, step `policy.wrap(env)`.
    """

    gain: Matrix
    #: Names the class in result files.
    kind: ClassVar[str]
    is_linear: ClassVar[bool] = True
    #: None is as many as memory allows.
    episodes_at_once: ClassVar[int | None] = None
    #: The fingerprint of the network that it was trained on, where that is known.
    trained_on: str | None = None

    def __init__(self, states: Blocks, inputs: Blocks, view: ViewSpec, message_size: int) -> None:
        self.states, self.inputs, self.view, self.message_size = states, inputs, view, message_size

    def act(self, observations: Floats) -> Floats:
        """Map (copies, agents, features) to the inputs (copies, agents, widest input)."""
        raise NotImplementedError

    def fits(self, view: View) -> bool:
        """Say whether `view` lays out observations as this policy expects."""
        raise NotImplementedError

    def actor(self, view: View) -> Callable[[Floats], Floats]:
        """Return what acts in a batch of episodes that are about to start behind `view`."""
        if hasattr(self, "reset"):
            self.reset()
        return self.act

    def reads(self, features: int) -> bool:
        """Say whether the view could have made observations of this length."""
        raise NotImplementedError

    def stored(self) -> dict[str, Any]:
        """Return the arrays that a result file needs, besides the sizes and the view."""
        raise NotImplementedError

    @classmethod
    def restored(
        cls, arrays: Mapping[str, Any], states: Blocks, inputs: Blocks, view: ViewSpec, size: int
    ) -> Self:
        """Undo `stored` for messages of that `size`. Arrays that do not fit raise a ValueError."""
        raise NotImplementedError

    @property
    def is_built_in(self) -> bool:
        """Whether it is of our own classes, which give each agent only its own row."""
        return type(self).__module__.startswith("lqrnet.") and "act" not in vars(self)

    def view_on(self, env: ParallelEnv) -> ViewSpec:
        """Return the view behind which it would act on `env`, or raise an error if it cannot."""
        base, layer = base_env(env), own_layer(env)
        net = base.network
        if not (self.states.matches(net.states) and self.inputs.matches(net.inputs)):
            raise ValueError(
                f"the policy is for {len(self.states)} agents with {self.states.total} states and "
                f"{self.inputs.total} inputs, split otherwise than in env's {net}"
            )
        if layer is base and env is not base:
            raise ValueError(
                f"the policy needs its view inside {type(env).__name__}: put that wrapper around "
                f"policy.wrap(env)"
            )
        spec = self.view if layer is base else layer.view_spec
        if not self.fits(spec(base.simulator) if layer is base else layer._view.view):
            raise ValueError(
                f"the policy needs {self.view} on the graph it was trained on, not {spec}"
            )
        return spec

    def wrap(self, env: ParallelEnv) -> ViewWrapper:
        """Return `env` behind this policy's view."""
        return ViewWrapper(env, self.view)

    def __call__(self, observations: Mapping[str, Any]) -> dict[str, Floats]:
        agents = agent_names(len(self.states))
        rows = [np.asarray(observations.get(agent), dtype=float) for agent in agents]
        for agent, shape in zip(agents, map(np.shape, rows), strict=True):
            if len(shape) != 1 or shape != rows[0].shape or not self.reads(shape[0]):
                raise ValueError(
                    f"the observation of {agent} has shape {shape}, so it is not from this "
                    f"policy's {self.view.kind} view: step policy.wrap(env), or use lqrnet.evaluate"
                )
        inputs = self.act(np.array([rows]))[0]
        silence = np.zeros(self.message_size)
        return {
            agent: np.concatenate([inputs[i, : self.inputs.sizes[i]], silence])
            for i, agent in enumerate(agents)
        }


class LinearPolicy(ViewPolicy):
    """u_i = -K_i z_i, where z_i is agent i's estimate of the global state.

    Args:
        states: A network's `state_dims`. If agents own states in another order, its `states`.
        inputs: Likewise, its `action_dims` or `inputs`.
        view: Where z comes from: a `ViewSpec`, or its kind.
    """

    kind = "linear"

    def __init__(
        self,
        gain: Any,
        states: Any,
        inputs: Any,
        view: ViewSpec | str = "global",
        message_size: int = 0,
    ) -> None:
        states, inputs = _as_blocks("states", states), _as_blocks("inputs", inputs)
        if len(states) != len(inputs):
            raise ValueError(f"states lists {len(states)} agents, but inputs lists {len(inputs)}")
        view = view if isinstance(view, ViewSpec) else ViewSpec(view)
        if view.kind not in ESTIMATE_VIEWS:
            raise ValueError(f"a LinearPolicy needs one of the views {', '.join(ESTIMATE_VIEWS)}")
        super().__init__(states, inputs, view, message_size)
        self.gain = dense(as_gain("gain", gain, (inputs.total, states.total)))

    def stored(self) -> dict[str, Any]:
        return {"gains": self.gain}

    @classmethod
    def restored(
        cls, arrays: Mapping[str, Any], states: Blocks, inputs: Blocks, view: ViewSpec, size: int
    ) -> Self:
        return cls(arrays["gains"], states, inputs, view, size)

    def fits(self, view: View) -> bool:
        return isinstance(view, EstimateView)

    def reads(self, features: int) -> bool:
        return features >= self.states.total if self.message_size else features == self.states.total

    def act(self, observations: Floats) -> Floats:
        estimates = observations[:, self.inputs.owner, : self.states.total]
        return self.inputs.pad(-np.einsum("mn,emn->em", self.gain, estimates))


def _as_blocks(name: str, split: Any) -> Blocks:
    if isinstance(split, Blocks):
        return split
    if np.ndim(split) != 1 or not len(split):
        raise ValueError(f"{name} must list each agent's size, got {split!r:.60}")
    return Blocks([whole_number(f"each size in {name}", size) for size in split])
