"""Everything that defines an environment, checked and with defaults filled in."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from lqrnet.arrays import Floats, Matrix, real_array
from lqrnet.channel import Links
from lqrnet.checks import one_of, positive_number, real_number, whole_number
from lqrnet.envs.scenarios import ScenarioLike, find_scenario
from lqrnet.network import Network


@dataclass(frozen=True, eq=False)
class Settings:
    network: Network
    links: Links
    max_cycles: int
    noise_std: float
    init_mean: Floats
    init_std: float
    action_limit: float
    state_limit: float
    reward: str
    message_size: int
    dtype: np.dtype[Any]
    initial_gain: Matrix | None


def resolve_settings(
    scenario: ScenarioLike = "paper",
    *,
    n_agents: int | None = None,
    max_cycles: int | None = None,
    noise_std: float | None = None,
    init_mean: Any = 0.0,
    init_std: float | None = None,
    action_limit: float | None = None,
    state_limit: float | None = None,
    reward: str = "local",
    message_size: int = 0,
    link_delay: int = 0,
    link_loss: float = 0.0,
    comm_schedule: Any = None,
    dtype: Any = np.float32,
    **unknown: Any,
) -> Settings:
    """Check the options that `make_lqr_network` documents."""
    for name in unknown:
        one_of("env option", name, ENV_OPTIONS)
    found = find_scenario(scenario, n_agents)

    def given_or_default(name: str, value: Any) -> tuple[str, Any]:
        return name, getattr(found, name) if value is None else value

    limit = positive_number(*given_or_default("state_limit", state_limit))
    return Settings(
        network=found.network,
        links=Links.checked(found.network, link_delay, link_loss, comm_schedule),
        max_cycles=whole_number(*given_or_default("max_cycles", max_cycles), low=1),
        noise_std=real_number(*given_or_default("noise_std", noise_std)),
        init_mean=state_vector("init_mean", init_mean, found.network.n_states, limit),
        init_std=real_number(*given_or_default("init_std", init_std)),
        action_limit=positive_number(*given_or_default("action_limit", action_limit)),
        state_limit=limit,
        reward=one_of("reward", reward, ("local", "team")),
        message_size=whole_number("message_size", message_size, high=100_000),
        dtype=_float_type(dtype),
        initial_gain=found.initial_gain,
    )


ENV_OPTIONS = tuple(inspect.signature(resolve_settings).parameters)[1:-1]


def state_vector(name: str, value: Any, size: int, limit: float, copies: int = 1) -> Floats:
    """Check a global state: a number for all entries, a vector, or a vector per copy."""
    state = real_array(name, value)
    if state.shape not in ((), (size,), (copies, size)):
        raise ValueError(f"{name} must have shape ({size},), got {state.shape}")
    if not (np.abs(state) <= limit).all():
        raise ValueError(f"{name} must be finite and within state_limit, ±{limit:g}")
    return state


def _float_type(dtype: Any) -> np.dtype[Any]:
    for known in (np.float32, np.float64):
        try:
            if np.dtype(dtype) == known:
                return np.dtype(known)
        except TypeError:
            break
    raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")
