"""The PettingZoo environment: a dict view of a batch of one."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from lqrnet.envs.settings import Settings
from lqrnet.envs.simulator import Simulator
from lqrnet.envs.views.view import PLAIN, View, ViewRecipe
from lqrnet.support.arrays import Floats
from lqrnet.support.checks import one_of, whole_number

Infos = dict[str, dict[str, Any]]
Step = tuple[dict[str, Floats], dict[str, float], dict[str, bool], dict[str, bool], Infos]


class AgentView:
    """A view's observations and spaces, keyed by agent."""

    def __init__(self, recipe: ViewRecipe, simulator: Simulator) -> None:
        self.recipe, self.numbers = recipe, simulator.numbers
        self.view = view = recipe.build(simulator.senses)
        self._dtype = view.layout.dtype
        self._sizes = None if np.ptp(view.sizes) == 0 else view.sizes.tolist()
        self._spaces: dict[str, Box] = {}

    def observations(self) -> dict[str, Floats]:
        rows: Iterable[Floats] = self.view.observations[0].astype(self._dtype)
        if self._sizes:
            rows = [row[:size] for row, size in zip(rows, self._sizes, strict=True)]
        return dict(zip(self.numbers, rows))  # noqa: B905 (strict costs an exception per call)

    def space(self, agent: str) -> Box:
        if agent not in self._spaces:  # made on demand, as a large network has little use for most
            self._spaces[agent] = self.view.space(self.numbers[agent])
        return self._spaces[agent]


def read_actions(actions: Mapping[str, ArrayLike], sizes: Mapping[str, int], out: Floats) -> None:
    """Copy {agent: action} into the rows of `out`, or raise an error that names the agent."""
    if type(actions) is not dict and not isinstance(actions, Mapping):
        raise ValueError(f"actions must be a dict keyed by agent, got {type(actions).__name__}")
    width, absent = out.shape[1], 0
    for i, (agent, size) in enumerate(sizes.items()):
        try:
            action = np.asarray(actions[agent])
        except KeyError:
            if not size:  # an agent with nothing to do need not act
                absent += 1
                continue
            raise ValueError(f"there is no action for {agent}") from None
        except ValueError:
            raise ValueError(f"the action of {agent} has rows of different lengths") from None
        if action.size != size or action.ndim > 1 or action.dtype.kind not in "fiu":
            raise ValueError(
                f"the action of {agent} must be real numbers of shape ({size},), "
                f"got {action.dtype} of shape {action.shape}"
            )
        if size == width:
            out[i] = action
        else:
            out[i, :size] = action
    if len(actions) + absent > len(sizes):
        stranger = next(agent for agent in actions if agent not in sizes)
        raise ValueError(f"there is an action for {stranger!r}, which is not an agent")


class SpaceDicts:
    """The dicts of spaces that libraries written for older PettingZoo still read."""

    @property
    def observation_spaces(self: ParallelEnv) -> dict[str, Box]:
        return {agent: self.observation_space(agent) for agent in self.possible_agents}

    @property
    def action_spaces(self: ParallelEnv) -> dict[str, Box]:
        return {agent: self.action_space(agent) for agent in self.possible_agents}


