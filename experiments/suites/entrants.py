"""Training and scoring one entrant on one task, and noting where it leaves the rules."""

import contextlib
import dataclasses
import math
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import cast

from lqrnet.envs import LQRNetworkEnv
from lqrnet.envs.agents.policy import AgentsPolicy
from lqrnet.envs.auditing import TaskAudit
from lqrnet.envs.controllers import Policy
from lqrnet.envs.settings import FREE_OPTIONS, EnvOptions, Settings, resolve_settings
from lqrnet.experiments.runs import (
    SHARED_STATE,
    Row,
    learning_figures,
    reason_of,
    score_marks,
    spread_out,
)
from lqrnet.learners import Learner, Result, train
from lqrnet.learners.specs import LearnerSpec, Trainer
from lqrnet.learners.trainers import counted, policies_of
from lqrnet.learners.training import metered_learning, with_honest_learning
from lqrnet.scoring.evaluation import score_episodes
from lqrnet.scoring.learning import Learning
from lqrnet.scoring.measures import figures_of
from lqrnet.scoring.preparing import prepare
from lqrnet.scoring.user_code.policies import with_own_wrap
from lqrnet.support.audit import Audit, watching
from lqrnet.support.checks import one_of

READ_PLANT = "read the plant's matrices"
OTHER_TASK = "trained on another task"
COORDINATOR = "used a coordinator"
OVER_BUDGET = "overran its budget"
TOO_MANY_HOPS = "too many hops"
TOO_MUCH_TRAFFIC = "too much traffic"
BYPASSED = "bypassed the links"
#: What could not be checked. It is shown, but is not held against an entrant.
NOTES = UNCOUNTED, UNCHECKED = "steps not counted", "locality not known"


@dataclass(frozen=True)
class Rules:
    steps: int
    episodes: int
    max_hops: float = math.inf
    max_bits: float = math.inf
    max_reach: float = math.inf


