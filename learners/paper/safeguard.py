"""The paper's policy iteration, made safe for plants that it was not tuned on.

Agents try each new gain in episodes without probing, and pass their costs and some of their states
to one another over the channel. All thus hold the same figures, and come to the same verdict.
"""

import copy
import math
from collections import deque

import numpy as np

from lqrnet.envs.loop import Transition
from lqrnet.envs.views.board import Board
from lqrnet.learners.fits.moments import StepMoments
from lqrnet.learners.paper.estimators import Estimator, checked, finished
from lqrnet.learners.paper.q_functions import QFunctions
from lqrnet.learners.paper.trials import BATCHES, Episodes, Pooling, Trial, pooled_floats
from lqrnet.learners.probing import Probing
from lqrnet.learners.protocol import Routine, Task, Update
from lqrnet.links.patches import Patches
from lqrnet.support.arrays import Floats, Ints

DEFAULT_STEPS = 200_000
LONGEST_EPISODE = 300
_PUSH = 1.0
_STEPS_PER_UNKNOWN = 50
_TUNING_EPISODES = 8
#: Of the first evaluations. Undiscounted, the value of a barely stable start is large and hard to
#: estimate, and the greedy gain overshoots.
_FIRST_DISCOUNTS = (0.9, 0.95, 0.98)
_REPORTING = 5  # episodes that are set aside for passing on a long trial's figures
_SHARES = (1, 0.5, 0.25)  # of a step towards the greedy gain
#: States are noted at the ends of so many parts of an episode, in a trial's last episodes.
_PARTS, _NOTED_EPISODES = 8, 256
#: A second trial of a promising gain takes this share of the budget, but at least so many episodes.
_SECOND_TRIAL, _SECOND_EPISODES = 0.08, 80


def check(task: Task) -> None:
    if not task.resets:
        raise ValueError(
            "safeguard needs resets, since it tries each gain on fresh episodes. Without them, "
            "leave it out, or use team-model"
        )
    if unheard := task.links.unheard():
        raise ValueError(
            f"safeguard needs links over which every agent's cost can reach all others, but "
            f"{unheard}"
        )