class LQRNetworkEnv(SpaceDicts, ParallelEnv):
    """Agents steer coupled linear systems, x⁺ = A x + B u + G w, and see only their neighbours.

    Readings: the agent's entries of y = C x + v, where v is normal with deviation `sensor_std`.
    By default C is I and v is 0, so they are the agent's own states.

    Observation: the agent's readings, then a slot per neighbour in order of agent number, then
    empty slots up to the largest degree. A slot is [readings, message, freshness], with readings
    padded to the widest agent's. It holds the last packet that arrived. Freshness is
    1 / (1 + age in steps), and 0 if nothing has arrived in this episode.

    Action: the agent's inputs, clipped to ±`action_limit`, then `message_size` entries clipped to
    the largest bound of a state or a reading. The message travels with the agent's next readings.

    Reward: minus the stage cost of the state before the step and the applied action. It is the
    agent's own part for `reward="local"`, and the sum over agents for `reward="team"`.

    Start: each state is normal with mean `init_mean` and deviation `init_std`, unless
    `reset(options={"state": x0})` sets it. The noise w is normal with deviation `noise_std`.

    End: truncated after `max_cycles` steps. Terminated, with `info["diverged"]`, when a state
    passes `state_limit`. That state is clipped, and this step and all that remained are charged
    the most that a step within the limits can cost, so blowing up never pays.
    """

    metadata: ClassVar[dict[str, Any]] = {
        "name": "lqr_network_v0",
        "render_modes": ["human", "rgb_array"],
        "render_fps": 10,
        "is_parallelizable": True,
    }

    def __init__(self, settings: Settings, render_mode: str | None = None) -> None:
        self.network, layout = settings.network, settings.layout
        self.simulator = Simulator(settings, 1)
        self.possible_agents = list(self.simulator.agents)
        self.agents: list[str] = []
        self.state_space = layout.box(-settings.state_limits, settings.state_limits)
        self.render_mode = render_mode
        self.agent_view = AgentView(PLAIN, self.simulator)
        self._action_sizes = dict(
            zip(self.possible_agents, layout.action_sizes.tolist(), strict=True)
        )
        self.made_action_spaces: dict[str, Box] = {}
        self._nobody = dict.fromkeys(self.possible_agents, False)
        self._traffic_before = 0
        self._np_random: np.random.Generator | None = None
        self._renderer = None
        if render_mode is not None:
            one_of("render_mode", render_mode, self.metadata["render_modes"])
            from lqrnet.envs.rendering.renderer import Renderer

            self._renderer = Renderer(self.simulator, window=render_mode == "human")

    @property
    def max_cycles(self) -> int:
        return self.simulator.max_cycles

    @max_cycles.setter
    def max_cycles(self, steps: int) -> None:
        self.simulator.max_cycles = whole_number("max_cycles", steps, low=1)
        self.simulator.settings = dataclasses.replace(self.settings, max_cycles=self.max_cycles)

    @property
    def settings(self) -> Settings:
        return self.simulator.settings

    @property
    def traffic(self) -> int:
        """The floats sent over links in this episode, by the env and by wrappers."""
        return int(self.simulator.traffic[0]) - self._traffic_before

    @property
    def np_random(self) -> np.random.Generator:
        """A generator for wrappers, seeded by `reset`. The plant and the links do not use it."""
        if self._np_random is None:
            key = int(self.simulator.copies.key[0]) if self.simulator.seeded else None
            self._np_random = np.random.default_rng(key)
        return self._np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random = generator

    def observation_space(self, agent: str) -> Box:
        return self.agent_view.space(agent)

    def action_space(self, agent: str) -> Box:
        if agent not in self.made_action_spaces:
            self.made_action_spaces[agent] = self.settings.layout.action_space(
                self.simulator.numbers[agent]
            )
        return self.made_action_spaces[agent]

    def state(self) -> Floats:
        return self.simulator.states[0].astype(self.state_space.dtype)

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Floats], Infos]:
        traffic = int(self.simulator.traffic[0]) if seed is None else 0
        seeding = seed is not None or not self.simulator.seeded
        self.simulator.reset(seed, options)
        if seeding:
            self._np_random = None
        self._traffic_before = traffic
        self.agents = self.possible_agents.copy()
        if self._renderer:
            self._renderer.record(self.agent_view.view.latest_rounds())
        return self.agent_view.observations(), {agent: {} for agent in self.agents}

    def step(self, actions: Mapping[str, ArrayLike]) -> Step:
        simulator, agents = self.simulator, self.agents
        if not agents:
            raise RuntimeError("no episode is running: call reset() before step()")
        read_actions(actions, self._action_sizes, simulator.actions[0])
        if simulator.advance():
            diverged = bool(simulator.copies.terminated[0])
            terminations = dict.fromkeys(agents, diverged)
            truncations = dict.fromkeys(agents, not diverged)
            info = {"diverged": diverged, "TimeLimit.truncated": not diverged}
            self.agents = []
        else:
            terminations, truncations = self._nobody.copy(), self._nobody.copy()
            info = {"diverged": False, "TimeLimit.truncated": False}
        if self._renderer:
            self._renderer.record(self.agent_view.view.latest_rounds())
        rewards = dict(zip(agents, simulator.copies.rewards.tolist()[0]))  # noqa: B905 (for speed)
        infos = {agent: info.copy() for agent in agents}
        return self.agent_view.observations(), rewards, terminations, truncations, infos

    def render(self, mode: str | None = None) -> np.ndarray | None:
        """Draw both graphs and the episode so far. `mode` is ignored; RLlib passes one."""
        return self._renderer.render() if self._renderer else None

    def show_packets(self, view: View) -> None:
        """Have the latest step drawn with the packets of a wrapper's view."""
        if self._renderer:
            self._renderer.replace_rounds(view.latest_rounds())

    @contextmanager
    def own_picture(self) -> Iterator[None]:
        """Keep a block's steps out of the picture. A wrapper can still take frames of them."""
        renderer, self._renderer = self._renderer, None
        if renderer and self.render_mode == "rgb_array":
            self._renderer = type(renderer)(self.simulator, window=False)
        try:
            yield
        finally:
            self._renderer = renderer

    def close(self) -> None:
        if self._renderer:
            self._renderer.close()


def base_env(env: ParallelEnv) -> LQRNetworkEnv:
    """Return our env under any wrappers."""
    base = env.unwrapped if isinstance(env, ParallelEnv) else None
    if not isinstance(base, LQRNetworkEnv):
        raise ValueError(f"env must come from make_lqr_network, got {type(env).__name__}")
    return base
