"""What fitters share whose agents each see only a patch."""

import numpy as np

from lqrnet.envs.views.relay import Samples
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.horizons import HORIZONS
from lqrnet.learners.fits.moments import blocks, regress
from lqrnet.learners.fits.patch_plants import regressed_plants
from lqrnet.learners.fits.safe_steps import Verdict, safe_shares
from lqrnet.learners.protocol import Task
from lqrnet.learners.relayed.fitter import GainFitter
from lqrnet.learners.relayed.predictive import Parts
from lqrnet.support.arrays import Floats, Ints


class PatchFitter(GainFitter):
    """Each agent tells its patch what it has fitted, and judges a new gain on that patch alone."""

    notice_floats: Ints

    def __init__(self, task: Task, view: ViewSpec) -> None:
        super().__init__(task, view)
        self._Q = np.zeros((task.runs, task.agents, self.n, self.n))
        self._R = np.zeros((task.runs, task.agents, self.m, self.m))
        #: Where each agent's own states are in its patch, padded with -1.
        places = self.patches.states.own(task.states)[1]
        self.own_states = task.states.pad(places + 1.0).astype(int) - 1

    def add(self, samples: Samples) -> None:
        super().add(samples)
        self.board = samples.board

    def own_dynamics(self, run: int, agents: slice) -> Floats:
        """Return each agent's own rows of [A B] on its patch, laid end to end."""
        models = regress(self.moments.steps.sums(run, agents), self.n + self.m)
        rows = np.take_along_axis(models, self.own_states[agents, :, None], axis=1)
        return rows.reshape(len(rows), -1)

    def keep_weights(self, run: int, agents: slice | Ints, Q: Floats, R: Floats) -> None:
        """Note the patches' fitted costs, with or without padding. One with a NaN is ignored."""
        is_partial = np.isnan(Q.sum(axis=(1, 2)) + R.sum(axis=(1, 2)))[:, None, None]
        for kept, fitted in ((self._Q, Q), (self._R, R)):
            at = run, agents, slice(fitted.shape[1]), slice(fitted.shape[1])
            kept[at] = np.where(is_partial, kept[at], fitted)

    def weights(self, run: int) -> tuple[Floats, Floats]:
        return self._Q[run], self._R[run]

    def judge(self, run: int, start: Parts, new: Parts) -> Verdict:
        starts = self.moments.start_variances(run)
        fresh, episode, verdicts = np.ones((len(HORIZONS), 1)), self.task.max_cycles, []
        for block in blocks(self.task.agents, self.moments.steps.size**2):
            plants = self.judged_plants(run, block, starts[block])
            gains = plants.scaled(start[0][block]), plants.scaled(new[0][block])
            whole = self.patches.states.counts[block] == self.task.states.total
            verdicts.append(safe_shares(plants, *gains, episode, lambda share: fresh, whole))
        return Verdict.joined(verdicts)

    def judged_plants(self, run: int, agents: slice, starts: Floats) -> FittedPlant:
        """Return the plants that the samples of these agents' patches show."""
        steps, weights = self.moments.steps, (self._Q[run, agents], self._R[run, agents])
        counts = np.maximum(steps.counts[run, agents], 1)
        return regressed_plants(steps.sums(run, agents), counts, starts, *weights)
