"""Training by name or by object, on one seed or many."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any

from pettingzoo import ParallelEnv

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.controllers import ViewPolicy
from lqrnet.envs.make import describe_env
from lqrnet.envs.settings import Settings
from lqrnet.envs.views.view import View
from lqrnet.learners.catalogue import LEARNERS as LEARNERS
from lqrnet.learners.catalogue import learner_options, make_learner, recorded_options
from lqrnet.learners.protocol import Learner, Task
from lqrnet.learners.result import Result
from lqrnet.learners.rollout import Progress, rollout
from lqrnet.scoring.stability import stabilities
from lqrnet.support.checks import whole_number
from lqrnet.version import VERSION

DEFAULT_STEPS = 10_000
MAX_RUNS = 100_000


def train(
    learner: Any,
    env: ParallelEnv,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Train on a private copy of `env`, behind the view that the learner needs.

    Args:
        learner: A name such as "st-q" or "file.py:Name", or an `Agent` class, with its `options`.
            Or a learner object, such as a `Team`.
        steps: The budget of plant steps. Default: the learner's.
        progress: Called now and then with the steps done and the budget.
    """
    return train_many(learner, env, [seed], steps, progress=progress, **options)[0]


def train_many(
    learner: Any,
    env: ParallelEnv,
    seeds: Iterable[int],
    steps: int | None = None,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> list[Result]:
    """Train on all seeds in one batch. Each result is the one that `train` gives for its seed."""
    chosen, task, view = plan(learner, env, seeds, steps, options)
    settings = describe_env(env)[0]
    results = rollout(chosen, BatchEnv(settings, task.runs, view), task, progress)
    used = recorded_options(learner, _with_views_options(learner, env, options))
    return _judged(results, settings, chosen, used)


def _judged(
    results: list[Result], settings: Settings, learner: Learner, options: dict[str, Any]
) -> list[Result]:
    """Add what only someone outside the learner can know: the plant, and whether it is stable."""
    record: dict[str, Any] = {
        "network": settings.network,
        "env_options": settings.options(),
        "learner_options": options,
        "release": VERSION,
    }
    judged = []
    verdicts = stabilities([result.policy for result in results], settings)
    for result, stable in zip(results, verdicts, strict=True):
        for point in result.history:
            if isinstance(point.policy, ViewPolicy):
                point.policy.trained_on = settings.network.fingerprint
        sentences = [result.message]
        if stable is False:
            advice = "" if result.status == "diverged" else getattr(learner, "advice", "")
            sentences += ["The last policy does not stabilise the plant", advice]
        message = ". ".join(filter(None, sentences))
        judged.append(dataclasses.replace(result, message=message, stable=stable, **record))
    return judged


def plan(
    learner: Any,
    env: ParallelEnv,
    seeds: Iterable[int],
    steps: int | None,
    options: dict[str, Any],
) -> tuple[Learner, Task, Any]:
    """Check a training without running it, and return its learner, task and view."""
    settings, env_view = describe_env(env)
    chosen = make_learner(learner, _with_views_options(learner, env, options))
    view = getattr(chosen, "view", None)
    if view and env_view and view != env_view:
        raise ValueError(f"the learner needs {view}, but env has {env_view}: pass the bare env")

    if not isinstance(seeds, Iterable):
        raise ValueError(f"seeds must be a list or a range, such as range(10), got {seeds!r}")
    seeds = list(itertools.islice(seeds, MAX_RUNS + 1))
    if len(seeds) > MAX_RUNS:
        raise ValueError(f"seeds are limited to {MAX_RUNS:,} in one batch")
    checked = tuple(whole_number("seed", seed, high=2**64) for seed in seeds)
    if not checked:
        raise ValueError("seeds must not be empty")
    budget = getattr(chosen, "default_steps", DEFAULT_STEPS) if steps is None else steps
    task = Task.of(settings, checked, whole_number("steps", budget, low=1))
    if hasattr(chosen, "check"):
        chosen.check(task)
    return chosen, task, view or env_view or View


def _with_views_options(learner: Any, env: ParallelEnv, options: dict[str, Any]) -> dict[str, Any]:
    """A learner that is given by name takes its rounds from the env's view."""
    view = vars(env).get("view_spec")
    option = {"tracking": "mixing_rounds", "relay": "hops"}.get(getattr(view, "kind", ""))
    if view and isinstance(learner, str) and option in learner_options(learner):
        return {str(option): view.rounds, **options}
    return options
