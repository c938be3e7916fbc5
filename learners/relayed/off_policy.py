"""What the learners on relayed samples share: how they explore, and when they fit and stop."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lqrnet.envs.views.patches import Patches
from lqrnet.envs.views.relay import Samples
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.probing import Probing
from lqrnet.learners.protocol import Task, Transition, Update
from lqrnet.learners.relayed.predictive import PredictivePolicy
from lqrnet.links.timing import age_of_news, longest_path
from lqrnet.support.arrays import Floats, Matrix, as_gain
from lqrnet.support.checks import positive_number, real_number, whole_number
from lqrnet.support.streams import fill_normal, learner_streams

NOT_EXCITED = (
    "the samples do not excite every direction of the state. Raise init_std, episode_steps or steps"
)
_WEAK_PUSH = 0.1


class FitError(ValueError):
    """The samples so far do not give a gain. The message says why."""


class OffPolicyLearner:
    """Explores in short episodes, and refits from all samples each time their number doubles.

    Short episodes keep an unstable plant within bounds, so no stabilising start is needed.

    Args:
        initial_gain: Feedback on the delivered states while exploring. Default: zero.
        hops: Links that a record crosses per step.
        excitation: Deviation of the probing noise. Default: each agent tunes its own.
        episode_steps: Steps until the plant restarts. Default: 10, or a link schedule's period.
        tolerance: The run has converged when a refit changes the gain by less than this share.
    """

    name: str
    #: What to try when the last policy does not stabilise the plant.
    advice: str
    default_steps = 10_000
    #: How far the probing should move the state in a step, in starts.
    push = 3.0

    def __init__(
        self,
        *,
        initial_gain: Any = None,
        hops: int = 2,
        excitation: float | None = None,
        episode_steps: int | None = None,
        tolerance: float = 1e-7,
    ) -> None:
        self.initial_gain = initial_gain
        self.view = ViewSpec("relay", hops)
        self.excitation = None if excitation is None else positive_number("excitation", excitation)
        self.given_episode_steps = (
            None if episode_steps is None else whole_number("episode_steps", episode_steps, low=1)
        )
        self.tolerance = real_number("tolerance", tolerance)

    def unknowns(self) -> int:
        """Return how many samples a fit needs at the least."""
        raise NotImplementedError

    def store(self, samples: Samples) -> None:
        raise NotImplementedError

    def fit(self, run: int) -> tuple[Floats, ...]:
        """Return the policy's `parts`, or raise a FitError. A gain that was not found is NaN."""
        raise NotImplementedError

    def why_no_gain(self, run: int) -> str:
        """Name the likely cause of a fit without a gain, given that the probing was strong."""
        raise NotImplementedError

    def doubt(self, run: int) -> str | None:
        """Return any reason to distrust the last fit."""
        return None

    def check(self, task: Task) -> None:
        self._first_gain(task)
        links = task.links
        if not len(links.graph.sender):
            return
        if links.loss == 1:
            raise ValueError(f"{self.name} cannot learn: with link_loss=1 no record ever arrives")
        if links.delay:
            distance = longest_path(links, self.view.radius)
            age = age_of_news(distance, self.view.rounds, links.delay)
            if age + self.lead_time(task) >= task.steps:
                raise ValueError(
                    f"{self.name} cannot learn in {task.steps:,} steps: with link_delay="
                    f"{links.delay}, news takes {age:,} steps to cross {distance} links. "
                    f"Raise steps, or lower link_delay"
                )

    def lead_time(self, task: Task) -> int:
        """Return the steps that agents need to prepare a fit."""
        return 0

    def start(self, task: Task) -> list[Update]:
        self.task = task
        self.patches = Patches.within(task.links.graph, self.view.radius, task.states, task.inputs)
        self.probing = Probing(task, self.patches, self.push, self.excitation)
        self.episode_steps = self.given_episode_steps or max(10, task.links.period)
        n, m = self.patches.states.width, self.patches.inputs.width
        gains = self._on_patches(self._first_gain(task))
        self._behaviour = self.policy(gains, np.zeros((task.agents, n, n + m)))
        self._has_feedback = bool(gains.any())
        self.policies = dict.fromkeys(range(task.runs), self._behaviour)
        self._fitted_on: dict[int, int] = {}
        lead = self.lead_time(task)
        first_fit = max(round(1.25 * self.unknowns()), 50) + lead
        self.fit_steps = {*_doublings(first_fit, task.steps - lead), task.steps}
        self._tuning_steps = set(_doublings(max(2 * (n + m), 20), task.steps))

        self._streams = learner_streams(task.seeds)
        self._runs = np.arange(task.runs, dtype=np.uint32)
        self._draws = np.zeros((task.runs, task.inputs.total))
        self._just_started = np.ones(task.runs, bool)
        return [Update(run, self._behaviour) for run in range(task.runs)]

    def act(self, observations: Floats) -> Floats:
        inputs = self.task.inputs
        fill_normal(self._streams, self._runs, self._draws)
        actions = np.zeros(self.task.action_shape)
        actions[:, inputs.owner, inputs.place] = self.probing.amplitudes * self._draws
        if self._has_feedback:
            actions[..., : inputs.widest] += self._behaviour.act(observations)
        return actions

    def observe(self, transition: Transition) -> list[Update]:
        if transition.terminated.any():
            self.probing.soften(self._just_started & transition.terminated)
        self._just_started = transition.terminated | transition.truncated
        samples = transition.delivered
        self.probing.add(samples.run, samples.agent, samples.rows, samples.first)
        self.store(samples)
        if transition.step in self._tuning_steps:
            for run in self.policies:
                self.probing.retune(run)
        if transition.step not in self.fit_steps:
            return []
        last = transition.step == self.task.steps
        return [update for run in list(self.policies) for update in self._refit(run, last)]

    def policy(self, *parts: Floats) -> PredictivePolicy:
        task, (gains, models) = self.task, parts
        return PredictivePolicy(
            gains, models, self.patches, task.states, task.inputs, self.view, task.message_size
        )

    def _refit(self, run: int, last: bool) -> Iterator[Update]:
        old, held = self.policies[run], int(self.probing.moments.counts[run].min())
        try:
            require_samples(held, self.unknowns())
            parts = self.fit(run)
            failed, acting = np.isnan(parts[0].sum(axis=(1, 2))), self.task.inputs.sizes > 0
            if not failed[acting].all():
                for new_part, old_part in zip(parts, old.parts, strict=True):
                    new_part[failed] = old_part[failed]
                self.policies[run] = self.policy(*parts)
                yield Update(run, self.policies[run])
            if failed[acting].any():
                raise FitError(
                    f"at {failed.sum()} of {len(failed)} agents, no gain stabilises the fitted "
                    f"plant. {self._weak_probing(run) or self.why_no_gain(run)}"
                )
        except FitError as error:
            learned = self.policies[run] is not self._behaviour
            verdict = "keeps earlier gains" if learned else "cannot learn"
            if last:
                yield Update(run, None, "budget", f"{self.name} {verdict}: {error}")
            return
        gains = self.policies[run].gains
        settled = np.linalg.norm(gains - old.gains) <= self.tolerance * np.linalg.norm(gains)
        # Two fits on nearly the same samples agree, however wrong both are.
        if settled and held >= 1.2 * self._fitted_on.get(run, np.inf):
            message = f"a refit moved the gain under {self.tolerance:g}"
            doubt = self.doubt(run)
            yield Update(run, None, "converged", f"{message}, but {doubt}" if doubt else message)
            del self.policies[run]
        elif last and (doubt := self.doubt(run)):
            message = f"used its budget of {self.task.steps:,} steps, but {doubt}"
            yield Update(
                run, None, "budget", ". ".join(filter(None, [message, self._weak_probing(run)]))
            )
        self._fitted_on[run] = held

    def _weak_probing(self, run: int) -> str | None:
        pushes = np.nan_to_num(self.probing.pushes(run), nan=np.inf)
        if pushes.min() >= _WEAK_PUSH:
            return None
        remedy = "Raise action_limit" if self.excitation is None else "Leave excitation unset"
        return (
            f"The probing of input {pushes.argmin()} is weak: it moves the state by only "
            f"{pushes.min():.1g} of a start. {remedy}, or raise steps"
        )

    def _first_gain(self, task: Task) -> Matrix:
        given = 0.0 if self.initial_gain is None else self.initial_gain
        return as_gain("initial_gain", given, (task.inputs.total, task.states.total))

    def _on_patches(self, gain: Matrix) -> Floats:
        rows, columns = np.broadcast_arrays(
            self.patches.inputs.number[:, :, None], self.patches.states.number[:, None, :]
        )
        real = (rows >= 0) & (columns >= 0)
        gains = np.zeros(real.shape)
        gains[real] = gain[rows[real], columns[real]]
        return gains


def _doublings(first: int, end: int) -> Iterator[int]:
    while first < end:
        yield first
        first *= 2


def require_samples(held: int, needed: int) -> None:
    if held < needed:
        raise FitError(
            f"an agent holds {held:,} complete samples and needs {needed:,}. Raise steps, or use "
            f"better links, or raise state_limit if episodes blow up at once"
        )