class Entrant:
    """A learner, or a function of (env, steps, seed), under the benchmark's rules."""

    def __init__(self, spec: LearnerSpec) -> None:
        self.spec = spec
        spec.build()  # a bad option is an error, not a failed run
        for option in spec.env_options:
            one_of(f"entry in {spec.label}'s env_options", option, FREE_OPTIONS)

    def run(self, task: Settings, rules: Rules, seed: int) -> Row:
        """Whatever goes wrong becomes the run's message."""
        run = self._unscored(seed, "finished", "")
        training, learning = TaskAudit(task), None
        try:
            # stdout is for the results.
            with self.spec.in_use(), contextlib.redirect_stdout(sys.stderr):
                learning = self._train_and_score(run, self._own_settings(task), rules, training)
        except (Exception, SystemExit) as error:
            run |= {"status": "failed", "message": reason_of(error), "routine": False}
            run |= {"marks": [], "curve": []}
        else:
            last = run["curve"][-1]
            samples = max(run.get("samples", 0), last["samples"], training.steps)
            run |= last | {"samples": samples, "counted_steps": training.steps}

        # A failed run is marked too, since what it found out may serve the entrant's later runs.
        marks = {
            READ_PLANT: training.read_plant,
            OTHER_TASK: bool(training.differences),
            SHARED_STATE: training.shared_state,
            OVER_BUDGET: bool(run["curve"]) and run["samples"] > rules.steps,
            UNCOUNTED: bool(run["curve"]) and training.may_have_missed_steps,
            **dict.fromkeys(run["marks"], True),
        }
        if training.differences:
            unlike = f"It stepped an env that differs in {', '.join(sorted(training.differences))}"
            run |= {"message": ". ".join(filter(None, [run["message"], unlike])), "routine": False}
        run["marks"] = [mark for mark, applies in marks.items() if applies]
        return run | learning_figures(None if training.differences else learning)

    def failure(self, seed: int, message: str) -> Row:
        """Return the run of a process that gave no answer."""
        return self._unscored(seed, "failed", message) | {"lost": True} | learning_figures(None)

    def _unscored(self, seed: int, status: str, message: str) -> Row:
        run = {"seed": seed, "status": status, "stable": None, "message": message}
        return run | {"routine": False, "team": self.spec.is_team, "marks": [], "curve": []}

    def _own_settings(self, task: Settings) -> Settings:
        if not self.spec.env_options:
            return task
        options = cast(EnvOptions, {**task.options(), **self.spec.env_options})
        chosen = resolve_settings(task.network, options)
        return dataclasses.replace(chosen, initial_gain=task.initial_gain)

    def _train_and_score(
        self, run: Row, settings: Settings, rules: Rules, training: Audit
    ) -> Learning | None:
        """Fill in `run`, and return the price of learning."""
        env, seed = LQRNetworkEnv(settings), run["seed"]
        started, scoring_time = time.process_time(), 0.0
        learner = self.spec.build() if self.spec.is_function else None
        meter = env.simulator.start_meter(rules.steps) if learner else None
        with watching(training):
            if isinstance(learner, Trainer):
                outcome = learner.run(env, rules.steps, seed)
            else:
                outcome = train(self.spec, env, rules.steps, seed)
            if isinstance(outcome, Learner):
                outcome = train(outcome, LQRNetworkEnv(settings), rules.steps, seed)
        policies: Iterable[tuple[int, Policy]]
        if isinstance(outcome, Result):
            outcome = with_honest_learning(outcome, training)
            run |= {"status": outcome.status, "routine": outcome.routine}
            run |= {"message": outcome.message, "samples": outcome.steps}
            pairs = [(point.step, point.policy) for point in spread_out(outcome.history)]
            policies = counted(pairs, outcome.steps, training)
        else:
            policies = policies_of(outcome, rules.steps, training)
            policies = list(policies) if isinstance(outcome, list) else policies
        for k, (samples, policy) in enumerate(policies, 1):
            # Only the last policy needs a verdict, but any that a generator yields may be that.
            verdict = not isinstance(policies, list) or k == len(policies)
            scoring_time -= time.process_time()
            figures, hops = _score(policy, settings, rules, training, run, verdict=verdict)
            scoring_time += time.process_time()
            run["curve"].append({"samples": samples} | figures)
            run["team"] = isinstance(policy, AgentsPolicy)
        run["cpu_seconds"] = time.process_time() - started - scoring_time
        if not run["curve"]:
            raise ValueError("it gave no policy")
        if isinstance(outcome, Result):
            return outcome.learning
        steps = max(samples, training.steps)
        return metered_learning(meter, settings, hops, steps) if meter else None


def _score(
    policy: Policy, settings: Settings, rules: Rules, training: Audit, run: Row, *, verdict: bool
) -> tuple[Row, float]:
    """Return the policy's figures, and the hops of its view."""
    trained = training.steps
    with watching(training):
        prepared = prepare(with_own_wrap(policy), LQRNetworkEnv(settings))
        score, costs = score_episodes(prepared, rules.episodes, 0, verdict=verdict)
    # Steps beyond the scoring episodes' own were the policy's, and so are training.
    training.steps = max(training.steps - rules.episodes * settings.max_cycles, trained)
    figures, hops = figures_of(score, policy, settings.network), prepared.hops
    marks = {
        UNCHECKED: score.local is None,
        COORDINATOR: hops == math.inf,
        TOO_MANY_HOPS: hops < math.inf
        and (prepared.view.hops > rules.max_hops or prepared.reach > rules.max_reach),
        TOO_MUCH_TRAFFIC: (score.bits or 0) > rules.max_bits * (1 + 1e-9),
        BYPASSED: bool(prepared.bypassed) or (prepared.reach > 0 and rules.max_bits < math.inf),
    }
    run["marks"] += score_marks(figures) + [mark for mark, applies in marks.items() if applies]
    return figures | {"episode_costs": costs}, hops
