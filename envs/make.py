"""The functions that users call to get an environment, and the ids that stand for them."""

from collections.abc import Sequence
from typing import Unpack, cast

import gymnasium
import numpy as np
import pettingzoo
from numpy.typing import ArrayLike, DTypeLike
from pettingzoo import ParallelEnv

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.layers import describe_env
from lqrnet.envs.parallel import LQRNetworkEnv
from lqrnet.envs.scenarios import SCENARIOS, ScenarioLike
from lqrnet.envs.settings import ENV_OPTIONS, EnvOptions, resolve_settings
from lqrnet.envs.single_agent import SingleAgentEnv
from lqrnet.graphs import GraphLike
from lqrnet.links.options import PerLink


def make_lqr_network(
    scenario: ScenarioLike = "paper",
    n_agents: int | None = None,
    *,
    max_cycles: int | None = None,
    noise_std: ArrayLike | None = None,
    sensor_std: ArrayLike | None = None,
    init_mean: ArrayLike = 0.0,
    init_std: ArrayLike | None = None,
    action_limit: ArrayLike | None = None,
    state_limit: ArrayLike | None = None,
    reward: str = "local",
    message_size: int = 0,
    link_delay: "PerLink | None" = None,
    link_loss: "PerLink | None" = None,
    link_jitter: int | None = None,
    link_burst: float | None = None,
    one_way: "GraphLike | None" = None,
    link_bits: float | None = None,
    comm_schedule: Sequence[object] | np.ndarray | None = None,
    dtype: DTypeLike = np.float32,
    render_mode: str | None = None,
) -> LQRNetworkEnv:
    """Return a PettingZoo ParallelEnv, which `LQRNetworkEnv` specifies.

    An option left at None takes the scenario's default. Deviations and limits are a number, or
    a vector with one for each state, input, output or noise.

    Args:
        scenario: A scenario's name, a `Scenario`, a `Network`, or a file's path.
        n_agents: For scenarios that come in sizes.
        max_cycles: Steps in an episode.
        noise_std: Deviation of the process noise: on each state, or through each column of G.
        sensor_std: Deviation of the noise on each output.
        init_mean: Mean of the start, a number or a vector.
        init_std: Deviation of the start.
        action_limit: Inputs are clipped to ± this.
        state_limit: An episode terminates when a state passes ± this.
        reward: "local" or "team".
        message_size: This many further entries of an action are a message to the neighbours.
        link_delay: Steps that a packet spends on a link: a number, {(sender, receiver): steps} with
            0 elsewhere, a matrix [sender, receiver], or a graph or DataFrame that has a "delay".
        link_loss: The long-run share of packets that a link loses, given in the same ways.
        link_jitter: Each packet takes from 0 to this many more steps, drawn evenly.
        link_burst: The mean steps of a run of losses. Without it, each packet is lost on its own.
        one_way: Links (sender, receiver) that carry nothing the other way. Or a directed graph,
            or its matrix [sender, receiver].
        link_bits: The most that a link carries per direction and step. `math.inf` is no limit.
        comm_schedule: A list with the links that are up at each step; it repeats.
        dtype: Of observations and `state()`. The plant always runs in float64.
        render_mode: "rgb_array" or "human".
    """
    given = locals()
    options = cast(EnvOptions, {name: given[name] for name in ENV_OPTIONS})
    return LQRNetworkEnv(resolve_settings(scenario, options), render_mode)


def make_batch_env(
    scenario: ScenarioLike | ParallelEnv = "paper",
    num_envs: int = 1,
    *,
    render_mode: None = None,
    **options: Unpack[EnvOptions],
) -> BatchEnv:
    """Return `num_envs` copies, with the options of `make_lqr_network` except rendering.

    `scenario` may also be an env, with or without one of our wrappers, to copy.
    """
    if render_mode is not None:
        raise ValueError("render_mode must be None: a batch does not render")
    if not isinstance(scenario, ParallelEnv):
        return BatchEnv(resolve_settings(scenario, options), num_envs)
    if options:
        raise ValueError(f"an env brings its own options, so {', '.join(options)} cannot be given")
    settings, view = describe_env(scenario)
    return BatchEnv(settings, num_envs, view)


def make_single_agent_env(
    scenario: ScenarioLike = "paper",
    *,
    render_mode: str | None = None,
    **options: Unpack[EnvOptions],
) -> SingleAgentEnv:
    """Return a `gymnasium.Env` on all readings, with the options of `make_lqr_network`."""
    return SingleAgentEnv(scenario, render_mode, **options)


def register_ids() -> None:
    """Register lqrnet/NAME-v0 for each scenario, and lqrnet/network-v0 for any `scenario=`.

    A version changes whenever a scenario's dynamics, rewards or defaults do.
    """
    module = "lqrnet.envs.lqr_network_v0"
    for name in ("network", *SCENARIOS):
        env_id = f"lqrnet/{name}-v0"
        kwargs = {} if name == "network" else {"scenario": name}
        if hasattr(pettingzoo, "register"):  # new in 1.27, and AgileRL needs an older one
            pettingzoo.register("parallel", env_id, f"{module}:parallel_env", kwargs=kwargs)
            pettingzoo.register("aec", env_id, f"{module}:env", kwargs=kwargs)
        gymnasium.register(env_id, "lqrnet.envs.single_agent:SingleAgentEnv", kwargs=kwargs)
