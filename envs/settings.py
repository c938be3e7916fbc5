"""Everything that defines an environment, checked and with defaults filled in."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from lqrnet.envs.scenarios import ScenarioLike, find_scenario
from lqrnet.envs.scenarios.scenario import link_defaults_of
from lqrnet.envs.senses import Layout
from lqrnet.links import Links
from lqrnet.links.options import LinkOptions
from lqrnet.network import Network
from lqrnet.noises import (
    checked_noise_std,
    checked_sensor_std,
    noise_covariance,
    sensor_noise_as_states,
)
from lqrnet.support import audit
from lqrnet.support.arrays import Floats, Matrix, Sparse, number_or_vector, real_array
from lqrnet.support.checks import BadValue, one_of, positive_number, real_number, warn, whole_number
from lqrnet.support.streams import WIDEST_DRAW


class UnsizedOptions(LinkOptions, total=False):
    max_cycles: int | None
    noise_std: ArrayLike | None
    sensor_std: ArrayLike | None
    init_mean: ArrayLike
    init_std: ArrayLike | None
    action_limit: ArrayLike | None
    state_limit: ArrayLike | None
    reward: str
    message_size: int
    dtype: DTypeLike


class EnvOptions(UnsizedOptions, total=False):
    """The options that `make_lqr_network` documents, for the functions that pass them on."""

    n_agents: int | None


ENV_OPTIONS = tuple(EnvOptions.__annotations__)
#: Options that change neither the plant nor the links, so a policy may choose them.
FREE_OPTIONS = ("message_size", "reward", "dtype")


@dataclass(frozen=True, eq=False)
class Settings:
    """Deviations and limits are as given, a number or a vector. Their plurals are vectors."""

    network: Network
    links: Links
    max_cycles: int
    noise_std: float | Floats
    sensor_std: float | Floats
    init_mean: Floats
    init_std: float | Floats
    action_limit: float | Floats
    state_limit: float | Floats
    reward: str
    message_size: int
    dtype: np.dtype[np.floating]
    initial_gain: Matrix | None

    @property
    def noise_stds(self) -> Floats:
        return np.zeros(self.network.n_noises) + self.noise_std

    @property
    def sensor_stds(self) -> Floats:
        return np.zeros(self.network.n_outputs) + self.sensor_std

    @property
    def has_sensors(self) -> bool:
        """Whether the agents' readings are anything else than their own exact states."""
        return not self.network.reads_states or bool(np.any(self.sensor_std))

    @cached_property
    @audit.unwatched()
    def noise_covariance(self) -> Sparse:
        return noise_covariance(self.network, self.noise_std)

    @property
    def state_noise_stds(self) -> Floats:
        """The deviation of what a step's noise adds to each state."""
        if self.network.has_noise_per_state:
            return self.noise_stds
        return np.sqrt(self.noise_covariance.diagonal())

    @property
    def init_stds(self) -> Floats:
        return np.zeros(self.network.n_states) + self.init_std

    @property
    @audit.unwatched()
    def usual_readings(self) -> Floats:
        """The size of each reading at the start of an episode, or after a step's noise."""
        states = np.maximum(self.init_stds, self.state_noise_stds) + np.abs(self.init_mean.ravel())
        return np.sqrt(self.network.C**2 @ states**2 + self.sensor_stds**2)

    @property
    def action_limits(self) -> Floats:
        return np.zeros(self.network.n_inputs) + self.action_limit

    @property
    def state_limits(self) -> Floats:
        return np.zeros(self.network.n_states) + self.state_limit

    @cached_property
    def layout(self) -> Layout:
        net, output_limits = self.network, self._output_limits()
        return Layout(
            *(net.outputs, net.inputs, self.links, net.weights),
            output_limits=output_limits,
            action_limits=self.action_limits,
            message_limit=float(max(self.state_limits.max(), output_limits.max())),
            message_size=self.message_size,
            dtype=self.dtype,
        )

    @audit.unwatched()
    def _output_limits(self) -> Floats:
        """Return bounds for the observation space. Readings are never clipped to them."""
        if not self.has_sensors:
            return self.state_limits
        limits = abs(self.network.C) @ self.state_limits + WIDEST_DRAW * self.sensor_stds
        return np.where(limits > 0, limits, 1.0)

    def with_sensor_noise_as_states(self) -> "Settings":
        """Return an env with the same readings and costs, in which all noise is the plant's."""
        deviations = self.sensor_stds[self.sensor_stds > 0]
        if not len(deviations):
            return self
        mean = np.zeros(self.network.n_states) + self.init_mean.ravel()
        return replace(
            self,
            network=sensor_noise_as_states(self.network, self.sensor_stds > 0),
            noise_std=np.concatenate([self.noise_stds, deviations]),
            sensor_std=0.0,
            init_mean=np.concatenate([mean, 0 * deviations]),
            init_std=np.concatenate([self.init_stds, deviations]),
            state_limit=np.concatenate([self.state_limits, WIDEST_DRAW * deviations]),
        )

    def options(self) -> EnvOptions:
        """Return the arguments besides the network that make this env again, as JSON holds them."""
        return {
            "max_cycles": self.max_cycles,
            "noise_std": np.asarray(self.noise_std).tolist(),
            "sensor_std": np.asarray(self.sensor_std).tolist(),
            "init_mean": self.init_mean.tolist(),
            "init_std": np.asarray(self.init_std).tolist(),
            "action_limit": np.asarray(self.action_limit).tolist(),
            "state_limit": np.asarray(self.state_limit).tolist(),
            "reward": self.reward,
            "message_size": self.message_size,
            **self.links.options(),
            "dtype": self.dtype.name,
        }


