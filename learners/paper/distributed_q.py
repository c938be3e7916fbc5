"""The three learners of Wang, Lin, Jafarkhani and Zhang (2020). They differ only in their view."""

import copy
from collections.abc import Iterator
from typing import TypedDict, Unpack

import numpy as np

from lqrnet.envs.loop import Transition
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.paper import safeguard as guard
from lqrnet.learners.paper.estimators import LSTD, RLS, SGD, Estimator, checked, finished
from lqrnet.learners.paper.excitation import DecayingNoise, Excitation
from lqrnet.learners.paper.q_functions import QFunctions
from lqrnet.learners.protocol import BaseLearner, Gain, Routine, Task, Update, require_at_most
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.checks import BadValue, one_of, positive_number, real_number, whole_number

MAX_STATES_AND_INPUTS = 64
_PAPERS_NOISE = DecayingNoise(b=1.0, a=0.0, c=0.9999)


class QOptions(TypedDict, total=False):
    initial_gain: Gain | None
    estimator: str | Estimator | None
    step_size: float
    evaluation_steps: int
    excitation: float | Excitation
    sinusoid: float
    decay: float
    tolerance: float
    safeguard: bool


class DistributedQ(BaseLearner):
    """Per-agent policy iteration on Q_i(z_i, u_i) = [z_i; u_i]' H_i [z_i; u_i].

    Each agent estimates H_i for the current gain from its own costs, then sets K_i = H22⁻¹ H21.

    Args:
        initial_gain: A stabilising K. Default: the scenario's published start, or else zero.
        estimator: "sgd", "rls", "lstd" or an `Estimator`. Default: "sgd"; safeguarded, "lstd".
        step_size: The α of "sgd".
        evaluation_steps: N, the plant steps per policy.
        excitation: b, the amplitude of the uniform probing noise; or an `Excitation`.
        sinusoid: a, the amplitude of the sinusoids, which are the same for all agents.
        decay: c; the probing noise shrinks by this factor per step of an evaluation.
        tolerance: The run has converged when no agent's θ moves further than this in an evaluation.
        safeguard: Agents choose their probing and lengthen their evaluations as needed, and take
            back an improvement that made things worse. The paper has none of this.
    """

    view: ViewSpec
    needs_stabilising_start = True

    def __init__(
        self,
        *,
        initial_gain: Gain | None = None,
        estimator: str | Estimator | None = None,
        step_size: float = 0.01,
        evaluation_steps: int = 1000,
        excitation: float | Excitation = _PAPERS_NOISE.b,
        sinusoid: float = _PAPERS_NOISE.a,
        decay: float = _PAPERS_NOISE.c,
        tolerance: float = 1e-3,
        safeguard: bool = False,
    ) -> None:
        if not isinstance(safeguard, bool | np.bool_):
            raise BadValue.of("safeguard", f"must be True or False, got {safeguard!r}")
        self.initial_gain, self.safeguard = initial_gain, safeguard
        self.estimator = estimator
        self.step_size = positive_number("step_size", step_size)
        self.evaluation_steps = whole_number("evaluation_steps", evaluation_steps, low=1)
        self.excitation, self.sinusoid, self.decay = excitation, sinusoid, decay
        self.tolerance = real_number("tolerance", tolerance)
        self._make_estimator()
        if self._make_excitation() != _PAPERS_NOISE and safeguard:
            raise BadValue.of(
                "safeguard", "chooses the probing: leave out excitation, sinusoid, decay"
            )
        self.default_steps = guard.DEFAULT_STEPS if safeguard else 50 * self.evaluation_steps
        self.episode_steps = guard.LONGEST_EPISODE if safeguard else None
        self.advice = "Use team-model, which needs no stabilising start"
        if not safeguard:
            self.advice = "From a stabilising initial_gain, set safeguard=True; or use team-model"

    def check(self, task: Task) -> None:
        require_at_most(self.name, task, MAX_STATES_AND_INPUTS)
        task.first_gain(self.initial_gain)
        if self.safeguard:
            guard.check(task)

    def notice_floats(self, task: Task) -> Ints | None:
        return guard.notice_floats(task) if self.safeguard else None

    def start(self, task: Task) -> list[Update]:
        self._task, self._t = task, 0
        self.q = QFunctions(task, self.view, task.first_gain(self.initial_gain))
        self._estimator, self._excitation = self._make_estimator(), self._make_excitation()
        self._previous_theta = self.q.theta.copy()
        self._guard = None
        if self.safeguard:
            self._guard = guard.Safeguard(task, self.q, self._estimator, self.evaluation_steps)
        return [Update(run, self.q.policy(run)) for run in range(task.runs)]

    def act(self, observations: Floats) -> Floats:
        t, draws = self._t, self.q.draws()
        if self._guard:
            return self._guard.act(observations, draws)
        eta = self._excitation(t, t % self.evaluation_steps + 1, draws)
        if getattr(eta, "shape", None) != draws.shape:
            raise ValueError(f"the excitation must return an array of shape {draws.shape}")
        return self.q.feedback(observations, eta)

    def observe(self, transition: Transition) -> list[Update]:
        if self._guard:
            return self._guard.observe(transition)
        q, self._t, updates = self.q, transition.step, []
        if np.count_nonzero(transition.terminated):
            blown = np.flatnonzero(transition.terminated & q.learning).tolist()
            updates = [self._diverged(run, "the state passed state_limit") for run in blown]

        y, phi = q.features(transition.next_observations)
        q.theta = checked("update", self._estimator.update(q.theta, y, phi, -transition.rewards), y)
        if self._t % self.evaluation_steps == 0:
            updates += self._improve()
        elif self._t == self._task.steps < self.evaluation_steps:
            short = (
                f"the budget ended before the first evaluation of {self.evaluation_steps:,} steps"
            )
            updates += [Update(run, None, "budget", short) for run in range(self._task.runs)]
        return updates

    def _improve(self) -> Iterator[Update]:
        q = self.q
        q.theta = finished(self._estimator, q.theta)
        with np.errstate(all="ignore"):
            moved = np.linalg.norm(q.theta - self._previous_theta, axis=-1)
        furthest = moved[:, self._task.inputs.sizes > 0].max(axis=1)
        self._previous_theta[...] = q.theta
        runs = np.flatnonzero(q.learning)
        for run, gains in zip(runs.tolist(), q.greedy(runs), strict=True):
            if gains is None:
                yield self._diverged(run, "the Q-function's estimate blew up or became singular")
                continue
            q.gains[run] = gains
            yield Update(run, q.policy(run))
            if furthest[run] < self.tolerance:
                q.learning[run] = False
                message = Routine(f"θ moved less than {self.tolerance:g}")
                yield Update(run, None, "converged", message)

    def _diverged(self, run: int, cause: str) -> Update:
        self.q.learning[run] = False
        remedy = "raise evaluation_steps or excitation, or set safeguard=True"
        if isinstance(self._estimator, SGD):
            remedy = f"lower step_size, {remedy}"
        message = (
            f"at step {self._t:,} {cause}. Make sure that initial_gain stabilises the plant, and "
            f"{remedy}. relay-q needs no stabilising start"
        )
        return Update(run, None, "diverged", message)

    def _make_estimator(self) -> Estimator:
        if self.estimator is None or isinstance(self.estimator, str):
            named: dict[str, Estimator] = {"sgd": SGD(self.step_size), "rls": RLS(), "lstd": LSTD()}
            default = "lstd" if self.safeguard else "sgd"
            chosen = default if self.estimator is None else self.estimator
            return named[one_of("estimator", chosen, named)]
        if isinstance(self.estimator, type) or not isinstance(self.estimator, Estimator):
            raise BadValue.of(
                "estimator",
                f"must be a name, or an object with update(theta, y, phi, cost); "
                f"got {self.estimator!r}",
            )
        return copy.deepcopy(self.estimator)

    def _make_excitation(self) -> Excitation:
        a, c = real_number("sinusoid", self.sinusoid), positive_number("decay", self.decay, 1.0)
        if not callable(self.excitation):
            return DecayingNoise(real_number("excitation", self.excitation), a, c)
        if isinstance(self.excitation, type):
            raise BadValue.of(
                "excitation", "must be a number, a function or an object, not a class"
            )
        if (a, c) != (_PAPERS_NOISE.a, _PAPERS_NOISE.c):
            raise ValueError("sinusoid and decay shape the paper's excitation, not one of your own")
        return copy.deepcopy(self.excitation)


