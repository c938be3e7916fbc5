"""JaxMARL's interface over the model: dicts by agent, random keys, spaces and restarts."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial, wraps
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces as numpy_spaces
from jax import Array
from jax.typing import ArrayLike
from pettingzoo import ParallelEnv

from lqrnet.envs import auditing
from lqrnet.envs.layers import describe_env
from lqrnet.envs.parallel import LQRNetworkEnv
from lqrnet.envs.scenarios import ScenarioLike
from lqrnet.envs.senses import agent_names
from lqrnet.envs.settings import ENV_OPTIONS, Settings, UnsizedOptions, resolve_settings
from lqrnet.envs.views.view import PLAIN
from lqrnet.support import audit
from lqrnet.wrappers.jax.model import Chance, Model, State

ByAgent = dict[str, Array]
Step = tuple[ByAgent, State, ByAgent, ByAgent, dict[str, Array]]
_jit_method = partial(jax.jit, static_argnums=0)
#: These label the keys that derive from a step's own.
_JITTER, _SENSORS, _LOSS, _START = range(2**30 - 2, 2**30 + 2)
#: Compiled code has these built in, and would not follow a change.
_FIXED = {"settings", "network", "num_agents", "agents", "max_steps", *ENV_OPTIONS}


def make_jax_env(
    scenario: ScenarioLike | ParallelEnv = "paper",
    n_agents: int | None = None,
    *,
    render_mode: None = None,
    **options: Unpack[UnsizedOptions],
) -> "JaxEnv":
    """Return a `JaxEnv`, with the options of `make_lqr_network` except rendering.

    `scenario` may also be an env without wrappers, to copy.
    """
    if render_mode is not None:
        raise ValueError("render_mode must be None: a JAX env does not render")
    if not isinstance(scenario, ParallelEnv):
        return JaxEnv(resolve_settings(scenario, {**options, "n_agents": n_agents}))
    if options or n_agents is not None:
        raise ValueError("an env brings its own options, so no others can be given")
    settings, view = describe_env(scenario)
    if view != PLAIN:
        raise ValueError(f"a JAX env has no views, so {type(scenario).__name__} would be bypassed")
    return JaxEnv(settings)


class Box(NamedTuple):
    """A space that can be sampled under `jit`."""

    low: np.ndarray
    high: np.ndarray
    shape: tuple[int, ...]
    dtype: np.dtype | None

    def sample(self, key: Array) -> Array:
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, value: Array) -> Array:
        return jnp.all((value >= self.low) & (value <= self.high))


def _stepping(method: Callable[..., Step]) -> Callable[..., Step]:
    """Compile a method, and tell any audit of its use, which compiled code cannot do."""
    compiled = _jit_method(method)

    @wraps(method)
    def step(env: "JaxEnv", /, *arguments: Any, **named: Any) -> Step:
        if audit.active:
            auditing.note_steps(env.settings, None)
        return compiled(env, *arguments, **named)

    return step


class JaxEnv:
    """What `LQRNetworkEnv` specifies, as pure functions for `jit`, `vmap`, `scan` and `grad`.

    It differs in three ways. Chance comes from JAX's keys, so seeds give other episodes. The plant
    runs in `dtype`. And an action that is not finite ends the episode as a blow-up.

    `dones` is true when an episode ends in either way, and `info["diverged"]`, with an entry per
    agent, tells a blow-up from the time limit. `state.x` is the global state, which
    the observations show only through the sensors.

    Its options cannot be changed once it is built.
    """

    name = "lqr_network_v0"
    _built = False

    def __init__(self, settings: Settings) -> None:
        self.settings, self.network = settings, settings.network
        self.num_agents, self.max_steps = self.network.n_agents, settings.max_cycles
        self.agents = agent_names(self.num_agents)
        self.agent_classes = {"agent": self.agents}
        with audit.unwatched():
            self._model = Model(settings)
        if self._model.dtype != settings.dtype:
            raise ValueError('dtype=float64 needs jax.config.update("jax_enable_x64", True)')
        if self.max_steps >= 2**31:
            raise ValueError(f"max_cycles must be below 2**31 in a JAX env, got {self.max_steps}")
        auditing.note_steps(settings, None)
        self._built = True

    def __setattr__(self, name: str, value: object) -> None:
        if self._built and name in _FIXED:
            option = "max_cycles" if name == "max_steps" else name
            how = f"give {option} to" if option in ENV_OPTIONS else "build a new one with"
            raise AttributeError(f"a JAX env's {name} cannot be changed: {how} make_jax_env")
        super().__setattr__(name, value)

    def parallel_env(self) -> LQRNetworkEnv:
        """Return the PettingZoo env with the same options, which `lqrnet.evaluate` takes."""
        return LQRNetworkEnv(self.settings)

    @cached_property
    def observation_spaces(self) -> dict[str, Box]:
        return self._boxes(self.parallel_env().observation_spaces)

    @cached_property
    def action_spaces(self) -> dict[str, Box]:
        return self._boxes(self.parallel_env().action_spaces)

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    @staticmethod
    def _boxes(spaces: Mapping[str, numpy_spaces.Box]) -> dict[str, Box]:
        return {agent: Box(s.low, s.high, s.shape, s.dtype) for agent, s in spaces.items()}

    @_jit_method
    def reset(self, key: Array) -> tuple[ByAgent, State]:
        state = self._model.start(self._start_chance(key))
        return self.get_obs(state), state

    @_stepping
    def step(
        self,
        key: Array,
        state: State,
        actions: Mapping[str, ArrayLike],
        reset_state: State | None = None,
    ) -> Step:
        """Take a step. If that ends the episode, go on from a new start, or from `reset_state`."""
        state, rewards, dones, info = self._advance(state, actions, self._step_chance(key))
        if reset_state is None:
            reset_state = self._model.start(self._chance_if(dones["__all__"], key))
        state = jax.tree.map(partial(jnp.where, dones["__all__"]), reset_state, state)
        return self.get_obs(state), state, rewards, dones, info

    @_stepping
    def step_env(self, key: Array, state: State, actions: Mapping[str, ArrayLike]) -> Step:
        """Take a step, and leave starting a new episode to the caller."""
        state, rewards, dones, info = self._advance(state, actions, self._step_chance(key))
        return self.get_obs(state), state, rewards, dones, info

    def get_obs(self, state: State) -> ByAgent:
        return dict(zip(self.agents, self._model.observations(state), strict=True))

    def _start_chance(self, key: Array) -> Chance:
        return self._chance(key, self.network.n_states)

    def _step_chance(self, key: Array) -> Chance:
        return self._chance(key, self.network.n_noises)

    def _chance(self, key: Array, normals: int) -> Chance:
        """Links and sensors have keys of their own, so that they leave the plant's noise alone."""
        links, dtype = self.settings.links, self._model.dtype
        kept = sensor_normals = outage_draws = late = None
        if links.losses.any():
            draws = jax.random.uniform(jax.random.fold_in(key, _LOSS), links.exists.shape, dtype)
            if links.burst is None:
                kept = draws >= np.asarray(links.loss, dtype)
            else:
                outage_draws = draws
        if links.jitter:
            late = jax.random.randint(
                jax.random.fold_in(key, _JITTER), links.exists.shape, 0, links.jitter + 1, jnp.int32
            )
        if np.any(self.settings.sensor_std):
            sensor_normals = jax.random.normal(
                jax.random.fold_in(key, _SENSORS), (self.network.n_outputs,), dtype
            )
        for_plant = jax.random.normal(key, (normals,), dtype)
        return Chance(for_plant, kept, sensor_normals, outage_draws, late)

    def _chance_if(self, needed: Array, key: Array) -> Chance:
        """Draw for a new start only if it is needed, since drawing is most of a step's work.

        Under `vmap` a `cond` runs both branches, but a loop is skipped if no copy enters it.
        """

        def draw(carry: Any) -> Any:
            return carry[0] + 1, self._start_chance(jax.random.fold_in(key, _START + carry[0]))

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._start_chance, key))
        return jax.lax.while_loop(lambda carry: carry[0] < needed, draw, (0, nothing))[1]

    def _advance(
        self, state: State, actions: Mapping[str, ArrayLike], chance: Chance
    ) -> tuple[State, ByAgent, ByAgent, dict[str, Array]]:
        state, costs, diverged = self._model.advance(state, *self._split(actions), chance)
        done = diverged | (state.step >= self.max_steps)
        rewards = dict(zip(self.agents, -costs, strict=True))
        dones = dict.fromkeys([*self.agents, "__all__"], done)
        return state, rewards, dones, {"diverged": jnp.full(self.num_agents, diverged)}

    def _split(self, actions: Mapping[str, ArrayLike]) -> tuple[Array, Array]:
        """Return u in the user's order, and the messages as (agents, message_size)."""
        inputs, message_size = self.network.inputs, self.settings.message_size
        if not isinstance(actions, Mapping):
            raise ValueError(f"actions must be a dict keyed by agent, got {type(actions).__name__}")
        for stranger in actions.keys() - set(self.agents):
            raise ValueError(f"there is an action for {stranger!r}, which is not an agent")
        sizes, rows = inputs.sizes + message_size, []
        for agent, size in zip(self.agents, sizes, strict=True):
            if size and agent not in actions:
                raise ValueError(f"there is no action for {agent}")
            action = jnp.asarray(actions.get(agent, ()), self._model.dtype)
            if action.size != size or action.ndim > 1:
                raise ValueError(
                    f"the action of {agent} must have shape ({size},), got {action.shape}"
                )
            rows.append(action.ravel())
        joined, ends = jnp.concatenate(rows), np.cumsum(sizes)
        messages = joined[ends[:, None] - message_size + np.arange(message_size)]
        return joined[(ends - sizes)[inputs.owner] + inputs.place], messages
