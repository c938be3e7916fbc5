"""The functions that users call to get an environment."""

import inspect
from typing import Any

import numpy as np
from pettingzoo import AECEnv, ParallelEnv

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.parallel import LQRNetworkEnv
from lqrnet.envs.scenarios import ScenarioLike
from lqrnet.envs.settings import Settings, resolve_settings
from lqrnet.envs.single_agent import SingleAgentEnv
from lqrnet.envs.views.view import View, ViewFactory


def make_lqr_network(
    scenario: ScenarioLike = "paper",
    n_agents: int | None = None,
    *,
    max_cycles: int | None = None,
    noise_std: Any = None,
    init_mean: Any = 0.0,
    init_std: Any = None,
    action_limit: Any = None,
    state_limit: Any = None,
    reward: str = "local",
    message_size: int = 0,
    link_delay: int = 0,
    link_loss: float = 0.0,
    comm_schedule: Any = None,
    dtype: Any = np.float32,
    render_mode: str | None = None,
) -> LQRNetworkEnv:
    """Return a PettingZoo ParallelEnv, which `LQRNetworkEnv` specifies.

    An option left at None takes the scenario's default. Deviations and limits are a number, or
    a vector with one for each state or input.

    Args:
        scenario: A scenario's name, a `Scenario`, a `Network`, or a file's path.
        n_agents: For scenarios that come in sizes.
        max_cycles: Steps in an episode.
        noise_std: Deviation of the process noise on each state.
        init_mean: Mean of the start, a number or a vector.
        init_std: Deviation of the start.
        action_limit: Inputs are clipped to ± this.
        state_limit: An episode terminates when a state passes ± this.
        reward: "local" or "team".
        message_size: This many further entries of an action are a message to the neighbours.
        link_delay: Steps that a packet spends on a link.
        link_loss: Probability that a link loses a packet.
        comm_schedule: A list with the links that are up at each step; it repeats.
        dtype: Of observations and `state()`. The plant always runs in float64.
        render_mode: "rgb_array" or "human".
    """
    options = dict(locals())
    del options["render_mode"]
    return LQRNetworkEnv(resolve_settings(**options), render_mode)


def make_batch_env(
    scenario: ScenarioLike | ParallelEnv = "paper", num_envs: int = 1, **options: Any
) -> BatchEnv:
    """Return `num_envs` copies, with the options of `make_lqr_network` except rendering.

    `scenario` may also be an env, with or without one of our wrappers, to copy.
    """
    if options.pop("render_mode", None) is not None:
        raise ValueError("render_mode must be None: a batch does not render")
    if not isinstance(scenario, ParallelEnv):
        return BatchEnv(resolve_settings(scenario, **options), num_envs)
    if options:
        raise ValueError(f"an env brings its own options, so {', '.join(options)} cannot be given")
    settings, view = describe_env(scenario)
    return BatchEnv(settings, num_envs, view or View)


def make_single_agent_env(scenario: ScenarioLike = "paper", **options: Any) -> SingleAgentEnv:
    """Return a `gymnasium.Env` on the global state, with the options of `make_lqr_network`."""
    return SingleAgentEnv(scenario, **options)


def base_env(env: Any) -> LQRNetworkEnv:
    """Return our env under any wrappers."""
    base = getattr(env, "unwrapped", None)
    if not isinstance(env, ParallelEnv) or not isinstance(base, LQRNetworkEnv):
        raise ValueError(f"env must come from make_lqr_network, got {type(env).__name__}")
    return base


def own_layer(env: Any) -> Any:
    """Return our view among the wrappers of `env`, or else our env itself."""
    base, waiting, seen = base_env(env), [env], set()
    while waiting:
        layer = waiting.pop()
        if "view_spec" in vars(layer) and layer.env is base:
            return layer
        seen.add(id(layer))
        within = (value for value in vars(layer).values() if id(value) not in seen)
        waiting += [value for value in within if isinstance(value, ParallelEnv | AECEnv)]
    return base


def changes_behaviour(layer: Any, ours: type) -> bool:
    """Say whether a subclass, or an attribute, replaces a method of `ours` that affects a run."""
    harmless = {"render", "close"}
    return any(
        getattr(getattr(layer, name), "__func__", None) is not method
        for name, method in vars(ours).items()
        if inspect.isfunction(method) and name not in harmless and not name.startswith("__")
    )


def is_plain(env: Any) -> bool:
    """Say whether `env` is ours, under at most a view, so that a batch can stand in for it."""
    base = base_env(env)
    if env is not base and not ("view_spec" in vars(env) and env.env is base):
        return False
    return not any(changes_behaviour(layer, _first_of_ours(type(layer))) for layer in (base, env))


def _first_of_ours(kind: type) -> type:
    """Return the class of ours that defines how `kind` steps."""
    return next(c for c in kind.__mro__ if c.__module__.startswith("lqrnet.") and "step" in vars(c))


def describe_env(env: Any) -> tuple[Settings, ViewFactory | None]:
    """Return what it takes to build batches that behave as `env` does."""
    if not is_plain(env):
        raise ValueError(
            f"{type(env).__name__} would be bypassed, since this runs on the batch simulator: "
            f"pass the env itself, or the env under one of lqrnet's wrappers, with no "
            f"method replaced"
        )
    return base_env(env).settings, vars(env).get("view_spec")
