"""Remedies for a task that is too large for a learner. Each is tried before it is named."""

from collections.abc import Callable, Iterable

from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.protocol import BaseLearner, Task, TooLarge
from lqrnet.learners.relayed.patch_limits import MAX_PATCH_SIZE
from lqrnet.learners.specs import LEARNERS, LearnerSpec, learner_spec

#: The best first. The others accept nothing that these refuse.
_STAND_INS = ("team-model", "certainty-equivalence", "local-model", "neighborhood-q")
_LAST_RESORT = "zeroth-order"

#: The task as a learner would get it, since the default budget is the learner's.
TaskFor = Callable[[BaseLearner], Task]


def remedies(spec: LearnerSpec, learner: BaseLearner, refusal: TooLarge, task_for: TaskFor) -> str:
    """Name a value of an option, and other learners, with which the task is accepted."""
    if spec.signature is None and type(learner) in LEARNERS.values():  # an object: make its like
        spec = learner_spec(type(learner)).with_options(spec.fixed)
    sentences = []
    if value := _passing_value(spec, learner, refusal, task_for):
        sentences.append(f"{'Raise' if refusal.upward else 'Lower'} {refusal.option} to {value}")
    others = [
        offer for name in _STAND_INS if name != learner.name and (offer := _offer(name, task_for))
    ]
    if not others and _offer(_LAST_RESORT, task_for):
        others = [f"{_LAST_RESORT}, which needs a stabilising start"]
    if others:
        sentences.append(f"{'use' if sentences else 'Use'} {' or '.join(others)}")
    return ", or ".join(sentences) or "No other built-in learner accepts this task either"


def _offer(name: str, task_for: TaskFor) -> str | None:
    """Return how to call that learner so that it accepts the task, if there is a way."""
    spec, learner = learner_spec(name), LEARNERS[name]()
    task = task_for(learner)
    try:
        learner.for_task(task).check(task)
    except TooLarge as refusal:
        # More hops would change the links' rules, which is too much to slip into an offer.
        value = None if refusal.upward else _passing_value(spec, learner, refusal, task_for)
        return f"{name} with {refusal.option}={value}" if value else None
    except ValueError:
        return None
    return name


def _passing_value(
    spec: LearnerSpec, learner: BaseLearner, refusal: TooLarge, task_for: TaskFor
) -> int | None:
    """Return the nearest value of the refusal's option with which the learner accepts the task."""
    view, option, task = learner.view, refusal.option, task_for(learner)
    if option is None or option not in spec.accepted() or not isinstance(view, ViewSpec):
        return None
    values: Iterable[int] = range(view.rounds + 1, task.agents + 1)
    if not refusal.upward:
        values = range(min((view.radius or 0) - 1, MAX_PATCH_SIZE), 0, -1)
    for value in values:
        try:
            changed = spec.with_options({option: value}).build()
            if isinstance(changed, BaseLearner):
                changed.check(task)
                return value
        except ValueError:
            continue
    return None
