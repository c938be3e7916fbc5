"""Sums of products of each agent's samples, and least squares on them."""

import numpy as np

from lqrnet.support.arrays import Bools, Floats, Ints
from lqrnet.support.compiled import kernel

_FLOATS_AT_ONCE = 2**17  # keeps a block's work within the processor's cache
_RIDGE = 1e-14


class Moments:
    """Σ v v' for every run and agent, where v is the first `size` entries of a sample."""

    def __init__(self, runs: int, agents: int, size: int) -> None:
        self.size = size
        self.counts = np.zeros((runs, agents), np.int64)
        self._triangles = np.zeros((runs, agents, size * (size + 1) // 2))

    def add(self, run: Ints, agent: Ints, rows: Floats, only: Bools | None = None) -> None:
        _add_products(run, agent, rows, only, self.size, self._triangles, self.counts)

    def sizes(self, run: int) -> Floats:
        """Return (agents, size): the `column_sizes` of the sums."""
        squares = self._triangles[run][:, np.cumsum(np.arange(self.size) + 1) - 1]
        return np.sqrt(np.where(squares > 0, squares, 1))

    def sums(self, run: int, agents: slice | Ints) -> Floats:
        """Return (agents, size, size)."""
        triangles = self._triangles[run, agents]
        a, b = np.tril_indices(self.size)
        sums = np.empty((len(triangles), self.size, self.size))
        sums[:, a, b] = sums[:, b, a] = triangles
        return sums


class StepMoments:
    """The moments of [x; u; x⁺] on patches of up to n states and m inputs.

    Attributes:
        steps: Over all steps.
        starts: Over the first steps of episodes.
    """

    def __init__(self, runs: int, agents: int, n: int, m: int) -> None:
        self._n = n
        self.steps, self.starts = (Moments(runs, agents, 2 * n + m) for _ in range(2))

    def add(self, run: Ints, agent: Ints, rows: Floats, first: Bools) -> None:
        self.steps.add(run, agent, rows)
        self.starts.add(run, agent, rows, first)

    def start_variances(self, run: int) -> Floats:
        """Return (agents, patch states): the mean square of each state at an episode's start."""
        squares = np.diagonal(self.starts.sums(run, slice(None)), axis1=1, axis2=2)
        return squares[:, : self._n] / np.maximum(self.starts.counts[run, :, None], 1)


def blocks(count: int, floats_each: int) -> list[slice]:
    """Split `count` agents into slices that are cheap to work on at once."""
    size = max(_FLOATS_AT_ONCE // floats_each, 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def column_sizes(sums: Floats) -> Floats:
    """Return the root of each diagonal entry, and 1 for a column of zeros."""
    squares = np.diagonal(sums, axis1=-2, axis2=-1)
    return np.sqrt(np.where(squares > 0, squares, 1))


def regress(sums: Floats, regressors: int) -> Floats:
    """Return (agents, targets, regressors), fitting the later entries of v to the first ones.

    The result does not depend on units. A regressor that is always zero gets the coefficient zero.
    """
    scale = column_sizes(sums)[:, :regressors, None]
    gram = sums[:, :regressors, :regressors] / scale / scale.mT + _RIDGE * np.eye(regressors)
    return (solve_each(gram, sums[:, :regressors, regressors:] / scale) / scale).mT


def solve_each(matrices: Floats, right_sides: Floats) -> Floats:
    """Solve a stack of systems. A singular one gives NaN, and leaves the others alone."""
    try:
        return np.linalg.solve(matrices, right_sides)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(right_sides.shape, np.nan)
        pairs = zip(matrices[:, None], right_sides[:, None], strict=True)
        return np.concatenate([solve_each(*pair) for pair in pairs])


@kernel
def _add_products(
    runs: Ints,
    agents: Ints,
    rows: Floats,
    only: Bools | None,
    size: int,
    triangles: Floats,
    counts: Ints,
) -> None:
    for sample in range(len(rows)):
        if only is not None and not only[sample]:
            continue
        run, agent, at = runs[sample], agents[sample], np.uint64(0)
        counts[run, agent] += 1
        for a in range(size):
            factor = rows[sample, a]
            for b in range(np.uint64(a + 1)):
                triangles[run, agent, at + b] += factor * rows[sample, b]
            at += np.uint64(a + 1)
