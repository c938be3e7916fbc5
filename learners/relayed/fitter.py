"""The half of a relay learner that turns samples into a policy. It never touches the env."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from lqrnet.envs.controllers import LinearController, Wiring
from lqrnet.envs.views.relay import Samples
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.fits.errors import FitError, shortage
from lqrnet.learners.fits.moments import StepMoments
from lqrnet.learners.fits.safe_steps import Verdict
from lqrnet.learners.probing import Probing
from lqrnet.learners.protocol import Task
from lqrnet.learners.relayed.caution import explanation, late_payoff, part_way
from lqrnet.learners.relayed.predictive import Parts, PredictivePolicy
from lqrnet.links.patches import Patches
from lqrnet.support.arrays import Bools, Floats, Ints

SHORTEST_EPISODE = 10
#: How far the probing should move the state in a step, in starts.
PUSH = 3.0


class Refit(NamedTuple):
    policy: LinearController
    failed: Bools  # (agents,): those that found no gain, and keep the one they had
    change: float  # of the gain, as a share of it
    obstacle: FitError | None = None  # what kept some of those agents from fitting at all


class Fitter(ABC):
    """Keeps what each agent needs of the samples on its patch, for every run of a task.

    Args:
        alone: Each patch is only the agent itself, whatever the view's radius.

    Attributes:
        unknowns: How many samples a fit needs at the least.
        longest_episode: Up to which `useful_episode` may lengthen episodes.
        notice_floats: The size of what each agent posts in `prepare`.
    """

    unknowns: int
    longest_episode = SHORTEST_EPISODE
    notice_floats: Ints | None = None

    def __init__(self, task: Task, view: ViewSpec, *, alone: bool = False) -> None:
        self.task, self.wiring = task, Wiring(task.states, task.inputs, view, task.message_size)
        radius = 0 if alone else view.radius
        self.patches = Patches.within(task.links.graph, radius, task.states, task.inputs)
        #: The states and inputs of the largest patch.
        self.n, self.m = self.patches.states.width, self.patches.inputs.width
        self.moments = StepMoments(task.runs, task.agents, self.n, self.m)

    def add(self, samples: Samples) -> None:
        self.moments.add(samples.run, samples.agent, samples.rows, samples.first)

    def held(self, run: int) -> Ints:
        """Return how many samples each agent has to fit on."""
        return self.moments.steps.counts[run]

    def probing(self, fixed: float | None) -> Probing:
        return Probing(self.task, self.patches, self.moments, PUSH, fixed)

    def feedback(self, gains: Floats) -> PredictivePolicy:
        """Return the policy that applies each agent's gain to what has arrived, without a model."""
        models = np.zeros((self.task.agents, self.n, self.n + self.m))
        return PredictivePolicy(gains, models, self.patches, self.wiring)

    @abstractmethod
    def begin(self, start: PredictivePolicy) -> LinearController:
        """Take the policy that every run starts from, and return it as the first checkpoint."""

    def prepare(self, run: int, *, last: bool) -> None:  # noqa: B027 (few fitters need it)
        """Pass on what others need for a fit. This is called the learner's lead time before it."""

    @abstractmethod
    def improve(self, run: int) -> Refit:
        """Have each agent fit again to all its samples. If none can, this may raise a FitError."""

    @abstractmethod
    def why_no_gain(self, run: int) -> str:
        """Name the likely cause of a fit without a gain, given that the probing was strong."""

    @abstractmethod
    def conclude(self, run: int, *, fitted: bool) -> tuple[LinearController, list[str]]:
        """Go only as far from the start as is safe, and say what the user should know of that.

        Args:
            fitted: Whether the last fit gave every agent a gain.
        """

    def useful_episode(self, run: int) -> float:
        """Return how many steps an episode should have for the next fit. 0 asks for the fewest."""
        return 0


class GainFitter(Fitter):
    """Takes readings for states, and gives each agent a gain on them and a one-step model."""

    @abstractmethod
    def fit(self, run: int) -> tuple[Parts, FitError | None]:
        """Return the parts of `policy`, and any obstacle. A gain that was not found is NaN."""

    @abstractmethod
    def judge(self, run: int, start: Parts, new: Parts) -> Verdict:
        """Return how far each agent's evidence supports the step from `start` to `new`."""

    @abstractmethod
    def weights(self, run: int) -> tuple[Floats, Floats]:
        """Return each agent's last Q and R on its patch, or zeros if it has none."""

    def doubt(self, run: int, policy: PredictivePolicy) -> str | None:
        """Return any reason to distrust the last fit."""
        return None

    def policy(self, parts: Parts) -> PredictivePolicy:
        gains, models = parts
        return PredictivePolicy(gains, models, self.patches, self.wiring)

    def begin(self, start: PredictivePolicy) -> LinearController:
        self._start = self.policy(start.parts)
        self._latest = [self._start] * self.task.runs
        self._all_have_fitted = np.zeros(self.task.runs, bool)
        return self._start

    def improve(self, run: int) -> Refit:
        (parts, obstacle), old, held = self.fit(run), self._latest[run], self.held(run)
        failed = np.isnan(parts[0].sum(axis=(1, 2))) | (held < self.unknowns)
        obstacle = obstacle or shortage(held.min(), self.unknowns)
        self._all_have_fitted[run] |= obstacle is None
        if not failed[self.task.inputs.sizes > 0].all():
            for new_part, old_part in zip(parts, old.parts, strict=True):
                new_part[failed] = old_part[failed]
            self._latest[run] = self.policy(parts)
        new = self._latest[run]
        moved, size = np.linalg.norm(new.gains - old.gains), np.linalg.norm(new.gains)
        return Refit(new, failed, float(moved / max(size, np.finfo(float).tiny ** 0.5)), obstacle)

    def conclude(self, run: int, *, fitted: bool) -> tuple[LinearController, list[str]]:
        start, new, task = self._start, self._latest[run], self.task
        if new is start or not self._all_have_fitted[run]:
            return start, []
        verdict, acting = self.judge(run, start.parts, new.parts), task.inputs.sizes > 0
        if not verdict.shares[acting].any():
            new = start
        elif verdict.shares[acting].min() < 1:
            new = self.policy(part_way(start.parts, new.parts, verdict.shares))
        remarks = [say(verdict, acting, task.max_cycles) for say in (explanation, late_payoff)]
        if fitted and new is not start:
            remarks.append(self.doubt(run, new))
        return new, list(filter(None, remarks))
