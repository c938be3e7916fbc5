"""Turning a training run into the figures of tables and curves."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from lqrnet.envs import LQRNetworkEnv
from lqrnet.learners import Checkpoint, Result
from lqrnet.learners.protocol import Routine
from lqrnet.learners.rollout import Progress
from lqrnet.scoring import aggregates
from lqrnet.scoring.measures import measure_policy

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
        {"samples": point.step, **measure_policy(point.policy, env, episodes)} for point in points
    ]


def tally(runs: Iterable[Mapping[str, Any]]) -> str:
    """Count how runs ended, as in "2 budget, 1 diverged; 1 unstable"."""
    runs = list(runs)
    unstable = sum(run.get("stable") is False for run in runs)
    return aggregates.tally(run["status"] for run in runs) + f"; {unstable} unstable" * bool(
        unstable
    )


def remarks(label: str, runs: Iterable[Mapping[str, Any]]) -> list[str]:
    """Return the first message that is more than an ordinary end, and the first warnings."""
    runs = list(runs)
    told = [
        f"{label}, seed {run['seed']}: {run['message']}" for run in runs if not _is_ordinary(run)
    ]
    warned = next((run for run in runs if run.get("warnings")), None)
    doubts = [f"{label}, seed {warned['seed']}: {w}" for w in warned["warnings"]] if warned else []
    return told[:1] + doubts


def _is_ordinary(run: Mapping[str, Any]) -> bool:
    ended_quietly = not run["message"] and run["status"] != "diverged"
    return ended_quietly or isinstance(run["message"], Routine)
