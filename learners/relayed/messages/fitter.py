"""The leader fits the plant, designs the messages, and sends each agent its rows of the law.

Messages only work if all agents mean the same by them. Agents who each searched on their own
samples would end at different codes, so one agent searches for all.
"""

import math

import numpy as np

from lqrnet.blocks import Blocks
from lqrnet.envs.controllers import LinearController
from lqrnet.envs.views.relay import Samples
from lqrnet.exact.message_law import STARTS, MessageLaw, best_messages, message_loop
from lqrnet.exact.message_loop import Hearing, is_modelled_exactly, mean_waits
from lqrnet.learners.fits.errors import FitError, require_samples
from lqrnet.learners.probing import Probing
from lqrnet.learners.protocol import Task
from lqrnet.learners.relayed.fitter import Fitter, Refit
from lqrnet.learners.relayed.law_trials import APPROXIMATED
from lqrnet.learners.relayed.messages.evidence import evidence_of, leaders_fitter
from lqrnet.learners.relayed.messages.policy import NEIGHBOURS, MessagePolicy
from lqrnet.learners.relayed.predictive import PredictivePolicy
from lqrnet.support.arrays import Floats, Ints, dense

#: The steps in a training episode behind sensors, at the most.
LONGEST_SENSED_EPISODE = 50
_EARLY_STARTS = 2
#: Hidden states can be missed with fewer samples than so many times the least.
_AMPLE = 30


class MessageFitter(Fitter):
    """A notice holds the agent's probing, and its part of a law: its units, and its free gains."""

    notice_floats: Ints

    def __init__(self, task: Task, messages: int) -> None:
        super().__init__(task, NEIGHBOURS, alone=True)
        self._leader, self._messages = leaders_fitter(task), messages
        self.unknowns = self._leader.unknowns
        self.longest_episode = min(self._leader.longest_episode, LONGEST_SENSED_EPISODE)
        links, outputs, inputs = task.links, task.states, task.inputs
        self._hearing = Hearing(links, outputs, inputs, messages, mean_waits(links))
        rows = np.nonzero(self._hearing.free)[0]
        owners = np.concatenate([inputs.owner, outputs.owner, self._hearing.actor[rows]])
        self._parts = Blocks(np.bincount(owners, minlength=task.agents), owners)
        self.notice_floats = self._parts.sizes
        #: For each run: the leader's last law, any error in its last fit, and its remarks.
        self._found: dict[int, MessageLaw] = {}
        self._errors: dict[int, FitError] = {}
        self._remarks: dict[int, list[str]] = {}

    def add(self, samples: Samples) -> None:
        self._board = samples.board
        if len(samples.rows):
            self._leader.add(samples)

    def held(self, run: int) -> Ints:
        return self._leader.held(run)

    def probing(self, fixed: float | None) -> Probing:
        self._probing = self._leader.probing(fixed)
        return self._probing

    def useful_episode(self, run: int) -> float:
        return self._leader.useful_episode(run)

    def begin(self, start: PredictivePolicy) -> LinearController:
        gains, (m, p) = np.zeros(self._hearing.free.shape), start.gain.shape
        gains[:m, :p] = dense(start.gain)
        self._start = MessagePolicy(MessageLaw(gains, np.ones(p)), self.wiring)
        self._latest = [self._start] * self.task.runs
        return self._start

    def prepare(self, run: int, *, last: bool) -> None:
        law = self._latest[run].law
        self._errors.pop(run, None)
        try:
            law = self._chosen_law(run, STARTS if last else _EARLY_STARTS)
        except FitError as error:
            self._errors[run] = error
        units = np.pad(law.units, (0, law.gains.shape[1] - len(law.units)), constant_values=1)
        gains = (law.gains * units)[self._hearing.free]  # so that each needs only its own units
        numbers = np.concatenate([self._probing.retuned(run), law.units, gains])
        self._board.post(run, self._parts.pad(numbers), self._parts.sizes)

    def _chosen_law(self, run: int, starts: int) -> MessageLaw:
        """Return the best law for the fitted plant if the samples support it, or the start."""
        task, start, held = self.task, self._start.law, int(self.held(run)[0])
        require_samples(held, self.unknowns)
        evidence = evidence_of(self._leader, run)
        plant = evidence.noisy_plant(task.max_cycles)
        loop = message_loop(plant, task.links, task.states, task.inputs, self._messages)
        found = best_messages(loop, starts, self._found.get(run, start))
        if found.cost == math.inf:
            raise FitError(self.why_no_gain(run))
        self._found[run] = found.law
        new, old = (self._hearing.system(law.gains) for law in (found.law, start))
        is_taken, remark = evidence.judge(new, old, task.max_cycles)
        self._remarks[run] = remarks = [remark] if remark else []
        if not is_taken:
            return start
        if evidence.plant.added:
            remarks.append(APPROXIMATED)
        if task.has_sensors and held < _AMPLE * self.unknowns:
            remarks.append(
                f"only {held:,} samples got through, which is few behind sensors. Check "
                f"its law with evaluate, or raise steps"
            )
        if not found.finished:
            remarks.append("its search for messages was cut short, so better ones may exist")
        if not is_modelled_exactly(task.links):
            remarks.append(
                "its law allows only roughly for bursts, jitter and schedules, so check it with "
                "evaluate"
            )
        return found.law

    def improve(self, run: int) -> Refit:
        parts, (m, p) = self._parts, (self.task.inputs.total, self.task.states.total)
        numbers = self._board.read(run)[parts.owner, 0, parts.place]
        is_lacking = np.bincount(parts.owner, np.isnan(numbers), len(parts)) > 0
        old, amplitudes = self._latest[run].law, self._probing.amplitudes[run]
        amplitudes[:] = np.where(np.isnan(numbers[:m]), amplitudes, numbers[:m])
        if run in self._errors:
            raise self._errors[run]
        units = np.where(is_lacking[self.task.states.owner], old.units, numbers[m : m + p])
        gains = self._gains(numbers[m + p :], units)
        gains = np.where(is_lacking[self._hearing.actor, None], old.gains, gains)
        if is_lacking.any():
            self._remarks[run].append(
                f"the last law did not reach agent_{is_lacking.argmax()}, which keeps an earlier "
                f"one that may not go with the others'"
            )
        self._latest[run] = MessagePolicy(MessageLaw(gains, units), self.wiring)
        # Each search has a code of its own, so there is no gain that could settle.
        return Refit(self._latest[run], np.zeros(len(parts), bool), math.inf)

    def _gains(self, free: Floats, units: Floats) -> Floats:
        gains = np.zeros(self._hearing.free.shape)
        gains[self._hearing.free] = free
        gains[:, : len(units)] /= units
        return gains

    def why_no_gain(self, run: int) -> str:
        return (
            f"no law with messages={self._messages} was found that stabilises the fitted plant. "
            f"Raise steps or messages, or use better links"
        )

    def conclude(self, run: int, *, fitted: bool) -> tuple[LinearController, list[str]]:
        return self._latest[run], self._remarks.get(run, [])
