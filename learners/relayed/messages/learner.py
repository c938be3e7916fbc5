"""What `team-model` becomes where its agents are to send messages of a few numbers."""

from lqrnet.envs.views.gathering import Gathering, outward, ticks_of
from lqrnet.exact.message_law import fitting_messages
from lqrnet.learners.protocol import Task, require_at_most
from lqrnet.learners.relayed.exploring import ExploringLearner, Timetable, multiples
from lqrnet.learners.relayed.filter_fitter import require_few_signals
from lqrnet.learners.relayed.fitter import SHORTEST_EPISODE
from lqrnet.learners.relayed.messages.fitter import LONGEST_SENSED_EPISODE, MessageFitter
from lqrnet.learners.relayed.whole_network import MAX_STATES_AND_INPUTS, require_round_trips
from lqrnet.links.convoy import SHORTEST_PIECE

#: No samples travel while a law does, so fits are rarer than on the relay.
_GROWTH = 4


class MessageLearner(ExploringLearner):
    """A leader gathers a share of the samples, and sends back a law for all.

    Args:
        like: The learner that the user asked for, with its name and options.
        messages: The numbers in a message, or None for the most that fit.
    """

    view: Gathering
    fitter: MessageFitter
    advice = "Raise steps, for a better model, or link_bits or messages"
    takes_readings_for_states = False

    def __init__(self, like: ExploringLearner, task: Task, messages: int | None) -> None:
        super().__init__(like.initial_gain, like.excitation, like.given_steps, like.tolerance)
        self.name, self.default_steps, self._given = like.name, like.default_steps, messages
        longest = LONGEST_SENSED_EPISODE if task.has_sensors else SHORTEST_EPISODE
        episode = self.given_steps or max(longest, task.links.period)
        self.view = Gathering(1 + min(episode, task.max_cycles))

    def check(self, task: Task) -> None:
        super().check(task)
        if not task.resets:
            raise ValueError(
                f"{self.name} needs resets to learn messages: its samples travel too slowly for "
                f"it to act on them"
            )
        require_at_most(self.name, task, MAX_STATES_AND_INPUTS)
        require_few_signals(self.name, task)
        require_round_trips(self.name, task)
        bits = task.links.bits
        if bits is not None and bits < SHORTEST_PIECE:
            raise ValueError(
                f"{self.name} cannot learn with link_bits={bits}: it needs {SHORTEST_PIECE}"
            )
        first_fit = self._first_fit(task, self.fitter_for(task))
        if first_fit > task.steps:
            raise ValueError(
                f"{self.name} cannot learn in {task.steps:,} steps: on these links, enough samples "
                f"for a fit and then the law take {first_fit:,} steps to get through. Raise steps"
                + " or link_bits"
                * (bits is not None)
            )

    def fitter_for(self, task: Task) -> MessageFitter:
        return MessageFitter(
            task, fitting_messages(task.links, task.states, task.inputs, self._given)
        )

    def timetable(self, task: Task) -> Timetable:
        """The leader tunes the probing when it fits."""
        first, lead = self._first_fit(task, self.fitter), _lead(task, self.fitter)
        return Timetable(set(), {*multiples(first, task.steps // 2, _GROWTH), task.steps}, lead)

    def _first_fit(self, task: Task, fitter: MessageFitter) -> int:
        route = self.view.inward(task.links, task.states, task.inputs)
        samples = max(fitter.unknowns * (2 if task.links.losses.any() else 1.25), 50)
        return self.view.steps_for(round(samples), route) + _lead(task, fitter)


def _lead(task: Task, fitter: MessageFitter) -> int:
    return ticks_of(outward(task.links, fitter.notice_floats)) + 1
