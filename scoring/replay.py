"""What K* would have cost on the starts and noise that a `Meter` noted."""

from typing import NamedTuple

import numpy as np

from lqrnet.envs.dynamics import (
    Copies,
    Plant,
    Tile,
    build_copies,
    build_plant,
    build_tile,
    charge,
    draw_starts,
    move,
)
from lqrnet.envs.meter import COUNT, FIRST_EPISODE, KEY, LENGTH
from lqrnet.envs.settings import Settings
from lqrnet.exact.optimum import optimal_gain
from lqrnet.scoring.references import without_limits
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.compiled import lean_kernel


class Replay(NamedTuple):
    cost_at_marks: Floats
    cost_of_stretches: Floats
    escaped: bool  # whether a state passed its limit


def replay_optimum(settings: Settings, stretches: Ints, marks: Ints) -> Replay:
    """Run K* on the true state, without limits. A ValueError says if there is no K*."""
    gain = np.ascontiguousarray(optimal_gain(settings.network))
    plant = build_plant(without_limits(settings))
    buffers = plant, build_copies(settings, 1), build_tile(settings, 1)
    costs = np.zeros(len(marks)), np.zeros(len(stretches))
    escaped = _replay(*buffers, gain, settings.state_limits, stretches, marks, *costs)
    return Replay(*costs, escaped)


@lean_kernel
def _replay(
    plant: Plant,
    copies: Copies,
    tile: Tile,
    gain: Floats,
    limits: Floats,
    stretches: Ints,
    marks: Ints,
    cost_at_marks: Floats,
    cost_of_stretches: Floats,
) -> bool:
    (m, n), x, alone = gain.shape, copies.x, (np.uint32(0),)
    total, steps, passed, escaped = 0.0, 0, 0, False
    for row in range(len(stretches)):
        copies.key[0], copies.episodes[0] = stretches[row, KEY], stretches[row, FIRST_EPISODE]
        for _ in range(stretches[row, COUNT]):
            draw_starts(plant, copies, tile, alone)
            for k in range(n):
                x[0, k] = min(max(x[0, k], -limits[k]), limits[k])  # as the env's start is
            for _ in range(stretches[row, LENGTH]):
                for k in range(n):
                    tile.z[k, 0] = x[0, k]
                for j in range(m):
                    u = 0.0
                    for k in range(n):
                        u -= gain[j, k] * x[0, k]
                    tile.z[n + j, 0] = u
                charge(plant, tile, alone)
                move(plant, copies, tile, alone)
                for k in range(n):
                    escaped |= abs(x[0, k]) > limits[k]
                total += tile.cost[0]
                cost_of_stretches[row] += tile.cost[0]
                steps += 1
                if passed < len(marks) and steps == marks[passed]:
                    cost_at_marks[passed] = total
                    passed += 1
    return escaped
