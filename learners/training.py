"""Training any learner, on one seed or many."""

import dataclasses
import enum
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from pettingzoo import ParallelEnv

from lqrnet.envs.agents.policy import AgentsPolicy
from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.controllers import Controller, Policy
from lqrnet.envs.layers import describe_env
from lqrnet.envs.loop import Transition, transitions
from lqrnet.envs.meter import LENGTH, Meter
from lqrnet.envs.parallel import LQRNetworkEnv
from lqrnet.envs.settings import Settings
from lqrnet.envs.simulator import Simulator
from lqrnet.envs.viewed import ViewWrapper
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.envs.views.view import PLAIN, ViewRecipe
from lqrnet.learners.advice import remedies
from lqrnet.learners.protocol import (
    DEFAULT_STEPS,
    BaseLearner,
    Learner,
    Routine,
    Task,
    TooLarge,
    Update,
)
from lqrnet.learners.result import Checkpoint, Result
from lqrnet.learners.specs import LearnerLike, LearnerSpec, Trainer, learner_spec
from lqrnet.learners.team import Team
from lqrnet.learners.trainers import policies_of
from lqrnet.scoring.learning import Learning, learning_of
from lqrnet.scoring.preparing import prepare
from lqrnet.scoring.stability import stabilities
from lqrnet.scoring.user_code.policies import SelfWrapping, declared_reach, with_own_wrap
from lqrnet.scoring.user_code.sharing import watch_training
from lqrnet.support import audit
from lqrnet.support.checks import BadValue, whole_number
from lqrnet.version import VERSION

Progress = Callable[[int, int], None]

MAX_RUNS = 100_000
_STEPS_PER_REPORT = 100
_UNFILTERED = "It takes the sensors' readings for exact states, which they are not"
_BLOWN = "the state passed state_limit, and there are no resets"
#: The option that a learner takes from the rounds of the env's own view.
_ROUNDS_OPTIONS = {"tracking": "mixing_rounds", "relay": "hops"}


class _Default(enum.Enum):
    """Tells an argument that was left out from one that was given."""

    TRUE = True


class Plan(NamedTuple):
    """A training that has been checked."""

    spec: LearnerSpec
    learner: BaseLearner | Trainer
    task: Task
    settings: Settings
    view: ViewRecipe


def train(
    learner: LearnerLike,
    env: ParallelEnv,
    steps: int | None = None,
    seed: int = 0,
    *,
    resets: object = _Default.TRUE,
    progress: Progress | None = None,
    **options: object,
) -> Result:
    """Train on a private copy of `env`, behind the view that the learner needs.

    Args:
        learner: A name such as "st-q" or "file.py:Name", a learner class, an `Agent` class, or a
            function of (env, steps, seed), each with its `options`. Or a learner object.
        steps: The budget of plant steps. Default: the learner's.
        resets: If False, the plant runs one unbroken trajectory, and a blow-up ends the run. A
            learner that has an option of this name gets it instead.
        progress: Called now and then with the steps done and the budget.
    """
    return train_many(learner, env, [seed], steps, resets=resets, progress=progress, **options)[0]


def train_many(
    learner: LearnerLike,
    env: ParallelEnv,
    seeds: Iterable[int],
    steps: int | None = None,
    *,
    resets: object = _Default.TRUE,
    progress: Progress | None = None,
    **options: object,
) -> list[Result]:
    """Train on all seeds in one batch. Each result is the one that `train` gives for its seed."""
    spec = learner_spec(learner)
    if resets is _Default.TRUE:
        resets = True
    elif "resets" in spec.accepted(() if isinstance(resets, bool | np.bool_) else ["resets"]):
        options, resets = options | {"resets": resets}, True
    spec = spec.with_options(options)
    return train_spec(spec, env, seeds, steps, resets=checked_resets(resets), progress=progress)


def checked_resets(resets: object) -> bool:
    if not isinstance(resets, bool | np.bool_):
        raise BadValue.of("resets", f"must be True or False, got {resets!r:.60}")
    return bool(resets)


