"""Random streams for compiled loops, one for each copy of a simulation.

A stream is a 64-bit counter passed through the SplitMix64 mixer (Steele, Lea and Flood, 2014).
A copy therefore draws the same numbers alone and in any batch. NumPy's generators would give that
only at the price of one Python call per copy and step.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.checks import whole_number
from lqrnet.support.compiled import kernel, kernel_part, lean_kernel

Seeds = int | Sequence[int] | None
#: Some of a batch's copies, by number.
Group: TypeAlias = Ints | tuple[Any]

#: No normal draw is larger: the polar method stops at sqrt(-2 log 2⁻¹⁰⁶).
WIDEST_DRAW = 12.2
_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_PLANT, _LINKS, _LEARNER = range(3)


class Normals(NamedTuple):
    """Space to draw from several streams side by side, each in a lane."""

    draws: Floats  # (count + 1, lanes): draws come in pairs, so one may be left over
    missed: Ints
    scale: Floats


def plant_and_link_keys(seed: Seeds, copies: int) -> tuple[Ints, Ints]:
    """Return each copy's keys. Copy 0 under `seed` is the same as any copy given `seed` itself."""
    return _keys(seed, copies, _PLANT), _keys(seed, copies, _LINKS)


def learner_streams(seeds: Sequence[int]) -> Ints:
    """Return a stream per seed, independent of the simulator's under the same seeds."""
    return _keys(seeds, len(seeds), _LEARNER)


def _keys(seed: Any, copies: int, purpose: int) -> Ints:
    if np.ndim(seed) == 0:
        entropy = None if seed is None else whole_number("seed", seed, high=math.inf)
        sequence = np.random.SeedSequence(entropy, spawn_key=(purpose,))
        return sequence.generate_state(copies, np.uint64)
    if len(seed) != copies:
        raise ValueError(f"seed must be one number or one per copy ({copies}), got {len(seed)}")
    return np.concatenate([_keys(one, 1, purpose) for one in seed])


@lean_kernel
def _scramble(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@lean_kernel
def branch(key: np.uint64, index: int) -> np.uint64:
    """Return the `index`-th independent stream under `key`."""
    return _scramble(key + np.uint64(index + 1) * _STRIDE)


@lean_kernel
def uniform(stream: np.uint64) -> tuple[np.uint64, float]:
    """Return the advanced stream and a draw from [-1, 1)."""
    stream += _STRIDE
    return stream, float(np.int64(_scramble(stream)) >> 10) * 2.0**-53


@kernel
def fill_normal(streams: Ints, copies: Ints, out: Floats) -> None:
    """Fill the rows `copies` of `out` with standard normal draws."""
    count, lanes = out.shape[1], len(copies)
    normals = Normals(
        np.empty((count + 1, lanes)),
        np.empty(lanes, np.uint32),
        np.empty(lanes),
    )
    draw_normals(streams, copies, count, normals)
    for lane, e in enumerate(copies):
        for k in range(count):
            out[e, k] = normals.draws[k, lane]


@kernel_part
def draw_normals(streams: Ints, copies: Group, count: int, normals: Normals) -> None:
    """Draw `count` standard normals for each copy, in its lane, by Marsaglia's polar method.

    Lanes whose point misses the unit disc are listed to try again, which is faster than a branch
    that the processor cannot predict.
    """
    (draws, missed, scale), lanes = normals, len(copies)
    if lanes == 1:
        streams[copies[0]] = _draw_alone(streams[copies[0]], count, draws)
        return
    for pair in range((count + 1) // 2):
        a, b = draws[2 * pair], draws[2 * pair + 1]
        for lane in range(lanes):
            missed[lane] = lane
        misses = lanes
        while misses:
            tries, misses = misses, 0
            for attempt in range(tries):
                again = missed[attempt]
                stream, x = uniform(streams[copies[again]])
                streams[copies[again]], y = uniform(stream)
                a[again], b[again], missed[np.uint64(misses)] = x, y, again
                radius = x * x + y * y
                misses += int((radius >= 1.0) | (radius == 0.0))
        for lane in range(lanes):
            scale[lane] = math.log(a[lane] * a[lane] + b[lane] * b[lane])
        for lane in range(lanes):  # on its own, this runs on vectors
            scale[lane] = math.sqrt(-2.0 * scale[lane] / (a[lane] * a[lane] + b[lane] * b[lane]))
        for lane in range(lanes):
            a[lane] *= scale[lane]
            b[lane] *= scale[lane]


@kernel_part
def _draw_alone(stream: np.uint64, count: int, draws: Floats) -> np.uint64:
    """Draw the same normals for a single lane, and return the advanced stream.

    A point that misses is overwritten by the next, so here too no branch depends on chance.
    """
    row = np.uint64(0)
    while row < count:
        stream, x = uniform(stream)
        stream, y = uniform(stream)
        draws[row, 0], draws[row + np.uint64(1), 0], radius = x, y, x * x + y * y
        row += np.uint64(2 * ((radius < 1.0) & (radius != 0.0)))
    for k in range(0, count, 2):
        radius = draws[k, 0] * draws[k, 0] + draws[k + 1, 0] * draws[k + 1, 0]
        scale = math.sqrt(-2.0 * math.log(radius) / radius)
        draws[k, 0] *= scale
        draws[k + 1, 0] *= scale
    return stream
