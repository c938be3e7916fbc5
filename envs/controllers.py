"""Controllers: policies that know their view. Gains follow the convention u = -K x."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from lqrnet.blocks import Blocks
from lqrnet.envs.layers import own_layer
from lqrnet.envs.loop import Actor
from lqrnet.envs.parallel import base_env
from lqrnet.envs.senses import Layout, agent_names
from lqrnet.envs.settings import Settings
from lqrnet.envs.state_space import realised
from lqrnet.envs.viewed import ViewWrapper
from lqrnet.envs.views.spec import ESTIMATE_VIEWS, ViewSpec
from lqrnet.envs.views.unspread import UNSPREAD_VIEWS, Unspread, UnspreadView
from lqrnet.envs.views.view import View, ViewRecipe
from lqrnet.exact.systems import System
from lqrnet.support.arrays import (
    MAX_DENSE_STATES,
    Floats,
    Matrix,
    as_gain,
    dense,
    gathering,
    is_sparse,
)
from lqrnet.support.checks import whole_number

#: Any map from {agent: observation} to {agent: action}. Wrappers decide what those are.
Policy: TypeAlias = Callable[[dict[str, Any]], Mapping[str, Any]]


class Controller(ABC):
    """A policy that names its view, and can act in a whole batch at once.

    `evaluate` adds the view. In a loop of your own, step `policy.wrap(env)`.

    Attributes:
        states: How the readings split among agents. Without sensors, they are the states.
        gain: K, or None if it is not linear, or has no gain on its readings.
        trained_on: The fingerprint of the network that it was trained on, where that is known.
        layout: Likewise, the sizes and links of the env.
        episodes_at_once: How many copies it can act in. None is as many as memory allows.
    """

    gain: Matrix | None = None
    trained_on: str | None = None
    layout: Layout | None = None
    episodes_at_once: ClassVar[int | None] = None

    def __init__(self, states: Blocks, inputs: Blocks, view: ViewRecipe, message_size: int) -> None:
        self.states, self.inputs, self.view, self.message_size = states, inputs, view, message_size

    @abstractmethod
    def act(self, observations: Floats) -> Floats:
        """Map (copies, agents, features) to the inputs (copies, agents, widest input)."""

    @abstractmethod
    def fits(self, view: ViewRecipe, layout: Layout) -> bool:
        """Say whether that view, on those links, lays out observations as it expects."""

    @abstractmethod
    def reads(self, features: int) -> bool:
        """Say whether its view could have made observations of this length."""

    def note_env(self, settings: Settings) -> None:
        """Remember what it was made for."""
        self.trained_on, self.layout = settings.network.fingerprint, settings.layout

    def actor(self, view: View) -> Actor:
        """Return what acts in a batch of episodes that are about to start behind `view`."""
        return self.act

    def view_on(self, env: ParallelEnv) -> ViewRecipe:
        """Return the view behind which it would act on `env`, or raise an error if it cannot."""
        base, layer = base_env(env), own_layer(env)
        net = base.network
        _require_same_split(
            "output" if base.settings.has_sensors else "state", self.states, net.outputs
        )
        _require_same_split("input", self.inputs, net.inputs)
        if layer is base and env is not base:
            raise ValueError(
                f"the policy needs its view inside {type(env).__name__}: put that wrapper around "
                f"policy.wrap(env)"
            )
        view = self.view if layer is base else layer.agent_view.recipe
        if not self.fits(view, base.settings.layout):
            raise ValueError(f"the policy {self.misfit(view, base.settings.layout)}")
        return view

    def misfit(self, view: ViewRecipe, layout: Layout) -> str:
        """Name the difference where `fits` says no, as the rest of "the policy ..."."""
        if view != self.view:
            return f"needs {self.view}, but env has {view}"
        return f"was trained on other links, where {view} lays out observations otherwise"

    def wrap(self, env: ParallelEnv) -> ViewWrapper:
        """Return `env` behind this policy's view."""
        return ViewWrapper(env, self.view)

    def __call__(self, observations: Mapping[str, ArrayLike]) -> dict[str, Floats]:
        agents = agent_names(len(self.states))
        rows = [np.asarray(observations.get(agent), dtype=float) for agent in agents]
        for agent, shape in zip(agents, map(np.shape, rows), strict=True):
            if len(shape) != 1 or shape != rows[0].shape or not self.reads(shape[0]):
                raise ValueError(
                    f"the observation of {agent} has shape {shape}, so it is not from this "
                    f"policy's view, {self.view}: step policy.wrap(env), or use lqrnet.evaluate"
                )
        inputs = self.act(np.array([rows]))[0]
        silence = np.zeros(self.message_size)
        return {
            agent: np.concatenate([inputs[i, : self.inputs.sizes[i]], silence])
            for i, agent in enumerate(agents)
        }


class Wiring(NamedTuple):
    """All of a linear controller but its arrays."""

    states: Blocks
    inputs: Blocks
    view: ViewSpec
    message_size: int