def train_spec(
    spec: LearnerSpec,
    env: ParallelEnv,
    seeds: Iterable[int],
    steps: int | None,
    *,
    resets: bool = True,
    progress: Progress | None = None,
) -> list[Result]:
    """`train_many` for a learner that has its options, so that `resets` is always the plant's."""
    with spec.in_use():
        planned = plan(spec, env, seeds, steps, resets=resets)
        _, chosen, task, settings, view = planned
        if isinstance(chosen, Trainer):
            return [_run_trainer(chosen, planned, seed) for seed in task.seeds]
        batch = BatchEnv(settings, task.runs, view)
        rollout = partial(_rollout, chosen, batch, task, view.hops, progress)
        if isinstance(chosen, Team):
            results, shared = watch_training(batch, task.seeds, rollout, lambda: chosen.start(task))
            if shared:
                for point in (point for result in results for point in result.history):
                    if isinstance(point.policy, AgentsPolicy):
                        point.policy.shared_state = shared
                results = [
                    dataclasses.replace(r, message=f"{r.message}. {shared}") for r in results
                ]
        else:
            results = rollout()
    if isinstance(view, ViewSpec) and (bias := view.bias(settings.links)):
        results = [dataclasses.replace(r, message=f"{r.message}. {bias}") for r in results]
    if settings.has_sensors and chosen.takes_readings_for_states:
        results = [dataclasses.replace(r, message=f"{r.message}. {_UNFILTERED}") for r in results]
        return _judged(results, planned, advice="")  # its usual remedies assume exact states
    return _judged(results, planned, chosen.advice)


def plan(
    spec: LearnerSpec,
    env: ParallelEnv,
    seeds: Iterable[int],
    steps: int | None,
    *,
    resets: bool = True,
) -> Plan:
    """Check a training without running it."""
    settings, view = describe_env(env)
    if isinstance(view, ViewSpec) and view.kind in _ROUNDS_OPTIONS:
        spec = spec.with_default(_ROUNDS_OPTIONS[view.kind], view.rounds)
    learner = spec.build()
    if isinstance(learner, Trainer):
        task = _task(settings, seeds, DEFAULT_STEPS if steps is None else steps, resets)
        return Plan(spec, learner, task, settings, view)
    task = _task(settings, seeds, learner.default_steps if steps is None else steps, resets)
    learner = learner.for_task(task)
    if learner.view and view not in (PLAIN, learner.view):
        raise ValueError(f"the learner needs {learner.view}, but env has {view}: pass the bare env")

    def task_for(other: BaseLearner) -> Task:
        return dataclasses.replace(task, steps=other.default_steps) if steps is None else task

    try:
        learner.check(task)
    except TooLarge as refusal:
        advice = remedies(spec, learner, refusal, task_for)
        if view != PLAIN:
            advice += ". With another learner or option, pass the bare env"
        raise ValueError(f"{refusal}. {advice}") from None
    view = learner.view or view
    if task.links.bits is not None:
        _require_room(learner, task, settings, view)
    return Plan(spec, learner, task, settings, view)


def _require_room(learner: BaseLearner, task: Task, settings: Settings, view: ViewRecipe) -> None:
    try:
        built = BatchEnv(settings, 1, view).view
        if (floats := learner.notice_floats(task)) is not None:
            built.reserve_notices(floats)
    except BadValue as error:
        raise ValueError(
            f"{learner.name} cannot learn: {error}. Raise link_bits, or use team-model"
        ) from None


def _task(settings: Settings, seeds: Iterable[int], steps: int, resets: bool) -> Task:
    if not isinstance(seeds, Iterable):
        raise ValueError(f"seeds must be a list or a range, such as range(10), got {seeds!r}")
    seeds = list(itertools.islice(seeds, MAX_RUNS + 1))
    if len(seeds) > MAX_RUNS:
        raise ValueError(f"seeds are limited to {MAX_RUNS:,} in one batch")
    if not seeds:
        raise ValueError("seeds must not be empty")
    layout = settings.layout
    return Task(
        seeds=tuple(whole_number("seed", seed, high=2**64) for seed in seeds),
        steps=whole_number("steps", steps, low=1),
        states=layout.outputs,
        inputs=layout.inputs,
        links=layout.links,
        action_limit=settings.action_limit,
        message_size=layout.message_size,
        team_reward=settings.reward == "team",
        initial_gain=settings.initial_gain,
        state_limit=layout.output_limits if settings.has_sensors else settings.state_limit,
        weights=layout.weights,
        max_cycles=settings.max_cycles,
        has_sensors=settings.has_sensors,
        spare_bits=layout.after_exchange()[1].left,
        resets=resets,
    )


