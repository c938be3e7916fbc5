"""Turning a training run into the figures of tables and curves."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import Any, TypeAlias

import numpy as np
from pettingzoo import ParallelEnv

from lqrnet.envs import LQRNetworkEnv
from lqrnet.envs.agents.post import AgentError, placed
from lqrnet.learners import Checkpoint, Result
from lqrnet.learners.specs import LearnerSpec
from lqrnet.learners.training import Progress, train_spec
from lqrnet.scoring.aggregates import median
from lqrnet.scoring.evaluation import score_episodes
from lqrnet.scoring.learning import FIGURES, Learning
from lqrnet.scoring.measures import figures_of
from lqrnet.scoring.preparing import prepare
from lqrnet.support.audit import Audit, watching
from lqrnet.support.checks import BadValue

Row: TypeAlias = dict[str, Any]
#: Given a label, returns what to call with the work done and the total.
AddBar: TypeAlias = Callable[[str], Progress]

#: The marks that stand wherever a score does. The benchmark has more.
CENTRAL, BELOW_FLOOR, SHARED_STATE = "acted centrally", "below the floor", "agents shared state"
_CURVE_POINTS = 12
#: The keys of the price of learning, in rows and in CSV files.
LEARNING_KEYS = tuple(f"learning_{name}" for name in FIGURES)


def no_bar(label: str) -> Progress:
    return lambda done, total: None


def train_and_mark(
    spec: LearnerSpec,
    env: ParallelEnv,
    seeds: Iterable[int],
    steps: int | None,
    progress: Progress | None = None,
    *,
    resets: bool = True,
) -> tuple[list[Result], list[str]]:
    """Return what `train_many` does, and the marks that the training earns outside a benchmark."""
    training = Audit(fingerprint="")  # it watches the agents, and no plant
    with nullcontext() if spec.built_in else watching(training):
        results = train_spec(spec, env, seeds, steps, resets=resets, progress=progress)
    return results, [SHARED_STATE] * training.shared_state


def traffic_per_link(result: Result, env: LQRNetworkEnv) -> float | None:
    """Return the floats per link, direction and plant step that training took."""
    if result.traffic is None:
        return None
    return result.traffic / max(env.settings.links.count * result.steps, 1)


def learning_figures(learning: Learning | None) -> Row:
    if learning is None:
        return dict.fromkeys(LEARNING_KEYS)
    return dict(zip(LEARNING_KEYS, learning.figures().values(), strict=True))


def regret_curve(learning: Learning | None) -> Row | None:
    if learning is None or (curve := learning.curve).regret is None:
        return None
    return {"steps": curve.steps.tolist(), "regret": curve.regret.tolist()}


def learning_summary(runs: Sequence[Row]) -> Row:
    """Return medians over runs, but the sum of their blow-ups and the highest of their peaks."""
    summary: Row = {}
    for key in LEARNING_KEYS:
        known = [run[key] for run in runs if run.get(key) is not None]
        if key == "learning_blow_ups":
            summary[key] = sum(known) if known else None
        else:
            summary[key] = max(known, default=None) if "peak" in key else median(known)
    return summary


def spread_out(history: Sequence[Checkpoint]) -> list[Checkpoint]:
    """Return about a dozen checkpoints, spaced by equal factors, with the first and the last."""
    if len(history) <= _CURVE_POINTS:
        return list(history)
    picks = {0, *np.geomspace(1, len(history) - 1, _CURVE_POINTS).round().astype(int).tolist()}
    return [history[k] for k in sorted(picks)]


def scored_curve(
    points: Sequence[Checkpoint], env: LQRNetworkEnv, episodes: int | None
) -> list[Row]:
    """Score each policy. Only the last gets a verdict on stability."""
    curve: list[Row] = []
    for k, (step, _, policy) in enumerate(points, 1):
        score = score_episodes(prepare(policy, env), episodes, 0, verdict=k == len(points))[0]
        curve.append({"samples": step, **figures_of(score, policy, env.network)})
    return curve


def reason_of(error: Exception | SystemExit) -> str:
    """Return the message of a run that an error ended."""
    if isinstance(error, SystemExit):
        return f"it called sys.exit({error.code!r})"
    is_explained = type(error) is ValueError or isinstance(error, BadValue | AgentError)
    return str(error) if is_explained else placed(error)


def fault(run: Row) -> str | None:
    """Say in a word why a run left no policy that can be relied on, if it did not."""
    if run.get("status") == "failed":
        return "failed"
    if run.get("stable") is False:
        return "unstable"
    return "blew up" if run.get("episodes_diverged") else None


def trouble(run: Row) -> str | None:
    """Say in a word what went wrong with a run, in training or afterwards."""
    return "diverged" if run.get("status") == "diverged" else fault(run)


def score_marks(figures: Row) -> list[str]:
    marks = {CENTRAL: figures.get("local") is False, BELOW_FLOOR: figures.get("below_floor")}
    return [mark for mark, applies in marks.items() if applies]


def marks_of(runs: Iterable[Row]) -> list[str]:
    each = (mark for run in runs for mark in (*run.get("marks", ()), *score_marks(run)))
    return list(dict.fromkeys(each))


def _troubles(runs: Iterable[Row]) -> Counter[str]:
    return Counter(filter(None, map(trouble, runs)))


def beyond_medians(runs: Sequence[Row]) -> Row:
    """Return what a row's medians would hide. A run without a gap makes the worst gap unknown."""
    gaps = [run["gap"] for run in runs if run.get("gap") is not None]
    return {
        "worst_gap": max(gaps) if gaps and len(gaps) == len(runs) else None,
        "troubles": dict(_troubles(runs)),
        "marks": marks_of(runs),
    }


def tally(runs: Sequence[Row], *, with_marks: bool = True) -> str:
    """Count how runs ended and what is wrong with their policies: "3 budget; 1 unstable"."""
    ends = Counter(run["status"] for run in runs)
    wrong = Counter(filter(None, map(fault, runs)))
    del wrong["failed"]  # it is among the ends
    if with_marks:
        wrong.update(mark for run in runs for mark in marks_of([run]))
    parts = (", ".join(f"{n} {word}" for word, n in some.most_common()) for some in (ends, wrong))
    return "; ".join(filter(None, parts))


def cautions(runs: Sequence[Row]) -> list[str]:
    """Return what must stand beside the runs' curve, as in ["1 of 3 unstable", "too many hops"]."""
    troubles = sorted(_troubles(runs).items())
    return [f"{n} of {len(runs)} {word}" for word, n in troubles] + marks_of(runs)


def remarks(label: str, runs: Sequence[Row]) -> list[str]:
    """Return the worst run's message that is more than an ordinary end, and the first warnings."""
    unusual = [run for run in runs if not _is_ordinary(run)]
    told = []
    if unusual:
        worst = max(unusual, key=lambda run: run.get("gap") or np.inf)
        seeds = f"seed {worst['seed']}"
        if len({run["message"] for run in unusual}) > 1:
            seeds += f", the worst of {len(unusual)} with a message"
        told = [f"{label}, {seeds}: {worst['message']}"]
    warned = next((run for run in runs if run.get("warnings")), None)
    doubts = [f"{label}, seed {warned['seed']}: {w}" for w in warned["warnings"]] if warned else []
    return told + doubts


def _is_ordinary(run: Row) -> bool:
    ended_quietly = not run["message"] and run["status"] != "diverged"
    return ended_quietly or run["routine"]
