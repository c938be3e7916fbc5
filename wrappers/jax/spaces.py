"""Spaces that can be sampled under `jit`."""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces as numpy_spaces
from jax import Array


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    shape: tuple[int, ...]
    dtype: np.dtype | None

    def sample(self, key: Array) -> Array:
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, value: Array) -> Array:
        return jnp.all((value >= self.low) & (value <= self.high))


class Discrete(NamedTuple):
    n: int
    shape: tuple[int, ...] = ()
    dtype: np.dtype = np.dtype(np.int32)

    def sample(self, key: Array) -> Array:
        return jax.random.randint(key, self.shape, 0, self.n, self.dtype)

    def contains(self, value: Array) -> Array:
        return jnp.logical_and(value >= 0, value < self.n)


def jax_space(space: numpy_spaces.Box | numpy_spaces.Discrete) -> Box | Discrete:
    """Return JaxMARL's own class of space if that library is in use, since it accepts no other.

    It is not imported for this, because that takes seconds.
    """
    classes = sys.modules.get("jaxmarl.environments.spaces", sys.modules[__name__])
    if isinstance(space, numpy_spaces.Discrete):
        return classes.Discrete(int(space.n))
    return classes.Box(space.low, space.high, space.shape, space.dtype)
