"""A learner that is an `Explorer` and a `Fitter`. This has it fit, and decides when it stops."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lqrnet.envs.loop import Transition
from lqrnet.envs.views.relay import Samples
from lqrnet.learners.fits.errors import FitError, shortage
from lqrnet.learners.protocol import BaseLearner, Gain, Routine, Status, Task, Update
from lqrnet.learners.relayed.explorer import BaseExplorer, Explorer
from lqrnet.learners.relayed.fitter import SHORTEST_EPISODE, Fitter, Refit
from lqrnet.learners.relayed.unbroken.explorer import UnbrokenExplorer
from lqrnet.support.arrays import Floats, Matrix
from lqrnet.support.checks import positive_number, real_number, whole_number


class Timetable(NamedTuple):
    tunings: set[int]  # the steps at which each agent tunes its probing
    fits: set[int]
    lead: int  # a fit is prepared so many steps before


class ExploringLearner(BaseLearner):
    """Probes the plant, and fits to all samples so far, by a timetable.

    `RelayLearner` describes the options.
    """

    def __init__(
        self,
        initial_gain: Gain | None,
        excitation: float | None,
        episode_steps: int | None,
        tolerance: float,
    ) -> None:
        self.initial_gain = initial_gain
        self.excitation = None if excitation is None else positive_number("excitation", excitation)
        self.given_steps = (
            None if episode_steps is None else whole_number("episode_steps", episode_steps, low=1)
        )
        self.tolerance = real_number("tolerance", tolerance)

    def options_as_given(self) -> dict[str, object]:
        return {"episode_steps": self.given_steps}

    def check(self, task: Task) -> None:
        self._first_gain(task)
        if self.given_steps and not task.resets:
            raise ValueError(f"{self.name} has no episodes without resets: leave episode_steps out")

    @abstractmethod
    def fitter_for(self, task: Task) -> Fitter: ...

    @abstractmethod
    def timetable(self, task: Task) -> Timetable:
        """This is asked once `fitter` is set."""

    def start(self, task: Task) -> list[Update]:
        self._task, self.fitter = task, self.fitter_for(task)
        fitter, (tuning_steps, self._fit_steps, lead) = self.fitter, self.timetable(task)
        behaviour = fitter.feedback(fitter.patches.gather(self._first_gain(task)))
        self._start = fitter.begin(behaviour)
        self._explorer: BaseExplorer = (
            Explorer(fitter, behaviour, fitter.probing(self.excitation), tuning_steps)
            if task.resets
            else UnbrokenExplorer(fitter, self._start, self.excitation)
        )

        self._shortest = self.given_steps or max(SHORTEST_EPISODE, task.links.period)
        self.episode_steps = self.given_steps or max(fitter.longest_episode, self._shortest)
        may_lengthen = self.episode_steps > self._shortest
        self.episode_lengths = np.full(task.runs, self._shortest) if may_lengthen else None

        self._preparing_steps = {max(step - lead, 1) for step in self._fit_steps}
        #: The last policy of each run that is still learning.
        self._policies = dict.fromkeys(range(task.runs), self._start)
        self._fitted_on: dict[int, int] = {}
        return [Update(run, self._start) for run in range(task.runs)]

    def act(self, observations: Floats) -> Floats:
        return self._explorer.act(observations)

    def observe(self, transition: Transition[Samples]) -> list[Update]:
        step, updates = transition.step, []
        self.fitter.add(transition.delivered)
        self._explorer.observe(transition, self._policies)
        if step in self._fit_steps:
            updates = [update for run in list(self._policies) for update in self._refit(run, step)]
        if step in self._preparing_steps:
            for run in self._policies:
                self.fitter.prepare(run, last=step == max(self._preparing_steps))
        return updates

    def _refit(self, run: int, step: int) -> Iterator[Update]:
        fitter, old = self.fitter, self._policies[run]
        held = int(fitter.held(run).min())
        refit, failure = self._improve(run)
        new, converged = self._policies[run], False
        if refit and failure is None:
            settled = refit.change <= self.tolerance
            # Two fits on nearly the same samples agree, however wrong both are.
            converged = bool(settled and held >= 1.2 * self._fitted_on.get(run, np.inf))
            self._fitted_on[run] = held
        if not (converged or step == self._task.steps):
            self._explorer.hear_of(run, step, refit)
            yield Update(run, None if new is old else new)
            return

        del self._policies[run]
        safe, remarks = self._explorer.conclude(run, new, fitted=failure is None)
        if failure:
            moved_on = safe is not self._start
            verdict = "keeps earlier gains" if moved_on else "cannot learn, and keeps its start"
            message = ". Also, ".join([f"{self.name} {verdict}: {failure}", *remarks * moved_on])
        else:
            message = self._ending(run, converged, ". Also, ".join(remarks))
        status: Status = "converged" if converged else "budget"
        yield Update(run, None if safe is old else safe, status, message)

    def _ending(self, run: int, converged: bool, remark: str) -> str:
        end = f"used its budget of {self._task.steps:,} steps"
        if converged:
            end = f"a refit moved the gain under {self.tolerance:g}"
        if not remark:
            return Routine(end)
        return ". ".join(filter(None, [f"{end}, but {remark}", self._explorer.weakness(run)]))

    def _improve(self, run: int) -> tuple[Refit | None, FitError | None]:
        """Take a new fit, if any agent can make one. Return it, and why some agent has no gain."""
        fitter, held = self.fitter, self.fitter.held(run)
        too_few = shortage(held.min(), fitter.unknowns)
        # With resets nobody acts on a fit, so one by only some of the agents has no use.
        if too_few and (self._task.resets or held.max() < fitter.unknowns):
            return None, too_few
        try:
            refit = fitter.improve(run)
        except FitError as error:
            return None, too_few or error
        self._policies[run] = refit.policy
        if refit.obstacle:
            return refit, too_few or refit.obstacle
        if self.episode_lengths is not None:
            wanted = fitter.useful_episode(run)
            self.episode_lengths[run] = np.clip(wanted, self._shortest, self.episode_steps)
        if not refit.failed[self._task.inputs.sizes > 0].any():
            return refit, None
        return refit, FitError(
            f"at {refit.failed.sum()} of {len(refit.failed)} agents, no gain stabilises the fitted "
            f"plant. {self._explorer.weakness(run) or fitter.why_no_gain(run)}"
        )

    def _first_gain(self, task: Task) -> Matrix:
        """Short episodes need no start, but an unbroken run takes any that is published."""
        is_zero = self.initial_gain is None and task.resets
        return task.first_gain(0.0 if is_zero else self.initial_gain)


def multiples(first: int, end: int, factor: int = 2) -> Iterator[int]:
    while first < end:
        yield first
        first *= factor