def resolve_settings(scenario: ScenarioLike, options: EnvOptions) -> Settings:
    """Check the options that `make_lqr_network` documents."""
    for name in options:
        one_of("env option", name, ENV_OPTIONS)
    found = find_scenario(scenario, options.get("n_agents"))

    def given(name: str, default: object) -> object:
        return default if (value := options.get(name)) is None else value

    def each(check: Callable[[str, object], float], name: str, default: object) -> float | Floats:
        size, entry = (m, "input") if name == "action_limit" else (n, "state")
        return number_or_vector(check, name, given(name, default), size, entry)

    n, m = found.network.n_states, found.network.n_inputs
    limit = each(positive_number, "state_limit", found.state_limit)
    link_options = {name: given(name, value) for name, value in link_defaults_of(found).items()}
    settings = Settings(
        network=found.network,
        links=Links.checked(found.network, cast(LinkOptions, {**options, **link_options})),
        max_cycles=whole_number("max_cycles", given("max_cycles", found.max_cycles), low=1),
        noise_std=checked_noise_std(found.network, given("noise_std", found.noise_std)),
        sensor_std=checked_sensor_std(found.network, given("sensor_std", found.sensor_std)),
        init_mean=state_vector("init_mean", options.get("init_mean", 0.0), n, limit),
        init_std=each(real_number, "init_std", found.init_std),
        action_limit=each(positive_number, "action_limit", found.action_limit),
        state_limit=limit,
        reward=one_of("reward", options.get("reward", "local"), ("local", "team")),
        message_size=whole_number("message_size", options.get("message_size", 0), high=100_000),
        dtype=_float_type(options.get("dtype", np.float32)),
        initial_gain=found.initial_gain,
    )
    is_burst_alone = settings.links.burst is not None and options.get("link_loss") is None
    if is_burst_alone and not settings.links.losses.any():
        warn("link_burst has no effect without a link_loss")
    if settings.links.bits is not None:
        _check_packets(settings)
    return settings


@audit.unwatched()
def _check_packets(settings: Settings) -> None:
    """Refuse packets that do not fit, and warn if their numbers cannot hold typical readings."""
    form = settings.layout.after_exchange()[0]
    if form.bits == 8 * settings.dtype.itemsize or not settings.links.count:
        return
    sizes = settings.usual_readings
    smallest = math.ldexp(1, form.least_exponent - form.mantissa)
    is_outside = (sizes > 0) & ((sizes < smallest) | (2 * sizes > form.largest))
    for output in np.flatnonzero(is_outside)[:1]:
        warn(
            f"under link_bits, the env's packets have {form.bits}-bit numbers, which range from "
            f"{smallest:.2g} to {form.largest:.3g}, but reading {output} starts at about "
            f"{sizes[output]:.2g}. Raise link_bits, or give the plant other units"
        )


def state_vector(
    name: str, value: object, size: int, limit: float | Floats, copies: int = 1
) -> Floats:
    """Check a global state: a number for all entries, a vector, or a vector per copy."""
    state = real_array(name, value)
    if state.shape not in ((), (size,), (copies, size)):
        raise BadValue.of(name, f"must have shape ({size},), got {state.shape}")
    if not (np.abs(state) <= limit).all():
        raise BadValue.of(name, f"must be finite and within state_limit, ±{np.squeeze(limit)}")
    return state


def _float_type(dtype: DTypeLike) -> np.dtype[np.floating]:
    for known in (np.float32, np.float64):
        try:
            if np.dtype(dtype) == known:
                return np.dtype(known)
        except TypeError:
            break
    raise BadValue.of("dtype", f"must be float32 or float64, got {dtype!r}")
