"""Training and scoring one entrant on one task, and noting where it leaves the rules."""

import contextlib
import dataclasses
import inspect
import math
import sys
import traceback
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lqrnet.envs import LQRNetworkEnv
from lqrnet.envs.controllers import ViewPolicy
from lqrnet.envs.make import base_env
from lqrnet.envs.settings import Settings, resolve_settings
from lqrnet.experiments.runs import Row, spread_out
from lqrnet.experiments.suites.tasks import FREE_OPTIONS
from lqrnet.learners import Agent, Learner, Result, Team, train
from lqrnet.learners.catalogue import LEARNERS, make_learner, resolve
from lqrnet.learners.team.policy import AgentsPolicy
from lqrnet.scoring.evaluation import evaluate_episodes, prepared
from lqrnet.scoring.measures import figures_of
from lqrnet.support import audit
from lqrnet.support.checks import one_of, whole_number

READ_PLANT = "read the plant's matrices"
CENTRAL = "acted centrally"
COORDINATOR = "used a coordinator"
OVER_BUDGET = "overran its budget"
TOO_MANY_HOPS = "too many hops"
TOO_MUCH_TRAFFIC = "too much traffic"
#: What could not be checked. It is shown, but is not held against an entrant.
UNCOUNTED, UNCHECKED = "steps not counted", "locality not known"


@dataclass(frozen=True)
class Rules:
    steps: int
    episodes: int
    max_hops: float = math.inf
    max_traffic: float = math.inf


class Entrant:
    """A learner, or a function of (env, steps, seed).

    The function returns a policy, a `Result` or a learner, or yields (samples, policy) pairs.
    """

    def __init__(self, name: str, given: Any, options: dict[str, Any]) -> None:
        self._given, self._options, found = given, options, resolve(given)
        self.built_in = any(found is learner for learner in LEARNERS.values())
        is_class = isinstance(found, type) and issubclass(found, Agent | Learner)
        self._function = None if is_class or isinstance(found, Learner) else found
        self.is_team = isinstance(found, Team) or (is_class and issubclass(found, Agent))
        if self._function is None:
            self._given = found() if is_class and found is given and not self.is_team else given
            make_learner(self._given, options)
        else:
            try:
                inspect.signature(found).bind("env", "steps", "seed", **options)
            except TypeError:
                raise ValueError(
                    f"{name} must be a learner class, or take (env, steps, seed)"
                ) from None
        self._env_options = getattr(getattr(found, "agent", found), "env_options", {})
        for option in self._env_options:
            one_of(f"entry in {name}'s env_options", option, FREE_OPTIONS)

    def run(self, task: Settings, rules: Rules, seed: int) -> Row:
        """Whatever goes wrong becomes the run's message."""
        run: Row = {"seed": seed, "status": "finished", "stable": None, "message": ""}
        run |= {"team": self.is_team, "marks": [], "curve": []}
        training, scoring = (audit.Audit(task.network.fingerprint) for _ in range(2))
        try:
            with contextlib.redirect_stdout(sys.stderr):  # stdout is for the results
                self._train_and_score(run, self._own_settings(task), rules, training, scoring)
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}: "
            plain = type(error) is ValueError or type(error).__name__ == "AgentError"
            message = ("" if plain else place) + str(error)
            return run | {"status": "failed", "message": message, "marks": [], "curve": []}

        samples = max(run.get("samples", 0), run["curve"][-1]["samples"], training.steps)
        marks = {
            READ_PLANT: training.read_plant or scoring.read_plant,
            OVER_BUDGET: samples > rules.steps,
            UNCOUNTED: training.uncounted,
            **dict.fromkeys(run["marks"], True),
        }
        found = [mark for mark, applies in marks.items() if applies]
        return (
            run
            | run["curve"][-1]
            | {"samples": samples, "counted_steps": training.steps, "marks": found}
        )

    def _own_settings(self, task: Settings) -> Settings:
        if not self._env_options:
            return task
        chosen = resolve_settings(task.network, **task.options() | self._env_options)
        return dataclasses.replace(chosen, initial_gain=task.initial_gain)

    def _train_and_score(
        self,
        run: Row,
        settings: Settings,
        rules: Rules,
        training: audit.Audit,
        scoring: audit.Audit,
    ) -> None:
        env, seed = LQRNetworkEnv(settings), run["seed"]
        with audit.watching(training):
            if self._function is None:
                outcome = train(self._given, env, rules.steps, seed, **self._options)
            else:
                outcome = self._function(env, rules.steps, seed, **self._options)
            if isinstance(outcome, Learner):
                outcome = train(outcome, LQRNetworkEnv(settings), rules.steps, seed)
        if isinstance(outcome, Result):
            run |= {key: getattr(outcome, key) for key in ("status", "stable", "message")}
            run["samples"] = outcome.steps
        for samples, policy in _checkpoints(outcome, rules.steps, training):
            run["curve"].append(
                {"samples": samples} | _score(policy, settings, rules, scoring, run)
            )
            run["team"] = isinstance(policy, AgentsPolicy)
            # Steps beyond the scoring episodes' own were the policy's, and so are training.
            training.steps += max(scoring.steps - rules.episodes * settings.max_cycles, 0)
            scoring.steps = 0
        if not run["curve"]:
            raise ValueError("it gave no policy")


def _checkpoints(outcome: Any, steps: int, training: audit.Audit) -> Iterable[tuple[int, Any]]:
    """Yield each policy with the steps that it took: as claimed, unless more were counted."""
    if isinstance(outcome, Result | list):
        pairs = (
            outcome
            if isinstance(outcome, list)
            else [(p.step, p.policy) for p in spread_out(outcome.history)]
        )
        claimed = outcome.steps if isinstance(outcome, Result) else (pairs or [(0,)])[-1][0]
        unreported = max(training.steps - whole_number("samples", claimed), 0)
        yield from ((whole_number("samples", step) + unreported, policy) for step, policy in pairs)
    elif isinstance(outcome, Iterator):
        while True:
            with audit.watching(training):
                pair = next(outcome, None)
            if pair is None:
                return
            yield max(whole_number("samples", pair[0]), training.steps), pair[1]
    else:
        yield training.steps if training.steps and not training.uncounted else steps, outcome


def _score(policy: Any, settings: Settings, rules: Rules, scoring: audit.Audit, run: Row) -> Row:
    env: Any = LQRNetworkEnv(settings)
    with audit.watching(scoring):
        if hasattr(policy, "wrap") and not (isinstance(policy, ViewPolicy) and policy.is_built_in):
            env = policy.wrap(env)
            _require_same_task(base_env(env).settings, settings)
        hops = getattr(prepared(policy, env), "hops", 1)
        score, costs = evaluate_episodes(policy, env, rules.episodes, 0)
    marks = {
        CENTRAL: score.local is False,
        UNCHECKED: score.local is None,
        COORDINATOR: hops == math.inf,
        TOO_MANY_HOPS: rules.max_hops < hops < math.inf,
        TOO_MUCH_TRAFFIC: score.traffic > rules.max_traffic * (1 + 1e-9),
    }
    run["marks"] += [mark for mark, applies in marks.items() if applies]
    return figures_of(score, policy, settings.network) | {"episode_costs": costs}


def _require_same_task(found: Settings, task: Settings) -> None:
    theirs = found.options()
    changed = [
        k for k, value in task.options().items() if k not in FREE_OPTIONS and theirs[k] != value
    ]
    if found.network.fingerprint != task.network.fingerprint:
        changed = ["the network"]
    if changed:
        raise ValueError(f"its wrap returns another task: it changes {', '.join(changed)}")
