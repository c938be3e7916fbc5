"""Probing noise whose strength each agent tunes to its own inputs."""

import numpy as np

from lqrnet.envs.views.patches import Patches
from lqrnet.learners.fits.moments import Moments, blocks, regress
from lqrnet.learners.protocol import Task
from lqrnet.support.arrays import Bools, Floats, Ints

_MOST_GROWTH = 100.0


class Probing:
    """The deviation of each input's probing, in `amplitudes` (runs, inputs).

    A sampled physical plant has a small B, so probing of unit size would drown in the noise. Each
    agent therefore fits a one-step model of its patch, and scales its inputs until each moves the
    state `push` times as far as the plant does unprobed at the start of an episode.

    Args:
        fixed: A deviation to keep, in place of tuning.
    """

    def __init__(
        self, task: Task, patches: Patches, push: float, fixed: float | None = None
    ) -> None:
        self._push, self._fixed = push, fixed is not None
        self._n, self._m = patches.states.width, patches.inputs.width
        self._own = patches.inputs.own(task.inputs)
        self._ceilings = task.action_limits / 3
        first = np.minimum(self._ceilings, 1) if fixed is None else fixed
        self.amplitudes = np.zeros((task.runs, task.inputs.total)) + first
        #: Of [x; u; x⁺] on each patch: over all steps, and over the first steps of episodes.
        self.moments = Moments(task.runs, task.agents, 2 * self._n + self._m)
        self._starts = Moments(task.runs, task.agents, 2 * self._n + self._m)

    def add(self, run: Ints, agent: Ints, rows: Floats, first: Bools) -> None:
        self.moments.add(run, agent, rows)
        self._starts.add(run, agent, rows, first)

    def soften(self, runs: Bools) -> None:
        """Probe more gently, after an episode that blew up too soon to yield a sample."""
        self.amplitudes[runs] *= 0.8

    def retune(self, run: int) -> None:
        if self._fixed:
            return
        pushes = np.nan_to_num(self.pushes(run), nan=self._push)
        growth = self._push / np.maximum(pushes, self._push / _MOST_GROWTH)
        self.amplitudes[run] = np.minimum(self.amplitudes[run] * growth, self._ceilings)

    def pushes(self, run: int) -> Floats:
        """Return how far each input's probing moves the state, in starts; NaN if not yet known."""
        n, m, counts = self._n, self._m, self.moments.counts[run]
        effects = np.zeros((len(counts), m))
        for block in blocks(len(counts), self.moments.size**2):
            B = regress(self.moments.sums(run, block), n + m)[..., n:]
            effects[block] = np.linalg.norm(B / self._unprobed(run, block, B)[..., None], axis=1)
        effects[(counts < 1.5 * (n + m)) | (self._starts.counts[run] < 2)] = np.nan
        return effects[self._own] * self.amplitudes[run]

    def start_variances(self, run: int) -> Floats:
        """Return (agents, patch states): the mean square of each state at an episode's start."""
        squares = np.diagonal(self._starts.sums(run, slice(None)), axis1=1, axis2=2)
        return squares[:, : self._n] / np.maximum(self._starts.counts[run, :, None], 1)

    def _unprobed(self, run: int, agents: slice, B: Floats) -> Floats:
        """Return each state's size without probing: that of x₀ or of x₁ - B u₀, if larger."""
        n, m = self._n, self._m
        sums = self._starts.sums(run, agents)
        sums /= np.maximum(self._starts.counts[run, agents, None, None], 1)
        squares = np.diagonal(sums, axis1=1, axis2=2)
        undo = np.concatenate([-B, np.broadcast_to(np.eye(n), (len(B), n, n))], axis=-1)
        free = np.maximum(squares[:, :n], np.vecdot(undo @ sums[:, n:, n:], undo))
        # A state that only the probing moves gives no yardstick, so its present size is the aim.
        probed = squares[:, n + m :]
        free = np.where(free > 1e-12 * probed, free, probed / self._push**2)
        return np.sqrt(np.where(free > 0, free, np.inf))