class STQ(DistributedQ):
    """Q-learning on the state tracker's estimate, with `mixing_rounds` exchanges a step."""

    name = "st-q"

    def __init__(self, *, mixing_rounds: int = 1, **options: Unpack[QOptions]) -> None:
        super().__init__(**options)
        self.view = ViewSpec("tracking", mixing_rounds)


class DQG(DistributedQ):
    """Q-learning on the global state."""

    name = "dqg"
    view = ViewSpec("global")


class DQP(DistributedQ):
    """Q-learning on own and neighbours' states, with zeros for the rest."""

    name = "dqp"
    view = ViewSpec("zero-fill")


class _Safeguarded(DistributedQ):
    """Has `safeguard=True` for good, and so lacks the options that this overrules."""

    def __init__(
        self,
        *,
        initial_gain: Gain | None = None,
        estimator: str | Estimator | None = None,
        step_size: float = 0.01,
        evaluation_steps: int = 1000,
    ) -> None:
        super().__init__(
            initial_gain=initial_gain,
            estimator=estimator,
            step_size=step_size,
            evaluation_steps=evaluation_steps,
            safeguard=True,
        )


class SafeguardedSTQ(STQ, _Safeguarded):
    name = "st-q-safeguarded"


class SafeguardedDQG(DQG, _Safeguarded):
    name = "dqg-safeguarded"


class SafeguardedDQP(DQP, _Safeguarded):
    name = "dqp-safeguarded"


LEARNERS = (STQ, DQG, DQP)
SAFEGUARDED = (SafeguardedSTQ, SafeguardedDQG, SafeguardedDQP)
