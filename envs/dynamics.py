"""The plant: starts, costs, steps and readings, for a batch of copies."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lqrnet.envs.settings import Settings
from lqrnet.support import audit
from lqrnet.support.arrays import Bools, Floats, Ints
from lqrnet.support.compiled import inlined, kernel_part
from lqrnet.support.streams import Group, Normals, branch, draw_normals


class Plant(NamedTuple):
    """The matrices act on z = [x; u], and are kept as the three arrays of the CSR format.

    Where the plant has a G, the noise w follows u in z.
    """

    step_rows: Ints  # [A B], or [A B G]
    step_columns: Ints
    step_values: Floats
    cost_rows: Ints  # diag(Q, R)
    cost_columns: Ints
    cost_values: Floats
    sensor_rows: Ints  # C
    sensor_columns: Ints
    sensor_values: Floats
    owner: Ints  # for each entry of [x; u]: its agent, and its place among that agent's entries
    place: Ints
    worst_cost: Floats  # per agent: the most that a step within the limits can cost
    init_mean: Floats
    init_std: Floats
    noise_std: Floats
    noisy: bool
    has_noise_per_state: bool
    sensor_std: Floats
    has_sensors: bool
    noisy_sensors: bool
    limit: Floats  # of each entry of [x; u]
    team_reward: bool


class Copies(NamedTuple):
    """What differs between copies."""

    x: Floats
    y: Floats  # x itself, without sensors
    u: Floats  # as the last step applied it
    key: Ints
    stream: Ints
    sensor_stream: Ints  # apart, so that sensors change neither the starts nor the plant's noise
    episodes: Ints  # started since seeding
    rewards: Floats
    episode_cost: Floats
    terminated: Bools
    truncated: Bools


class Tile(NamedTuple):
    """Working space for a few copies, with a column each, so that arithmetic runs on vectors."""

    z: Floats
    rewards: Floats
    weighted: Floats
    cost: Floats
    normals: Normals


@audit.unwatched()
def build_plant(settings: Settings) -> Plant:
    net = settings.network
    A, B, Q, R = (sparse.csr_array(matrix) for matrix in (net.A, net.B, net.Q, net.R))
    noises = [] if net.has_noise_per_state else [sparse.csr_array(net.G)]
    step = sparse.hstack([A, B, *noises], format="csr")
    sensors = sparse.csr_array(net.C if settings.has_sensors else (1, 1), dtype=float)
    cost = sparse.block_diag([Q, R], format="csr")
    owner = np.concatenate([net.states.owner, net.inputs.owner])
    limits = np.concatenate([settings.state_limits, settings.action_limits])
    with np.errstate(over="ignore"):  # as where scoring lifts the limits
        worst_costs = limits * (abs(cost) @ limits)
    return Plant(
        step.indptr.astype(np.uint32),
        step.indices.astype(np.uint32),
        step.data.copy(),
        cost.indptr.astype(np.uint32),
        cost.indices.astype(np.uint32),
        cost.data.copy(),
        sensors.indptr.astype(np.uint32),
        sensors.indices.astype(np.uint32),
        sensors.data.copy(),
        owner=owner.astype(np.uint32),
        place=np.concatenate([net.states.place, net.inputs.place]).astype(np.uint32),
        worst_cost=np.bincount(owner, worst_costs).astype(float),
        init_mean=np.zeros(net.n_states) + settings.init_mean.ravel(),
        init_std=settings.init_stds,
        noise_std=settings.noise_stds,
        noisy=bool(np.any(settings.noise_std)),
        has_noise_per_state=net.has_noise_per_state,
        sensor_std=settings.sensor_stds,
        has_sensors=settings.has_sensors,
        noisy_sensors=bool(np.any(settings.sensor_std)),
        limit=limits,
        team_reward=settings.reward == "team",
    )


def build_copies(settings: Settings, count: int) -> Copies:
    net = settings.network
    x = np.zeros((count, net.n_states))
    return Copies(
        x=x,
        y=np.zeros((count, net.n_outputs)) if settings.has_sensors else x,
        u=np.zeros((count, net.n_inputs)),
        key=np.zeros(count, np.uint64),
        stream=np.zeros(count, np.uint64),
        sensor_stream=np.zeros(count, np.uint64),
        episodes=np.zeros(count, np.int64),
        rewards=np.zeros((count, net.n_agents)),
        episode_cost=np.zeros(count),
        terminated=np.zeros(count, bool),
        truncated=np.zeros(count, bool),
    )


def build_tile(settings: Settings, lanes: int) -> Tile:
    net = settings.network
    noises = 0 if net.has_noise_per_state else net.n_noises
    return Tile(
        z=np.zeros((net.n_states + net.n_inputs + noises, lanes)),
        rewards=np.zeros((net.n_agents, lanes)),
        weighted=np.zeros(lanes),
        cost=np.zeros(lanes),
        normals=Normals(
            draws=np.zeros((max(net.n_states, net.n_outputs, noises) + 1, lanes)),
            missed=np.zeros(lanes, np.uint32),
            scale=np.zeros(lanes),
        ),
    )


@kernel_part
def draw_starts(plant: Plant, copies: Copies, tile: Tile, group: Group) -> None:
    """Begin an episode on its own stream, so that its noise does not depend on earlier ones."""
    n = len(plant.init_mean)
    for e in group:
        copies.stream[e] = branch(copies.key[e], copies.episodes[e])
        copies.sensor_stream[e] = branch(copies.stream[e], -1)  # not among that stream's draws
        copies.episodes[e] += 1
        copies.episode_cost[e] = 0.0
    draw_normals(copies.stream, group, n, tile.normals)
    for k in range(n):
        for lane, e in enumerate(group):
            start = plant.init_mean[k] + plant.init_std[k] * tile.normals.draws[k, lane]
            copies.x[e, k] = min(max(start, -plant.limit[k]), plant.limit[k])
    for e in group:
        for k in range(copies.u.shape[1]):
            copies.u[e, k] = 0.0


@kernel_part
def load(plant: Plant, copies: Copies, tile: Tile, actions: Floats, group: Group) -> None:
    """z = [x; u], where u is the actions within their limits."""
    n = len(plant.init_mean)
    for k in range(n):
        for lane, e in enumerate(group):
            tile.z[k, lane] = copies.x[e, k]
    for j in range(np.uint64(copies.u.shape[1])):
        row = np.uint64(n) + np.uint64(j)
        owner, place, limit = plant.owner[row], plant.place[row], plant.limit[row]
        for lane, e in enumerate(group):
            tile.z[row, lane] = copies.u[e, j] = min(max(actions[e, owner, place], -limit), limit)


@inlined
def _add_row_product(
    rows: Ints, columns: Ints, values: Floats, k: int, z: Floats, sums: Floats, lanes: int
) -> None:
    """sums += (row k of a CSR matrix) z, in each lane."""
    if lanes == 1:  # a sum in a register does not wait for memory
        total = sums[0]
        for entry in range(rows[k], rows[k + 1]):
            total += values[entry] * z[columns[entry], 0]
        sums[0] = total
    else:
        for entry in range(rows[k], rows[k + 1]):
            value, column = values[entry], columns[entry]
            for lane in range(lanes):
                sums[lane] += value * z[column, lane]


@kernel_part
def charge(plant: Plant, tile: Tile, group: Group) -> None:
    """cost = z' diag(Q, R) z, and an agent's reward is minus its own rows of that."""
    z, rewards, weighted, cost, lanes = tile.z, tile.rewards, tile.weighted, tile.cost, len(group)
    for i in range(len(rewards)):
        for lane in range(lanes):
            rewards[i, lane] = 0.0
    for lane in range(lanes):
        cost[lane] = 0.0
    lone_cost = 0.0
    for k in range(len(plant.owner)):
        for lane in range(lanes):
            weighted[lane] = 0.0
        _add_row_product(
            plant.cost_rows, plant.cost_columns, plant.cost_values, k, z, weighted, lanes
        )
        owner = plant.owner[k]
        for lane in range(lanes):
            part = z[k, lane] * weighted[lane]
            rewards[owner, lane] -= part
            if lanes == 1:
                lone_cost += part
            else:
                cost[lane] += part
    cost[0] += lone_cost


@kernel_part
def move(plant: Plant, copies: Copies, tile: Tile, group: Group) -> None:
    """x⁺ = A x + B u + G w. A state that passes its limit is clipped, and terminates its copy."""
    n, lanes, normals = len(plant.init_mean), len(group), tile.normals
    if plant.noisy:
        draw_normals(copies.stream, group, len(plant.noise_std), normals)
    adds_noise = plant.noisy and plant.has_noise_per_state
    if plant.noisy and not adds_noise:
        for k in range(len(plant.noise_std)):
            for lane in range(lanes):
                tile.z[len(plant.owner) + k, lane] = plant.noise_std[k] * normals.draws[k, lane]
    for e in group:
        copies.terminated[e] = False

    moved = normals.draws
    for k in range(n):
        deviation, limit = plant.noise_std[k] if adds_noise else 0.0, plant.limit[k]
        for lane in range(lanes):
            moved[k, lane] = deviation * moved[k, lane] if adds_noise else 0.0
        _add_row_product(
            plant.step_rows, plant.step_columns, plant.step_values, k, tile.z, moved[k], lanes
        )
        for lane, e in enumerate(group):
            x = moved[k, lane]
            if not abs(x) <= limit:  # true for NaN too
                x = -limit if x < 0 else limit
                copies.terminated[e] = True
            copies.x[e, k] = x


@kernel_part
def sense(plant: Plant, copies: Copies, tile: Tile, group: Group) -> None:
    """y = C x + v."""
    p, lanes, read = len(plant.sensor_std), len(group), tile.normals.draws
    if plant.noisy_sensors:
        draw_normals(copies.sensor_stream, group, p, tile.normals)
    for k in range(len(plant.init_mean)):
        for lane, e in enumerate(group):
            tile.z[k, lane] = copies.x[e, k]
    for k in range(p):
        deviation = plant.sensor_std[k]
        for lane in range(lanes):
            read[k, lane] = deviation * read[k, lane] if plant.noisy_sensors else 0.0
        _add_row_product(
            plant.sensor_rows, plant.sensor_columns, plant.sensor_values, k, tile.z, read[k], lanes
        )
        for lane, e in enumerate(group):
            copies.y[e, k] = read[k, lane]


@kernel_part
def settle(
    plant: Plant, copies: Copies, tile: Tile, step: Ints, group: Group, max_cycles: int
) -> int:
    """Hand out the rewards, with the charge for any blow-up. Return how many episodes ended."""
    ended, rewards, cost = 0, tile.rewards, tile.cost
    for lane, e in enumerate(group):
        step[e] += 1
        escaped = copies.terminated[e]
        if escaped:
            for i in range(len(rewards)):
                penalty = (max(max_cycles - step[e], 0) + 1) * plant.worst_cost[i]
                rewards[i, lane] -= penalty
                cost[lane] += penalty
        copies.episode_cost[e] += cost[lane]
        copies.truncated[e] = step[e] >= max_cycles and not escaped
        ended += int(escaped or step[e] >= max_cycles)
    for i in range(len(rewards)):
        for lane, e in enumerate(group):
            copies.rewards[e, i] = -cost[lane] if plant.team_reward else rewards[i, lane]
    return ended
