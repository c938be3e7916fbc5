"""What fitters share whose agents each see only a patch."""

import numpy as np

from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.fits.horizons import HORIZONS
from lqrnet.learners.fits.moments import blocks
from lqrnet.learners.fits.patch_plants import regressed_plants
from lqrnet.learners.fits.safe_steps import Verdict, safe_shares
from lqrnet.learners.protocol import Task
from lqrnet.learners.relayed.fitter import Fitter
from lqrnet.learners.relayed.predictive import Parts
from lqrnet.support.arrays import Floats, Ints


class PatchFitter(Fitter):
    """Each agent judges a new gain on the plant that its patch's samples show."""

    def __init__(self, task: Task, view: ViewSpec) -> None:
        super().__init__(task, view)
        self._Q = np.zeros((task.runs, task.agents, self.n, self.n))
        self._R = np.zeros((task.runs, task.agents, self.m, self.m))

    def keep_weights(self, run: int, agents: slice | Ints, Q: Floats, R: Floats) -> None:
        """Note the patches' fitted costs, with or without padding. NaN changes nothing."""
        for kept, fitted in ((self._Q, Q), (self._R, R)):
            at = run, agents, slice(fitted.shape[1]), slice(fitted.shape[1])
            kept[at] = np.where(np.isnan(fitted), kept[at], fitted)

    def judge(self, run: int, start: Parts, new: Parts) -> Verdict:
        steps, starts = self.moments.steps, self.moments.start_variances(run)
        fresh, episode, verdicts = np.ones((len(HORIZONS), 1)), self.task.max_cycles, []
        for block in blocks(self.task.agents, steps.size**2):
            weights = self._Q[run, block], self._R[run, block]
            counts = np.maximum(steps.counts[run, block], 1)
            plants = regressed_plants(steps.sums(run, block), counts, starts[block], *weights)
            gains = plants.scaled(start[0][block]), plants.scaled(new[0][block])
            whole = self.patches.states.counts[block] == self.task.states.total
            verdicts.append(safe_shares(plants, *gains, episode, lambda share: fresh, whole))
        return Verdict.joined(verdicts)
