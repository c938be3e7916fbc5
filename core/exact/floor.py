"""The floor: a cost that no policy can beat with given sensors and links.

There are two methods, `noise_floor` and `reading_floor`. The larger of two bounds is a bound.
"""

import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from lqrnet.exact.bound import Floor
from lqrnet.exact.horizons import Problem, endless_value, values_by_horizon
from lqrnet.exact.influence import plant_hides_noises, plant_outruns_links
from lqrnet.exact.lqg import Episode
from lqrnet.exact.noise_floor import noise_floor
from lqrnet.exact.optimum import dense_matrices
from lqrnet.exact.reading_floor import MAX_SIZE, reading_floor
from lqrnet.graphs import GraphLike
from lqrnet.links import Links
from lqrnet.links.options import LINK_OPTIONS, LinkOptions, PerLink
from lqrnet.network import Network
from lqrnet.noises import checked_noise_std, checked_sensor_std
from lqrnet.support.arrays import Floats, dense
from lqrnet.support.checks import BadValue, warn, whole_number

MAX_FLOOR_STATES = 300
_SMALL_PRICE = 1.05
BITS_IGNORED = (
    "The floor does not count link_bits. No policy can beat it, but it is loose if the links are "
    "too narrow for the news that matters."
)


def cost_floor(
    network: Network,
    hops: float = 1,
    link_delay: "PerLink" = 0,
    noise_std: ArrayLike = 1.0,
    *,
    sensor_std: ArrayLike = 0.0,
    link_loss: "PerLink" = 0.0,
    comm_schedule: Sequence[object] | np.ndarray | None = None,
    link_jitter: int = 0,
    link_burst: float | None = None,
    one_way: "GraphLike | None" = None,
    link_bits: float | None = None,
) -> float:
    """Return a long-run cost per step that no policy can beat on such links. It may be inf.

    It is attained where links carry news at least as fast as the plant spreads it. A warning says
    if shortcuts may have lowered it. The links' options are those of `make_lqr_network`.

    Args:
        hops: Links that news can cross in a step. `math.inf` stands for a coordinator, who has all
            readings at once.
        noise_std: A number, or one for each column of G.
        sensor_std: A number, or one per output.
    """
    given = locals()
    if not isinstance(network, Network):
        raise BadValue.of(
            "network", f"must be a Network, such as env.network, got {type(network).__name__}"
        )
    links = Links.checked(network, cast(LinkOptions, {name: given[name] for name in LINK_OPTIONS}))
    hops = hops if hops == math.inf else whole_number("hops", hops, low=1)
    noise_stds = np.zeros(network.n_noises) + checked_noise_std(network, noise_std)
    sensor_stds = np.zeros(network.n_outputs) + checked_sensor_std(network, sensor_std)
    floor = long_run_floor(network, links, hops, noise_stds**2, sensor_stds**2)
    if floor.loose:
        warn(
            "the floor is a rough one for this network: no policy can beat it, but the least "
            "cost may lie well above it"
        )
    if links.bits is not None and hops < math.inf:
        warn(BITS_IGNORED)
    return floor.cost


def long_run_floor(
    network: Network, links: Links, hops: float, noise: Floats, sensor: Floats | float = 0.0
) -> Floor:
    """Return the floor per step. `noise`, by column of G, and `sensor` are variances."""
    return _floor(network, links, hops, noise, sensor, None)


def episode_floor(
    network: Network,
    links: Links,
    hops: float,
    steps: int,
    mean: Floats,
    start: Floats,
    noise: Floats,
    sensor: Floats | float = 0.0,
) -> Floor:
    """Return the floor of an episode's expected cost. The last three are variances."""
    return _floor(network, links, hops, noise, sensor, Episode(steps, mean, start))


def may_be_out_of_reach(network: Network, links: Links, hops: int, sensor: Floats) -> bool:
    """Say whether the plant tells the floor's ideal agents more than the links tell real ones."""
    if shows_every_noise(network, sensor):
        if not plant_hides_noises(network, links, hops):
            return False
        if max(network.n_states, network.n_inputs) > MAX_SIZE:  # only noises were followed
            return True
    return plant_outruns_links(network, links, hops)


def shows_every_noise(network: Network, sensor: Floats | float) -> bool:
    """Say whether agents read exact states, each of which has an independent noise."""
    return network.reads_states and network.has_noise_per_state and not np.any(sensor)


def _readings_may_add(
    network: Network, links: Links, hops: float, over_central: Callable[[], float]
) -> bool:
    """Say whether `reading_floor` may be notably higher, for agents who read exact states."""
    if hops == math.inf or not len(network.coupling.sender):
        return False
    if links.period > 1 or plant_hides_noises(network, links, int(hops)):
        return True
    # Only lost packets keep agents from working out each noise. That adds little to a small price.
    return links.is_random and over_central() > _SMALL_PRICE


def _floor(
    network: Network,
    links: Links,
    hops: float,
    noise: Floats,
    sensor: Floats | float,
    episode: Episode | None,
) -> Floor:
    if max(network.n_states, network.n_inputs) > MAX_FLOOR_STATES:
        raise ValueError(f"the floor is limited to {MAX_FLOOR_STATES} states and inputs")
    with np.errstate(all="ignore"):
        by_noises = true_state_floor(network, links, hops, noise, episode)
        exact = shows_every_noise(network, sensor)

        def over_central() -> float:
            central = true_state_floor(network, links, math.inf, noise, episode).cost
            return by_noises.cost / central if central else math.inf

        if by_noises.cost == math.inf:
            return by_noises
        if exact and not _readings_may_add(network, links, hops, over_central):
            return by_noises
        sensor_stds = np.sqrt(np.zeros(network.n_outputs) + sensor)
        try:
            by_readings = reading_floor(network, links, hops, np.sqrt(noise), sensor_stds, episode)
        except ValueError:  # too large or too slow a plant
            return by_noises if exact else by_noises._replace(loose=True)
    if exact:  # either method then suits the env, so the floor is rough only if both are
        by_readings = by_readings._replace(loose=by_readings.loose and by_noises.loose)
    return by_readings._replace(cost=max(by_noises.cost, by_readings.cost))


@np.errstate(all="ignore")
def true_state_floor(
    network: Network, links: Links, hops: float, noise: Floats, episode: Episode | None
) -> Floor:
    """Return the floor for agents who are told of noises exactly, whatever their sensors' noise.

    It follows the noises that enter a single state. All agents are told of the others at once.
    """
    if network.has_noise_per_state:
        return noise_floor(network, links, hops, noise, episode)
    G = dense(network.G)
    single = np.count_nonzero(G, axis=0) == 1
    floor = noise_floor(network, links, hops, G[:, single] ** 2 @ noise[single], episode)
    shared = G[:, ~single] * np.sqrt(noise[~single])
    return floor._replace(cost=floor.cost + _central_cost(network, shared, episode))


def _central_cost(network: Network, noise: Floats, episode: Episode | None) -> float:
    """Return Σ tr(noise' P noise), over the noises of an episode or for one step of many."""
    problem = Problem(*dense_matrices(network, "the floor"))
    if episode is None:
        P, growing = endless_value(problem)
        return 0.0 if growing.any() else float((noise * (P @ noise)).sum())
    values = values_by_horizon(problem, episode.steps - 1)
    costs = [float((noise * (P @ noise)).sum()) for P in values]
    return sum(costs) + (episode.steps - len(costs)) * costs[-1]
