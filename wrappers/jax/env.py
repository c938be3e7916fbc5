"""JaxMARL's interface over the model: dicts by agent, random keys, spaces and restarts."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial, wraps
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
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
from lqrnet.support.checks import BadValue, whole_number
from lqrnet.wrappers.discrete import DiscreteActions, chosen_actions
from lqrnet.wrappers.jax.counting import count_step
from lqrnet.wrappers.jax.model import Chance, Model, State
from lqrnet.wrappers.jax.spaces import Box, Discrete, jax_space
from lqrnet.wrappers.padding import Padded

ByAgent = dict[str, Array]
Step = tuple[ByAgent, State, ByAgent, ByAgent, dict[str, Array]]
_jit_method = partial(jax.jit, static_argnums=0)
#: These label the keys that derive from a step's own.
_JITTER, _SENSORS, _LOSS, _START = range(2**30 - 2, 2**30 + 2)
_OWN_OPTIONS = ("levels", "padded")
#: Compiled code has these built in, and would not follow a change.
_FIXED = {"settings", "network", "num_agents", "agents", "max_steps", *_OWN_OPTIONS, *ENV_OPTIONS}


def make_jax_env(
    scenario: ScenarioLike | ParallelEnv = "paper",
    n_agents: int | None = None,
    *,
    levels: int | None = None,
    padded: bool | None = None,
    render_mode: None = None,
    **options: Unpack[UnsizedOptions],
) -> "JaxEnv":
    """Return a `JaxEnv`, with the options of `make_lqr_network` except rendering.

    `scenario` may also be an env without wrappers, to copy.

    Args:
        levels: Makes the actions discrete, as `DiscreteActions` does.
        padded: Gives every agent the longest observation and action of any. Default: only with
            `levels`.
    """
    if render_mode is not None:
        raise ValueError("render_mode must be None: a JAX env does not render")
    if padded not in (None, True, False):
        raise BadValue.of("padded", f"must be True, False or None, got {padded!r}")
    build = partial(JaxEnv, levels=levels, padded=levels is not None if padded is None else padded)
    if not isinstance(scenario, ParallelEnv):
        return build(resolve_settings(scenario, {**options, "n_agents": n_agents}))
    if options or n_agents is not None:
        raise ValueError("an env brings its own options, so no others can be given")
    settings, view = describe_env(scenario)
    if view != PLAIN:
        raise ValueError(f"a JAX env has no views, so {type(scenario).__name__} would be bypassed")
    return build(settings)


def _stepping(method: Callable[..., Step]) -> Callable[..., Step]:
    """Compile a method. Its steps are counted only under an audit, since that takes time."""
    compiled = _jit_method(method)

    @wraps(method)
    def step(env: "JaxEnv", /, *arguments: Any, **named: Any) -> Step:
        outcome = compiled(env, *arguments, **named)
        if audit.active:
            count_step(env.settings, outcome[1].x)
        return outcome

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

    def __init__(self, settings: Settings, levels: int | None = None, padded: bool = False) -> None:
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
        self.padded, self.levels = (
            padded,
            None if levels is None else whole_number("levels", levels, 3),
        )
        #: The entries of each agent's action: its own, and with any padding.
        self._sizes: list[int] = (self.network.inputs.sizes + settings.message_size).tolist()
        self._given_sizes = [max(self._sizes)] * self.num_agents if padded else self._sizes
        if self.levels:
            self._twin = self.parallel_env()  # which refuses bad levels, and warns of coarse ones
        auditing.note_steps(settings, 0)
        self._built = True

    def __setattr__(self, name: str, value: object) -> None:
        if self._built and name in _FIXED:
            option = "max_cycles" if name == "max_steps" else name
            how = (
                f"give {option} to"
                if option in (*ENV_OPTIONS, *_OWN_OPTIONS)
                else "build a new one with"
            )
            raise AttributeError(f"a JAX env's {name} cannot be changed: {how} make_jax_env")
        super().__setattr__(name, value)

    def parallel_env(self) -> ParallelEnv:
        """Return the PettingZoo env with the same options and spaces, for `lqrnet.evaluate`."""
        env = Padded(LQRNetworkEnv(self.settings)) if self.padded else LQRNetworkEnv(self.settings)
        return DiscreteActions(env, self.levels) if self.levels else env

    @cached_property
    def _twin(self) -> ParallelEnv:
        return self.parallel_env()

    @cached_property
    def observation_spaces(self) -> dict[str, Box | Discrete]:
        return {agent: jax_space(self._twin.observation_space(agent)) for agent in self.agents}

    @cached_property
    def action_spaces(self) -> dict[str, Box | Discrete]:
        return {agent: jax_space(self._twin.action_space(agent)) for agent in self.agents}

    def observation_space(self, agent: str) -> Box | Discrete:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box | Discrete:
        return self.action_spaces[agent]

    def get_avail_actions(self, state: State) -> ByAgent:
        """Mark each agent's choices with 1, and those that only padding adds with 0."""
        if not self.levels:
            raise ValueError("only discrete actions can be listed: give levels to make_jax_env")
        return {
            agent: (jnp.arange(self.levels**given) < self.levels**own).astype(self._model.dtype)
            for agent, own, given in zip(self.agents, self._sizes, self._given_sizes, strict=True)
        }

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
        rows, sizes = self._model.observations(state), self._model.observed_sizes
        return {
            agent: rows[i] if self.padded else rows[i, : sizes[i]]
            for i, agent in enumerate(self.agents)
        }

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
        sizes = np.array(self._sizes)
        rows = [
            self._own_action(i, actions)
            for i in range(self.num_agents)
            if sizes[i] or self.agents[i] in actions
        ]
        joined, ends = jnp.concatenate(rows), np.cumsum(sizes)
        messages = joined[ends[:, None] - message_size + np.arange(message_size)]
        return joined[(ends - sizes)[inputs.owner] + inputs.place], messages

    def _own_action(self, number: int, actions: Mapping[str, ArrayLike]) -> Array:
        """Return an agent's inputs and message, without padding."""
        agent, own, size = self.agents[number], self._sizes[number], self._given_sizes[number]
        if agent not in actions:
            raise ValueError(f"there is no action for {agent}")
        if self.levels:
            return self._chosen(agent, jnp.asarray(actions[agent]), size)[:own]
        action = jnp.asarray(actions[agent], self._model.dtype)
        if action.size != size or action.ndim > 1:
            raise ValueError(f"the action of {agent} must have shape ({size},), got {action.shape}")
        return action.ravel()[:own]

    def _chosen(self, agent: str, choice: Array, size: int) -> Array:
        """A choice outside the space gives NaN, and so ends the episode."""
        assert self.levels
        if choice.size != 1 or not jnp.issubdtype(choice.dtype, jnp.integer):
            raise ValueError(
                f"the action of {agent} must be one whole number, got {choice.dtype} of shape "
                f"{choice.shape}"
            )
        choice, limits = choice.reshape(()), self._twin.env.action_space(agent).high
        entries = chosen_actions(choice, limits, self.levels).astype(self._model.dtype)
        return jnp.where((choice >= 0) & (choice < self.levels**size), entries, jnp.nan)