class LinearController(Controller):
    """One that is linear in what it hears and is made of arrays, so it can be stored."""

    #: Names the class in result files.
    tag: ClassVar[str]

    @property
    def spec(self) -> ViewSpec:
        """Its view, as far as that is the same for all controllers of its kind."""
        assert isinstance(self.view, ViewSpec)
        return self.view

    @abstractmethod
    def stored(self) -> dict[str, np.ndarray]:
        """Return the arrays that a result file needs, besides the wiring."""

    @classmethod
    @abstractmethod
    def restored(cls, arrays: Mapping[str, np.ndarray], wiring: Wiring) -> Self:
        """Undo `stored`. Arrays that do not fit raise a ValueError."""

    def state_space(self, env: ParallelEnv | None = None) -> System:
        """Return (A, B, C, D) of the team as one system: z⁺ = A z + B y and u = C z + D y.

        It takes all readings y to all inputs u, through the view and the links, which must have no
        loss, jitter or schedule. It leaves out any rounding under `link_bits`. The state z starts
        at zero.

        Args:
            env: Gives the links. Default: the env that the policy was trained or designed on.
        """
        view = self.view if env is None else Controller.view_on(self, env)
        layout = self.layout if env is None else base_env(env).settings.layout
        if layout is None:
            raise ValueError("this policy does not know its links: call state_space(env)")
        if not (layout.links.is_fixed or view.hops == math.inf):
            raise ValueError(
                "on links with jitter, loss or a schedule, the team is not one fixed system: call "
                "state_space(env) with an env that has none of them"
            )
        return self._system(view, layout)

    def _system(self, view: ViewRecipe, layout: Layout) -> System:
        assert isinstance(view, ViewSpec)  # a controller that fits another has its own way
        return realised(self.actor, view, layout)


class LinearPolicy(LinearController):
    """u_i = -K_i z_i, where z_i is agent i's estimate of the global state.

    Args:
        gain: Above 2,000 states, a sparse one stays sparse.
        states: A network's `state_dims`. If agents own states in another order, its `states`.
            Behind sensors, its `output_dims` or `outputs`, and z estimates all readings.
        inputs: Likewise, its `action_dims` or `inputs`.
        view: Where z comes from: a `ViewSpec`, or its kind.
    """

    tag = "linear"
    view: ViewSpec
    gain: Matrix

    def __init__(
        self,
        gain: ArrayLike | Matrix,
        states: Blocks | ArrayLike,
        inputs: Blocks | ArrayLike,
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
        gain = as_gain("gain", gain, (inputs.total, states.total))
        self.gain = gain if states.total > MAX_DENSE_STATES else dense(gain)

    def stored(self) -> dict[str, np.ndarray]:
        return {"gains": dense(self.gain)}

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray], wiring: Wiring) -> Self:
        return cls(arrays["gains"], *wiring)

    def fits(self, view: ViewRecipe, layout: Layout) -> bool:
        return isinstance(view, ViewSpec) and view.kind in ESTIMATE_VIEWS

    def reads(self, features: int) -> bool:
        return features >= self.states.total if self.message_size else features == self.states.total

    def view_on(self, env: ParallelEnv) -> ViewRecipe:
        view = super().view_on(env)
        if is_sparse(self.gain) and isinstance(view, ViewSpec) and view.kind in UNSPREAD_VIEWS:
            return Unspread(view)
        return view

    def state_space(self, env: ParallelEnv | None = None) -> System:
        if env is not None or self.view.kind != "global":
            return super().state_space(env)
        m, p = self.gain.shape  # it needs no links
        return System(np.zeros((0, 0)), np.zeros((0, p)), np.zeros((m, 0)), -dense(self.gain))

    def actor(self, view: View) -> Actor:
        if not isinstance(view, UnspreadView):
            return self.act
        wired = view.wired(self.gain)
        return lambda seen: self.inputs.pad(-(wired @ seen.reshape(len(seen), -1).T).T)

    def act(self, observations: Floats) -> Floats:
        if is_sparse(self.gain):
            entries = self.gain.tocoo()
            terms = entries.data * observations[:, self.inputs.owner[entries.row], entries.col]
            return self.inputs.pad(-(gathering(entries.row, self.inputs.total) @ terms.T).T)
        estimates = observations[:, self.inputs.owner, : self.states.total]
        return self.inputs.pad(-np.einsum("mn,emn->em", self.gain, estimates))


def _require_same_split(entry: str, ours: Blocks, theirs: Blocks) -> None:
    if (len(ours), ours.total) != (len(theirs), theirs.total):
        raise ValueError(
            f"the policy is for {len(ours):,} agents with {ours.total:,} {entry}s, but env has "
            f"{len(theirs):,} agents with {theirs.total:,}"
        )
    if not ours.matches(theirs):
        k = int(np.argmax(ours.owner != theirs.owner))
        raise ValueError(
            f"the policy has {entry} {k} belong to agent_{ours.owner[k]}, but in env it belongs "
            f"to agent_{theirs.owner[k]}"
        )


def _as_blocks(name: str, split: Blocks | ArrayLike) -> Blocks:
    if isinstance(split, Blocks):
        return split
    if np.ndim(split) != 1 or not np.size(split):
        raise ValueError(f"{name} must list each agent's size, got {split!r:.60}")
    sizes = np.asarray(split, object)
    return Blocks([whole_number(f"each size in {name}", size) for size in sizes])
