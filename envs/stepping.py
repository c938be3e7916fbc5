"""Taking the simulator's copies through the plant and the exchange, a group at a time.

The kernels loop over the group innermost, so that a small network's arithmetic runs on vectors.
A large network goes one copy at a time. The bits are the same whatever the groups.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from lqrnet.envs.dynamics import Copies, Plant, Tile, charge, draw_starts, load, move, sense, settle
from lqrnet.envs.exchange import Exchange, exchange_readings
from lqrnet.links.channel import next_tick
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.compiled import lean_kernel
from lqrnet.support.streams import Group

BAD_ACTION = -1
_ENTRIES_PER_GROUP = 2048  # of z: a group's arrays then stay in the processor's cache
_FEWEST_LANES = 8
_SMALL_PLANT = 200  # nonzeros of [A B]


class Buffers(NamedTuple):
    plant: Plant
    copies: Copies
    exchange: Exchange
    actions: Floats
    tile: Tile


def group_size(plant: Plant, count: int) -> int | None:
    """Return how many of `count` copies go together, or None for one at a time.

    One at a time is compiled separately, which only a network of some size repays.
    """
    lanes = min(count, _ENTRIES_PER_GROUP // len(plant.limit))
    return (
        None if lanes < _FEWEST_LANES and len(plant.step_values) > _SMALL_PLANT else max(lanes, 1)
    )


@lean_kernel
def advance(buffers: Buffers, which: Ints, lanes: int | None, max_cycles: int) -> int:
    """Step the consecutive copies `which`. Return how many episodes ended, or `BAD_ACTION`."""
    plant, copies, exchange, actions, tile = buffers
    channel = exchange.port.channel
    finite = True
    for action in actions[which[0] : which[-1] + 1].flat:
        finite &= math.isfinite(action)
    if not finite:
        return BAD_ACTION

    ended = 0
    for first in range(0, len(which), len(tile.cost)):
        group = _group(which, first, lanes)
        load(plant, copies, tile, actions, group)
        charge(plant, tile, group)
        move(plant, copies, tile, group)
        ended += settle(plant, copies, tile, channel.step, group, max_cycles)
        next_tick(channel, group)
        if plant.has_sensors:
            sense(plant, copies, tile, group)
        exchange_readings(exchange, copies.y, actions, group, np.bool_(False))
    return ended


@lean_kernel
def restart(buffers: Buffers, lanes: int | None, which: Ints, states: Floats) -> None:
    """Start an episode in the copies `which`: from their rows of `states`, unless that is empty."""
    plant, copies, exchange, actions, tile = buffers
    channel = exchange.port.channel
    observations = exchange.observations
    for first in range(0, len(which), len(tile.cost)):
        group = _group(which, first, lanes)
        draw_starts(plant, copies, tile, group)
        for e in group:
            for k in range(states.shape[1]):
                copies.x[e, k] = states[e, k]
            for i in range(observations.shape[1]):
                for column in range(observations.shape[2]):
                    observations[e, i, column] = 0.0
            channel.step[e] = 0
        next_tick(channel, group)
        if plant.has_sensors:
            sense(plant, copies, tile, group)
        exchange_readings(exchange, copies.y, actions, group, np.bool_(True))


def _group(which: Ints, first: int, lanes: int | None) -> Group:
    """Without `lanes`, one copy in a tuple: loops over that vanish when they are compiled."""
    return (which[first],) if lanes is None else which[first : first + lanes]


@overload(_group, strict=False, jit_options={"_nrt": True})
def _compile_group(which: Any, first: Any, lanes: Any) -> Any:
    if lanes == types.none:
        return lambda which, first, lanes: (which[first],)
    return lambda which, first, lanes: which[first : first + lanes]
