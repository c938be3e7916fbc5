"""A relay learner is an `Explorer` and a `Fitter`. This decides when it fits and when it stops."""

from collections.abc import Iterator
from typing import TypedDict

import numpy as np

from lqrnet.envs.loop import Transition
from lqrnet.envs.views.relay import Samples
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.fits.errors import FitError, require_samples
from lqrnet.learners.protocol import BaseLearner, Gain, Routine, Status, Task, Update
from lqrnet.learners.relayed.explorer import Explorer
from lqrnet.learners.relayed.fitter import SHORTEST_EPISODE, Fitter
from lqrnet.links.timing import Timing
from lqrnet.support.arrays import Floats, Ints, Matrix
from lqrnet.support.checks import positive_number, real_number, whole_number


class RelayOptions(TypedDict, total=False):
    initial_gain: Gain | None
    hops: int
    excitation: float | None
    episode_steps: int | None
    tolerance: float


class RelayLearner(BaseLearner):
    """Explores in short episodes, and refits from all samples each time their number doubles.

    Short episodes keep an unstable plant within bounds, so no stabilising start is needed.

    Args:
        initial_gain: Feedback on the delivered states while exploring. Default: zero.
        hops: Links that a record crosses per step.
        excitation: Deviation of the probing noise. Default: each agent tunes its own.
        episode_steps: Steps until the plant restarts. Default: 10, or a link schedule's period.
        tolerance: The run has converged when a refit changes the gain by less than this share.
    """

    view: ViewSpec
    fitter_class: type[Fitter]

    def __init__(
        self,
        *,
        initial_gain: Gain | None = None,
        hops: int = 2,
        excitation: float | None = None,
        episode_steps: int | None = None,
        tolerance: float = 1e-7,
    ) -> None:
        self.initial_gain = initial_gain
        self.view = ViewSpec("relay", hops)
        self.excitation = None if excitation is None else positive_number("excitation", excitation)
        self._given_steps = (
            None if episode_steps is None else whole_number("episode_steps", episode_steps, low=1)
        )
        self.tolerance = real_number("tolerance", tolerance)

    def lead_time(self, task: Task) -> int:
        """Return the steps that agents need to prepare a fit: on patches, to pass on notices."""
        if self.view.radius is None:
            return 0
        return Timing.of(task.links, self.view.rounds, self.view.radius).patience

    def options_as_given(self) -> dict[str, object]:
        return {"episode_steps": self._given_steps}

    def check(self, task: Task) -> None:
        self._first_gain(task)
        links = task.links
        if not len(links.graph.sender):
            return
        if (links.losses == links.exists).all():
            raise ValueError(f"{self.name} cannot learn: with link_loss=1 no record ever arrives")
        if links.latency:
            age = links.oldest(self.view.rounds, self.view.radius)
            if age + self.lead_time(task) >= task.steps:
                longest = int(links.delays.max())
                raise ValueError(
                    f"{self.name} cannot learn in {task.steps:,} steps: with link_delay="
                    f"{longest}, news takes {age:,} steps to cross "
                    f"{links.longest_path(self.view.radius)} links. Raise steps, or lower "
                    f"link_delay" + " or link_jitter" * bool(links.jitter)
                )

    def notice_floats(self, task: Task) -> Ints | None:
        return self.fitter_for(task).notice_floats if self.view.radius else None

    def fitter_for(self, task: Task) -> Fitter:
        return self.fitter_class(task, self.view)

    def start(self, task: Task) -> list[Update]:
        self._task, self.fitter = task, self.fitter_for(task)
        fitter, n, m = self.fitter, self.fitter.n, self.fitter.m
        behaviour = fitter.feedback(fitter.patches.gather(self._first_gain(task)))
        self._start, probing = fitter.begin(behaviour), fitter.probing(self.excitation)
        tuning_steps = set(_doublings(max(2 * (n + m), 20), task.steps))
        self._explorer = Explorer(task, behaviour, probing, tuning_steps)

        self._shortest = self._given_steps or max(SHORTEST_EPISODE, task.links.period)
        self.episode_steps = self._given_steps or max(fitter.longest_episode, self._shortest)
        may_lengthen = self.episode_steps > self._shortest
        self.episode_lengths = np.full(task.runs, self._shortest) if may_lengthen else None

        lead = self.lead_time(task)
        first_fit = max(round(1.25 * fitter.unknowns), 50) + lead
        self._fit_steps = {*_doublings(first_fit, task.steps - lead), task.steps}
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
            last = step == self._task.steps
            updates = [update for run in list(self._policies) for update in self._refit(run, last)]
        if step in self._preparing_steps:
            for run in self._policies:
                self.fitter.prepare(run)
        return updates

    def _refit(self, run: int, last: bool) -> Iterator[Update]:
        fitter, old = self.fitter, self._policies[run]
        held, failure = int(fitter.moments.steps.counts[run].min()), None
        try:
            require_samples(held, fitter.unknowns)
            change = self._improve(run)
        except FitError as error:
            failure = error
        new, converged = self._policies[run], False
        if failure is None:
            settled = change <= self.tolerance
            # Two fits on nearly the same samples agree, however wrong both are.
            converged = bool(settled and held >= 1.2 * self._fitted_on.get(run, np.inf))
            self._fitted_on[run] = held
        if not (converged or last):
            yield Update(run, None if new is old else new)
            return

        del self._policies[run]
        safe, remarks = fitter.conclude(run, fitted=failure is None)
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

    def _improve(self, run: int) -> float:
        """Take a new fit, and return its change. Raise a FitError if an agent found no gain."""
        self._policies[run], failed, change = self.fitter.improve(run)
        if self.episode_lengths is not None:
            wanted = self.fitter.useful_episode(run)
            self.episode_lengths[run] = np.clip(wanted, self._shortest, self.episode_steps)
        if failed[self._task.inputs.sizes > 0].any():
            raise FitError(
                f"at {failed.sum()} of {len(failed)} agents, no gain stabilises the fitted "
                f"plant. {self._explorer.weakness(run) or self.fitter.why_no_gain(run)}"
            )
        return change

    def _first_gain(self, task: Task) -> Matrix:
        return task.first_gain(0.0 if self.initial_gain is None else self.initial_gain)


def _doublings(first: int, end: int) -> Iterator[int]:
    while first < end:
        yield first
        first *= 2