def _rollout(
    learner: BaseLearner, env: BatchEnv, task: Task, hops: float, progress: Progress | None = None
) -> list[Result]:
    """Run a copy of `env` per seed until the learner ends each run or the budget is spent.

    An ended run's copy keeps stepping with the rest, but nothing more of it is recorded.
    """
    histories: list[list[Checkpoint]] = [[] for _ in task.seeds]
    results: dict[int, Result] = {}
    simulator = env.simulator
    traffic, meter = simulator.traffic, simulator.start_meter(task.steps)

    def record(step: int, updates: Iterable[Update]) -> None:
        for run, policy, status, message in updates:
            if run in results:
                continue
            history, sent = histories[run], int(traffic[run])
            if policy is not None:
                history.append(Checkpoint(step, sent, policy))
            if status is not None:
                meter.account.is_open[run] = False
                forfeit = _forfeit(simulator, meter, run, task.steps) if status == "diverged" else 0
                learning = learning_of(meter, run, simulator.settings, hops, forfeit)
                summary = (learner.name, task.seeds[run], status, message, step, sent)
                results[run] = Result(*summary, history, learning=learning)

    record(0, learner.start(task) or ())
    if not task.resets:
        env.simulator.max_cycles = task.steps
    elif learner.episode_steps:
        env.simulator.max_cycles = min(env.simulator.max_cycles, learner.episode_steps)
    first, lengths = env.reset(task.seeds), learner.episode_lengths if task.resets else None
    steps = transitions(env, learner.act, first, training=True, episode_lengths=lengths)
    for step in range(1, task.steps + 1):
        if len(results) == task.runs:
            break
        updates = learner.observe(transition := next(steps))
        if not task.resets and transition.terminated.any():
            updates = _ending_blown_runs(list(updates or ()), transition)
        if updates:
            record(step, updates)
        if progress and step % _STEPS_PER_REPORT == 0:
            progress(step, task.steps)

    spent = Routine(f"used its budget of {task.steps:,} steps")
    record(task.steps, (Update(run, None, "budget", spent) for run in range(task.runs)))
    if progress:
        progress(task.steps, task.steps)
    return [results[run] for run in range(task.runs)]


def _ending_blown_runs(updates: list[Update], transition: Transition[object]) -> list[Update]:
    """Without resets, a run that blew up has diverged. Its learner's policy and advice are kept."""
    blown, kept = transition.terminated, []
    messages = dict.fromkeys(blown.nonzero()[0].tolist(), f"at step {transition.step:,} {_BLOWN}")
    for run, policy, status, message in updates:
        if blown[run] and status == "diverged" and message:
            messages[run] = f"{message}. The run had no resets"
        kept.append(Update(run, policy, None if blown[run] else status, message))
    return kept + [Update(run, None, "diverged", message) for run, message in messages.items()]


def _forfeit(simulator: Simulator, meter: Meter, run: int, budget: int) -> float:
    """Charge a run that blew up and gave up for the steps of its budget that it did not take."""
    if not meter.account.blow_ups[run]:
        return 0.0
    unspent = budget - int(meter.account.steps[run])
    if simulator.copies.terminated[run]:  # the env has charged for the rest of this episode
        unspent -= simulator.max_cycles - int(meter.account.episode[run, LENGTH])
    return unspent * float(simulator.plant.worst_cost.sum()) if unspent > 0 else 0.0


