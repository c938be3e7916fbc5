"""Discrete actions, for value-based methods."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from lqrnet.envs.layers import own_layer
from lqrnet.envs.parallel import Step, base_env
from lqrnet.envs.settings import Settings
from lqrnet.envs.viewed import Wrapper
from lqrnet.exact.optimum import optimal_gain
from lqrnet.support import audit
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.checks import warn, whole_number
from lqrnet.wrappers.padding import Padded

_MAX_CHOICES = 2**20
_MAX_SOLVED_STATES = 300
#: A level that is this many times a typical input is hardly ever nearer to it than zero is.
_TOO_COARSE = 4


class DiscreteActions(Wrapper):
    """Each entry of an action takes one of `levels` values, which lie closer together near zero.

    The values are the entry's limit times s³, for s evenly spaced from -1 to 1. An agent with k
    inputs and message entries chooses from `Discrete(levels**k)`: digit j of its choice, in base
    `levels` and from the lowest, sets entry j. The middle choice is all zeros. It warns if
    the limits are so wide that even the smallest level is far above the inputs that are needed.

    This goes outside a view, as in `DiscreteActions(Relay(env))`.
    """

    def __init__(self, env: ParallelEnv, levels: int = 11) -> None:
        base_env(env)
        super().__init__(env)
        self.levels = whole_number("levels", levels, low=3)
        if self.levels % 2 == 0:
            raise ValueError(f"levels must be odd, so that zero is among them; got {levels}")
        self._limits = {agent: _limits(env.action_space(agent)) for agent in env.possible_agents}
        widest = max(map(len, self._limits.values()))
        if self.levels**widest > _MAX_CHOICES:
            raise ValueError(
                f"{self.levels} levels for an action of {widest} entries exceed the limit of "
                f"{_MAX_CHOICES:,} choices: use fewer levels or a smaller message_size"
            )
        self._spaces = {a: Discrete(self.levels ** len(row)) for a, row in self._limits.items()}
        inner = env.env if type(env) is Padded else env
        if own_layer(inner) is inner:  # another's wrapper may rescale the actions
            _doubt_levels(base_env(env).settings, self.levels)

    def action_space(self, agent: str) -> Discrete:
        return self._spaces[agent]

    def step(self, actions: Mapping[str, ArrayLike]) -> Step:
        if not isinstance(actions, Mapping):
            raise ValueError(f"actions must be a dict keyed by agent, got {type(actions).__name__}")
        return self.env.step({agent: self._action(agent, n) for agent, n in actions.items()})

    def _action(self, agent: str, choice: ArrayLike) -> Floats:
        if agent not in self._spaces:
            raise ValueError(f"there is an action for {agent!r}, which is not an agent")
        number, count = np.asarray(choice), self._spaces[agent].n
        if number.size != 1 or number.dtype.kind not in "iu" or not 0 <= number.item() < count:
            raise ValueError(
                f"the action of {agent} must be a whole number in [0, {count}), got {choice!r}"
            )
        return chosen_actions(np.array(number.item()), self._limits[agent], self.levels)


def _limits(space: object) -> Floats:
    if not (
        isinstance(space, Box)
        and len(space.shape) == 1
        and space.is_bounded()
        and np.array_equal(space.low, -space.high)
    ):
        raise ValueError(f"DiscreteActions needs actions in a box around zero, got {space}")
    return space.high


@audit.unwatched()
def _doubt_levels(settings: Settings, levels: int) -> None:
    """Warn if most of the optimum's effort at a typical start would be rounded to zero."""
    network, smallest = settings.network, settings.action_limits / (levels // 2) ** 3
    squares = settings.init_stds**2 + settings.init_mean.ravel() ** 2 + settings.state_noise_stds**2
    needed = np.full(network.n_inputs, np.sqrt(squares.mean()))  # as for a gain of 1
    if max(network.n_states, network.n_inputs) <= _MAX_SOLVED_STATES:
        with suppress(ValueError):  # there is no optimum
            needed = np.sqrt(optimal_gain(network) ** 2 @ squares)
    effort, is_lost = network.R.diagonal() * needed**2, smallest > _TOO_COARSE * needed
    if effort[is_lost].sum() > effort.sum() / 2:
        worst = np.argmax(effort * is_lost)
        # Room for large inputs, but with few levels not so much that the smallest is lost again.
        limit = min(5, 2 * (levels // 2) ** 3) * needed[worst]
        warn(
            f"the smallest input of DiscreteActions besides 0 is {smallest[worst]:.3g}, where "
            f"about {needed[worst]:.1g} is needed. Its levels follow the env's action_limit, so "
            f"give one such as {float(f'{limit:.1g}'):g}, or more levels"
        )


def chosen_actions(choices: Ints, limits: Floats, levels: int) -> Floats:
    """Turn choices (...) into actions (..., entries). Digits beyond the entries have no effect."""
    digits = choices[..., None] // levels ** np.arange(limits.shape[-1]) % levels
    return limits * (digits / (levels // 2) - 1) ** 3


def without_levels(env: ParallelEnv) -> tuple[ParallelEnv, int | None]:
    """Take off a `DiscreteActions` whose work a batch adapter can do by `chosen_actions`."""
    if type(env) is DiscreteActions and not vars(env).keys() & {"reset", "step", "action_space"}:
        return env.env, env.levels
    return env, None
