"""The learners whose samples come over the relay."""

from typing import TypedDict

from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.protocol import Gain, Task
from lqrnet.learners.relayed.exploring import ExploringLearner, Timetable, multiples
from lqrnet.learners.relayed.fitter import Fitter
from lqrnet.links.timing import Timing
from lqrnet.support.arrays import Ints


class RelayOptions(TypedDict, total=False):
    initial_gain: Gain | None
    hops: int
    excitation: float | None
    episode_steps: int | None
    tolerance: float


class RelayLearner(ExploringLearner):
    """Explores in short episodes, and refits from all samples each time their number doubles.

    Short episodes keep an unstable plant within bounds, so no stabilising start is needed.
    Without resets, agents act on what they have learned instead, and probe ever less.

    Args:
        initial_gain: Feedback on the delivered states while exploring. Default: zero, or without
            resets the scenario's published start.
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
        self.view = ViewSpec("relay", hops)
        super().__init__(initial_gain, excitation, episode_steps, tolerance)

    def lead_time(self, task: Task) -> int:
        """Return the steps that agents need to prepare a fit: on patches, to pass on notices."""
        if self.view.radius is None:
            return 0
        return Timing.of(task.links, self.view.rounds, self.view.radius).patience

    def check(self, task: Task) -> None:
        super().check(task)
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

    def timetable(self, task: Task) -> Timetable:
        fitter, lead = self.fitter, self.lead_time(task)
        if not task.resets:  # the sooner the cost is fitted, the less the probing wastes
            first = fitter.unknowns + 2 + task.links.oldest(self.view.rounds, self.view.radius)
            return Timetable(set(), {*multiples(first + lead, task.steps - lead), task.steps}, lead)
        tunings = multiples(max(2 * (fitter.n + fitter.m), 20), task.steps)
        fits = multiples(max(round(1.25 * fitter.unknowns), 50) + lead, task.steps - lead)
        return Timetable(set(tunings), {*fits, task.steps}, lead)