def notice_floats(task: Task) -> Ints:
    episode = min(task.max_cycles, LONGEST_EPISODE)
    return pooled_floats(task.states, times=episode // _lag(episode) + 1)


def _lag(episode: int) -> int:
    return max(episode // _PARTS, 1)


class Safeguard:
    """Steps all runs at once, and lets each run's `_Supervisor` decide between episodes."""

    def __init__(self, task: Task, q: QFunctions, estimator: Estimator, least_steps: int) -> None:
        self.task, self.q, self.step = task, q, 0
        alone = Patches.within(task.links.graph, 0, task.states, task.inputs)
        self._moments = StepMoments(task.runs, task.agents, alone.states.width, alone.inputs.width)
        self.probing = Probing(task, alone, self._moments, _PUSH)
        self.amplitudes = np.zeros((task.runs, task.agents, task.inputs.widest))
        self.tuning = np.zeros(task.runs, bool)
        self.episode_costs = np.zeros((task.runs, task.agents))
        self.episode = min(task.max_cycles, LONGEST_EPISODE)
        self.lag = _lag(self.episode)
        #: Each agent's own states in the running episode, every `lag` steps.
        self.snapshots = np.zeros((task.runs, self.episode // self.lag + 1, task.states.total))
        self._episode_step = np.zeros(task.runs, np.int64)
        self.updates: list[Update] = []
        self._first = np.ones(task.runs, bool)
        self._supervisors = [
            _Supervisor(self, run, copy.deepcopy(estimator)) for run in range(task.runs)
        ]
        steps = max(least_steps, _STEPS_PER_UNKNOWN * q.theta.shape[-1])
        self._plans = [supervisor.plan(steps) for supervisor in self._supervisors]
        for plan in self._plans:
            next(plan)

    def act(self, observations: Floats, draws: Floats) -> Floats:
        self._eta = self.amplitudes * draws
        return self.q.feedback(observations, self._eta)

    def observe(self, transition: Transition[Board]) -> list[Update]:
        q, costs = self.q, -transition.rewards
        self.step, self.board = transition.step, transition.delivered
        self.blown = transition.terminated
        self.episode_costs += costs
        if np.count_nonzero(q.learning):
            y, phi = q.features(transition.next_observations)
            for run in (q.learning & ~self.blown).nonzero()[0]:
                one = slice(run, run + 1)
                self._supervisors[run].learn(y[one], phi[one], costs[one])
        if np.count_nonzero(self.tuning):
            self._note_own_states(transition)
        self._take_snapshots(transition)
        self._first = transition.terminated | transition.truncated
        for run in self._first.nonzero()[0]:
            next(self._plans[run], None)
            self.episode_costs[run] = self._episode_step[run] = 0
        if self.step == self.task.steps:
            self.updates += [supervisor.summary() for supervisor in self._supervisors]
        updates, self.updates = self.updates, []
        return updates

    def _own_states(self, observations: Floats) -> Floats:
        states = self.task.states
        return observations[:, states.owner, np.arange(states.total)]

    def _take_snapshots(self, transition: Transition[Board]) -> None:
        if self.episode == 1:
            self.snapshots[:, 0] = self._own_states(transition.observations)
        self._episode_step += 1
        if len(runs := (self._episode_step % self.lag == 0).nonzero()[0]):
            reached = self._own_states(transition.next_observations[runs])
            self.snapshots[runs, self._episode_step[runs] // self.lag] = reached

    def _note_own_states(self, transition: Transition[Board]) -> None:
        states, runs = self.task.states, (self.tuning & ~self.blown).nonzero()[0]
        x, next_x = (
            states.pad(self._own_states(seen[runs]))
            for seen in (transition.observations, transition.next_observations)
        )
        rows = np.concatenate([x, self._eta[runs], next_x], axis=-1)
        run, agent = np.repeat(runs, len(states)), np.tile(np.arange(len(states)), len(runs))
        self._moments.add(run, agent, rows.reshape(-1, rows.shape[-1]), self._first[run])


class _Supervisor:
    """One run's course, written as a generator that waits for episodes."""

    def __init__(self, guard: Safeguard, run: int, estimator: Estimator) -> None:
        self._guard, self._run, self._estimator = guard, run, estimator
        self._kept = self._tried = 0
        self._saw_slow_mode = False
        self._discount = 1.0
        self._fewest_episodes = max(BATCHES, guard.task.states.total)
        self._second_trial = int(_SECOND_TRIAL * guard.task.steps)

    def learn(self, y: Floats, phi: Floats, cost: Floats) -> None:
        if self._discount < 1:
            phi = y - self._discount * (y - phi)
        theta = self._guard.q.theta[self._run : self._run + 1]
        theta[...] = checked("update", self._estimator.update(theta, y, phi, cost), y)

    def plan(self, steps: int) -> Episodes[None]:
        guard, run = self._guard, self._run
        self._start = self._best = yield from self._try(guard.q.gains[run].copy(), steps // 4)
        if self._start.cost == math.inf:
            message = "the state passed state_limit under initial_gain, which must stabilise"
            guard.updates.append(Update(run, None, "diverged", message))
            return
        yield from self._tune_probing()
        reserve = len(_SHARES) * guard.episode * (self._fewest_episodes + 2) + self._second_trial
        discounts, last = iter(_FIRST_DISCOUNTS), False
        while not last:
            # The last evaluation takes all that its trials will not need.
            left = guard.task.steps - guard.step - reserve
            if last := left < 2.5 * steps:
                steps = left
            self._discount, previous = next(discounts, 1.0), self._best
            if (greedy := (yield from self._evaluate(previous.gains, steps))) is not None:
                yield from self._step_toward(greedy, 0 if last else steps // 4)
            if not (last or self._best.beats(previous)):
                steps *= 2
            if self._best is previous and not last:  # its figure may have been lucky, or too rough
                self._best = yield from self._retried(previous, steps // 4)
                self._start = self._start if self._kept else self._best
        guard.updates.append(self.summary())

    def _step_toward(self, greedy: Floats, steps: int) -> Episodes[None]:
        """Keep the step or part of it, if it may replace the start and is no clear step back."""
        guard, origin = self._guard, self._best.gains
        for share in _SHARES:
            trial = yield from self._try(origin + share * (greedy - origin), steps)
            self._tried += share == 1
            if not trial.beats(self._start, errors=1) or self._best.beats(trial):
                continue
            trial = yield from self._settle(trial)
            if trial.may_replace(self._start) and not self._best.beats(trial):
                self._best, self._kept = trial, self._kept + 1
                guard.q.gains[self._run] = trial.gains
                guard.updates.append(Update(self._run, guard.q.policy(self._run)))
                return
            self._saw_slow_mode |= trial._replace(unseen=0).may_replace(self._start)

    def _settle(self, trial: Trial) -> Episodes[Trial]:
        """Try promising gains, or the start, for longer: whichever leaves the verdict open."""
        tried_again = False
        for _ in range(2):
            if trial.may_replace(self._start) or trial.cost == math.inf:
                break
            guard, start = self._guard, self._start
            steps = max(self._second_trial, _SECOND_EPISODES * guard.episode)
            steps = min(steps, guard.task.steps - guard.step - _REPORTING * guard.episode)
            is_rougher = start.error > trial.error and (tried_again or trial.unseen < 1)
            if is_rougher and steps > 2 * start.episodes * guard.episode:
                yield from self._retry_start(steps)
            elif steps > 2 * trial.episodes * guard.episode:
                trial, tried_again = (yield from self._try(trial.gains, steps)), True
        return trial

    def _retry_start(self, steps: int) -> Episodes[None]:
        self._start = yield from self._retried(self._start, steps)
        if not self._kept:
            self._best = self._start

    def _retried(self, trial: Trial, steps: int) -> Episodes[Trial]:
        """Try gains again, and return the trial that had more episodes."""
        again = yield from self._try(trial.gains, steps)
        return again if again.episodes >= trial.episodes else trial

    def summary(self) -> Update:
        step, budget = self._guard.step, self._guard.task.steps
        message = (
            f"used {f'{step:,} of ' * (step < budget)}its budget of {budget:,} steps, and kept "
            f"{self._kept} of {self._tried} improvements"
        )
        cause = "no new gain was clearly better. Raise steps"
        if self._saw_slow_mode:
            cause = (
                "the gains that cost less in an episode may leave a mode that decays too slowly, "
                "or grows. Raise steps, or use team-model"
            )
        elif not self._tried:
            cause = "the budget ended before a new gain could be tried. Raise steps"
        advised = f"{message}, so it keeps its start: {cause}"
        return Update(self._run, None, "budget", Routine(message) if self._kept else advised)

    def _tune_probing(self) -> Episodes[None]:
        guard, run = self._guard, self._run
        guard.tuning[run] = True
        for _ in range(_TUNING_EPISODES):
            yield from self._probe()
            guard.probing.retune(run)
        guard.tuning[run] = False

    def _probe(self) -> Episodes[None]:
        guard, run = self._guard, self._run
        deviations = guard.probing.amplitudes[run]
        guard.amplitudes[run] = math.sqrt(3) * guard.task.inputs.pad(deviations)
        yield
        guard.amplitudes[run] = 0
        if guard.blown[run]:
            deviations /= 2

    def _evaluate(self, gains: Floats, steps: int) -> Episodes[Floats | None]:
        """Estimate the Q-functions of `gains`, and return the greedy gains."""
        guard, q, run = self._guard, self._guard.q, self._run
        q.gains[run], q.learning[run], end = gains, True, guard.step + max(steps, 1)
        while guard.step < end:
            yield from self._probe()
        q.learning[run] = False
        q.theta[run : run + 1] = finished(self._estimator, q.theta[run : run + 1])
        (greedy,) = q.greedy(np.array([run]))
        if greedy is None:
            q.theta[run] = 0
        return greedy

    def _try(self, gains: Floats, steps: int) -> Episodes[Trial]:
        """Run `gains` without probing, for at least so many steps."""
        guard, run = self._guard, self._run
        guard.q.gains[run], began = gains, guard.step
        costs: list[Floats] = []
        # At first, what an agent has heard is still catching up with the plant.
        settled = min(2, guard.snapshots.shape[1] - 2)
        latest: deque[Floats] = deque(maxlen=_NOTED_EPISODES)
        while guard.step < began + steps or len(costs) < self._fewest_episodes:
            yield
            if guard.blown[run]:
                return Trial(gains)
            latest.append(guard.snapshots[run, settled:].copy())
            costs.append(guard.episode_costs[run].copy())
        noted, lags = np.array(latest), guard.episode / guard.lag
        pooling = Pooling(guard.board, run, guard.task.states)
        return (yield from pooling.trial(gains, np.array(costs), noted, lags))
