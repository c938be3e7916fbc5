"""Everything that defines an environment, checked and with defaults filled in."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lqrnet.envs.scenarios import ScenarioLike, find_scenario
from lqrnet.links import Links
from lqrnet.network import Network
from lqrnet.support.arrays import Floats, Matrix, number_or_vector, real_array
from lqrnet.support.checks import one_of, positive_number, real_number, whole_number


@dataclass(frozen=True, eq=False)
class Settings:
    """Deviations and limits are as given, a number or a vector. Their plurals are vectors."""

    network: Network
    links: Links
    max_cycles: int
    noise_std: float | Floats
    init_mean: Floats
    init_std: float | Floats
    action_limit: float | Floats
    state_limit: float | Floats
    reward: str
    message_size: int
    dtype: np.dtype[Any]
    initial_gain: Matrix | None

    @property
    def noise_stds(self) -> Floats:
        return np.zeros(self.network.n_states) + self.noise_std

    @property
    def init_stds(self) -> Floats:
        return np.zeros(self.network.n_states) + self.init_std

    @property
    def action_limits(self) -> Floats:
        return np.zeros(self.network.n_inputs) + self.action_limit

    @property
    def state_limits(self) -> Floats:
        return np.zeros(self.network.n_states) + self.state_limit

    def options(self) -> dict[str, Any]:
        """Return the arguments besides the network that make this env again, as JSON holds them."""
        graph, table = self.links.graph, self.links.schedule
        ends, once = np.column_stack([graph.receiver, graph.sender]), graph.receiver < graph.sender
        always = len(table) == 1 and table.all()
        links = {
            "link_delay": self.links.delay,
            "link_loss": self.links.loss,
            "comm_schedule": None if always else [ends[up & once].tolist() for up in table],
            "dtype": self.dtype.name,
        }
        own = [name for name in ENV_OPTIONS if name not in (*links, "n_agents")]
        return {name: np.asarray(getattr(self, name)).tolist() for name in own} | links

    @cached_property
    def message_limit(self) -> float:
        return float(np.max(self.state_limit))


def resolve_settings(
    scenario: ScenarioLike = "paper",
    *,
    n_agents: int | None = None,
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
    **unknown: Any,
) -> Settings:
    """Check the options that `make_lqr_network` documents."""
    for name in unknown:
        one_of("env option", name, ENV_OPTIONS)
    found = find_scenario(scenario, n_agents)

    def given_or_default(name: str, value: Any) -> tuple[str, Any]:
        return name, getattr(found, name) if value is None else value

    def each(check: Callable[[str, Any], float], name: str, value: Any, size: int) -> Any:
        return number_or_vector(check, *given_or_default(name, value), size)

    n, m = found.network.n_states, found.network.n_inputs
    limit = each(positive_number, "state_limit", state_limit, n)
    return Settings(
        network=found.network,
        links=Links.checked(found.network, link_delay, link_loss, comm_schedule),
        max_cycles=whole_number(*given_or_default("max_cycles", max_cycles), low=1),
        noise_std=each(real_number, "noise_std", noise_std, n),
        init_mean=state_vector("init_mean", init_mean, n, limit),
        init_std=each(real_number, "init_std", init_std, n),
        action_limit=each(positive_number, "action_limit", action_limit, m),
        state_limit=limit,
        reward=one_of("reward", reward, ("local", "team")),
        message_size=whole_number("message_size", message_size, high=100_000),
        dtype=_float_type(dtype),
        initial_gain=found.initial_gain,
    )


ENV_OPTIONS = tuple(inspect.signature(resolve_settings).parameters)[1:-1]


def state_vector(name: str, value: Any, size: int, limit: Any, copies: int = 1) -> Floats:
    """Check a global state: a number for all entries, a vector, or a vector per copy."""
    state = real_array(name, value)
    if state.shape not in ((), (size,), (copies, size)):
        raise ValueError(f"{name} must have shape ({size},), got {state.shape}")
    if not (np.abs(state) <= limit).all():
        raise ValueError(f"{name} must be finite and within state_limit, ±{np.squeeze(limit)}")
    return state


def _float_type(dtype: Any) -> np.dtype[Any]:
    for known in (np.float32, np.float64):
        try:
            if np.dtype(dtype) == known:
                return np.dtype(known)
        except TypeError:
            break
    raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")
