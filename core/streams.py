"""Random streams for compiled loops, one for each copy of a simulation.

A stream is a 64-bit counter passed through the SplitMix64 mixer (Steele, Lea and Flood, 2014).
A copy therefore draws the same numbers alone and in any batch. NumPy's generators would give that
only at the price of one Python call per copy and step.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lqrnet.arrays import Floats, Ints
from lqrnet.checks import whole_number
from lqrnet.compiled import kernel

Seeds = int | Sequence[int] | None

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_PLANT, _LINKS, _LEARNER = range(3)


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


@kernel
def _scramble(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def branch(key: np.uint64, index: int) -> np.uint64:
    """Return the `index`-th independent stream under `key`."""
    return _scramble(key + np.uint64(index + 1) * _STRIDE)


@kernel
def uniform(stream: np.uint64) -> tuple[np.uint64, float]:
    """Return the advanced stream and a draw from [-1, 1)."""
    stream += _STRIDE
    return stream, float(np.int64(_scramble(stream)) >> 10) * 2.0**-53


@kernel
def fill_normal(streams: Ints, copies: Ints, out: Floats) -> None:
    """Fill the rows `copies` of `out` with standard normal draws, by Marsaglia's polar method."""
    width = out.shape[1]
    for e in copies:
        stream = streams[e]
        for k in range(0, width, 2):
            radius = 0.0
            while not 0.0 < radius < 1.0:
                stream, a = uniform(stream)
                stream, b = uniform(stream)
                radius = a * a + b * b
            scale = math.sqrt(-2.0 * math.log(radius) / radius)
            out[e, k] = a * scale
            if k + 1 < width:
                out[e, k + 1] = b * scale
        streams[e] = stream
