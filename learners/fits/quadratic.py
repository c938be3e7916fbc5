"""Quadratic forms as linear functions of their parameters: v'H v = θ · y(v).

y(v) lists the products v_a v_b with b ≤ a, row by row of the lower triangle. The features of a
shorter vector are then a prefix of those of a longer one, so agents of mixed sizes share arrays.
"""

import functools
import math
from typing import TypeVar

import numpy as np

from lqrnet.support.arrays import Floats, Ints

Size = TypeVar("Size", int, Ints)

_triangle = functools.cache(np.tril_indices)


def feature_count(size: Size) -> Size:
    return size * (size + 1) // 2


def features(vectors: Floats) -> Floats:
    """Return y(v) along the last axis."""
    a, b = _triangle(vectors.shape[-1])
    return vectors.take(a, axis=-1) * vectors.take(b, axis=-1)  # in C order, as BLAS needs


def to_matrix(theta: Floats) -> Floats:
    """Return the symmetric H for θ along the last axis."""
    size = math.isqrt(2 * theta.shape[-1])
    return theta[..., _positions(size)] * ((1 + np.eye(size)) / 2)


def to_parameters(matrix: Floats) -> Floats:
    """Return θ for the symmetric H in the last two axes."""
    a, b = _triangle(matrix.shape[-1])
    return matrix[..., a, b] * np.where(a == b, 1.0, 2.0)


@functools.cache
def _positions(size: int) -> Ints:
    a, b = _triangle(size)
    positions = np.zeros((size, size), np.int64)
    positions[a, b] = positions[b, a] = np.arange(len(a))
    return positions