def _run_trainer(trainer: Trainer, planned: Plan, seed: int) -> Result:
    def behind_view(env: LQRNetworkEnv) -> ParallelEnv:
        return env if planned.view == PLAIN else ViewWrapper(env, planned.view)

    settings, budget, resets = planned.settings, planned.task.steps, planned.task.resets
    env, counting = LQRNetworkEnv(settings), audit.Audit(settings.network.fingerprint)
    if not resets:
        env.max_cycles = budget
    meter = env.simulator.start_meter(budget)
    with audit.watching(counting):
        outcome = trainer.run(behind_view(env), budget, seed)
    if isinstance(outcome, Learner):
        fresh = behind_view(LQRNetworkEnv(settings))
        (result,) = train_spec(learner_spec(outcome), fresh, [seed], budget, resets=resets)
        return dataclasses.replace(result, learning=None) if counting.has_samples else result
    if isinstance(outcome, Result):
        result = with_honest_learning(outcome, counting)
        return result if resets else _held_to_one_episode(result)
    # A generator may go on training the very policy that it has yielded, so only its last counts.
    kept = 1 if isinstance(outcome, Iterator) else None
    pairs = deque(policies_of(outcome, budget, counting), kept)
    if not pairs or not callable(pairs[-1][1]):
        raise ValueError(f"{trainer.name} gave no policy")
    history = [Checkpoint(step, None, with_own_wrap(policy)) for step, policy in pairs]
    steps = max(history[-1].step, counting.steps)
    message: str = Routine(f"returned after {steps:,} steps")
    if steps > budget:
        message = f"took {steps:,} steps, which overran its budget of {budget:,}"
    hops = _hops_of(history[-1].policy, planned)
    learning = metered_learning(meter, settings, hops, steps)
    result = Result(trainer.name, seed, "budget", message, steps, None, history, learning=learning)
    if not resets and meter.account.blow_ups[0]:
        result = dataclasses.replace(result, status="diverged", message=_BLOWN)
    (result,) = _judged([result], planned, "")
    return result if resets else _held_to_one_episode(result)


def metered_learning(
    meter: Meter, settings: Settings, hops: float | None, steps: int
) -> Learning | None:
    """Return a function's price, if it took all its `steps` on the env that `meter` watched."""
    is_complete = 0 < steps == meter.account.steps[0]
    return learning_of(meter, 0, settings, hops) if is_complete else None


def with_honest_learning(result: Result, training: audit.Audit) -> Result:
    """Drop the price of a function's own `Result`, if the function took other steps than its."""
    is_complete = training.steps == result.steps
    return result if is_complete else dataclasses.replace(result, learning=None)


@audit.unwatched()
def _hops_of(policy: Policy, planned: Plan) -> float | None:
    """A function is taken to have learned behind the env's view or its policy's: the wider."""
    if not isinstance(policy, Controller | SelfWrapping):
        return planned.view.hops + declared_reach(policy)
    try:
        return max(prepare(policy, LQRNetworkEnv(planned.settings)).hops, planned.view.hops)
    except Exception:  # the user's `wrap` may raise anything, and scoring will say what
        return None


def _held_to_one_episode(result: Result) -> Result:
    """Report a function's resets. To refuse them would break libraries that reset by themselves."""
    if result.learning is None:
        remark = "Not all its steps were on the env that it was given, so it may have used resets"
    elif count := result.learning.resets:
        remark = f"Despite resets=False, it reset the plant {count:,} time{'s' * (count > 1)}"
    else:
        return dataclasses.replace(result, resets=False)
    message = f"{result.message}. {remark}"
    return dataclasses.replace(result, message=message, routine=False, resets=True)


def _judged(results: list[Result], planned: Plan, advice: str) -> list[Result]:
    """Add what only someone outside the learner can know: the plant, and whether it is stable."""
    settings, judged = planned.settings, []
    verdicts = stabilities([result.policy for result in results], settings)
    env_options, learner_options = dict(settings.options()), planned.spec.recorded_options()
    for result, stable in zip(results, verdicts, strict=True):
        for point in result.history:
            if isinstance(point.policy, Controller):
                point.policy.note_env(settings)
        message = result.message
        if not result.history:
            message = ". ".join(filter(None, [message, "It reported no policy"]))
        elif stable is False:
            remedy = "" if result.status == "diverged" else advice
            sentences = [message, "The last policy does not stabilise the plant", remedy]
            message = ". ".join(filter(None, sentences))
        judged.append(
            dataclasses.replace(
                result,
                message=str(message),
                routine=isinstance(message, Routine),
                stable=stable,
                network=settings.network,
                initial_gain=settings.initial_gain,
                env_options=env_options,
                learner_options=learner_options,
                release=VERSION,
                resets=planned.task.resets,
            )
        )
    return judged
