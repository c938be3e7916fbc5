"""Turning a training run into the figures of tables and curves."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from lqrnet.envs import LQRNetworkEnv
from lqrnet.learners import Checkpoint, Result
from lqrnet.learners.training import Progress
from lqrnet.scoring.evaluation import evaluate
from lqrnet.scoring.measures import figures_of

Row: TypeAlias = dict[str, Any]
#: Given a label, returns what to call with the work done and the total.
AddBar: TypeAlias = Callable[[str], Progress]

_CURVE_POINTS = 12


def no_bar(label: str) -> Progress:
    return lambda done, total: None


def traffic_per_link(result: Result, env: LQRNetworkEnv) -> float | None:
    """Return the floats per link, direction and plant step that training took."""
    if result.traffic is None:
        return None
    return result.traffic / max(len(env.network.graph.sender) * result.steps, 1)


def spread_out(history: Sequence[Checkpoint]) -> list[Checkpoint]:
    """Return about a dozen checkpoints, spaced by equal factors, with the first and the last."""
    if len(history) <= _CURVE_POINTS:
        return list(history)
    picks = {0, *np.geomspace(1, len(history) - 1, _CURVE_POINTS).round().astype(int).tolist()}
    return [history[k] for k in sorted(picks)]


def scored_curve(
    points: Iterable[Checkpoint], env: LQRNetworkEnv, episodes: int | None
) -> list[Row]:
    return [
        {"samples": step, **figures_of(evaluate(policy, env, episodes), policy, env.network)}
        for step, _, policy in points
    ]


def tally(runs: Sequence[Row]) -> str:
    """Count how runs ended, as in "2 budget, 1 diverged; 1 unstable"."""
    unstable = sum(run.get("stable") is False for run in runs)
    ends = Counter(run["status"] for run in runs).most_common()
    text = ", ".join(f"{count} {status}" for status, count in ends)
    return f"{text}; {unstable} unstable" if unstable else text


def remarks(label: str, runs: Sequence[Row]) -> list[str]:
    """Return the first message that is more than an ordinary end, and the first warnings."""
    told = [
        f"{label}, seed {run['seed']}: {run['message']}" for run in runs if not _is_ordinary(run)
    ]
    warned = next((run for run in runs if run.get("warnings")), None)
    doubts = [f"{label}, seed {warned['seed']}: {w}" for w in warned["warnings"]] if warned else []
    return told[:1] + doubts


def _is_ordinary(run: Row) -> bool:
    ended_quietly = not run["message"] and run["status"] != "diverged"
    return ended_quietly or run["routine"]
