"""Probing noise whose strength each agent tunes to its own inputs."""

import numpy as np

from lqrnet.learners.fits.moments import StepMoments, blocks, regress
from lqrnet.learners.protocol import Task
from lqrnet.links.patches import Patches
from lqrnet.support.arrays import Bools, Floats

_MOST_GROWTH = 100.0


class Probing:
    """The deviation of each input's probing, in `amplitudes` (runs, inputs).

    A sampled physical plant has a small B, so probing of unit size would drown in the noise. Each
    agent therefore fits a one-step model of its patch, and scales its inputs until each moves the
    state `push` times as far as the plant does unprobed at the start of an episode.

    Args:
        moments: Of the samples on `patches`. Their owner adds to them.
        fixed: A deviation to keep, in place of tuning.
    """

    def __init__(
        self,
        task: Task,
        patches: Patches,
        moments: StepMoments,
        push: float,
        fixed: float | None = None,
    ) -> None:
        self._moments, self._push, self.is_fixed = moments, push, fixed is not None
        self._n, self._m = patches.states.width, patches.inputs.width
        self._own = patches.inputs.own(task.inputs)
        self._ceilings = task.action_limits / 3
        first = np.minimum(self._ceilings, 1) if fixed is None else fixed
        self.amplitudes = np.zeros((task.runs, task.inputs.total)) + first

    def noise(self, draws: Floats, starting: Bools) -> Floats:
        """Scale normal draws (runs, inputs). `starting` marks the runs that begin an episode."""
        return self.amplitudes * draws

    def soften(self, runs: Bools) -> None:
        """Probe more gently, after an episode that blew up too soon to yield a sample."""
        self.amplitudes[runs] *= 0.8

    def retune(self, run: int) -> None:
        self.amplitudes[run] = self.retuned(run)

    def retuned(self, run: int) -> Floats:
        if self.is_fixed:
            return self.amplitudes[run]
        pushes = np.nan_to_num(self.pushes(run), nan=self._push)
        growth = self._push / np.maximum(pushes, self._push / _MOST_GROWTH)
        return np.minimum(self.amplitudes[run] * growth, self._ceilings)

    def pushes(self, run: int) -> Floats:
        """Return how far each input's probing moves the state, in starts; NaN if not yet known."""
        n, m, counts = self._n, self._m, self._moments.steps.counts[run]
        effects = np.zeros((len(counts), m))
        for block in blocks(len(counts), self._moments.steps.size**2):
            B = regress(self._moments.steps.sums(run, block), n + m)[..., n:]
            effects[block] = np.linalg.norm(B / self._unprobed(run, block, B)[..., None], axis=1)
        effects[(counts < 1.5 * (n + m)) | (self._moments.starts.counts[run] < 2)] = np.nan
        return effects[self._own] * self.amplitudes[run]

    def _unprobed(self, run: int, agents: slice, B: Floats) -> Floats:
        """Return each state's size without probing: that of x₀ or of x₁ - B u₀, if larger."""
        n, m = self._n, self._m
        sums = self._moments.starts.sums(run, agents)
        sums /= np.maximum(self._moments.starts.counts[run, agents, None, None], 1)
        squares = np.diagonal(sums, axis1=1, axis2=2)
        undo = np.concatenate([-B, np.broadcast_to(np.eye(n), (len(B), n, n))], axis=-1)
        free = np.maximum(squares[:, :n], np.vecdot(undo @ sums[:, n:, n:], undo))
        return self._yardsticks(free, probed=squares[:, n + m :])

    def _yardsticks(self, free: Floats, probed: Floats) -> Floats:
        """Return each reading's size, given its mean squares without and with the probing."""
        # A reading that only the probing moves gives no yardstick, so its present size is the aim.
        free = np.where(free > 1e-12 * probed, free, probed / self._push**2)
        return np.sqrt(np.where(free > 0, free, np.inf))
