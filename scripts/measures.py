"""Measuring runs against the exact solutions, which happens only here, outside the learners."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from lqrnet.arrays import Floats, dense
from lqrnet.envs import LQRNetworkEnv
from lqrnet.exact import optimal_gain
from lqrnet.learners import Checkpoint, Result, evaluate
from lqrnet.learners.evaluation import gain_error

_CURVE_POINTS = 12


def distance(gain: Any, reference: Floats | None) -> float | None:
    if gain is None or reference is None:
        return None
    return float(np.linalg.norm(dense(gain) - reference))


def why_unscored(env: LQRNetworkEnv) -> str | None:
    """Return why policies cannot be scored on `env`, or None if they can."""
    settings = env.settings
    if not (settings.noise_std or settings.init_std or settings.init_mean.any()):
        return "without noise or a start away from zero, there is no cost to score"
    try:
        optimal_gain(env.network)
    except ValueError as error:
        return str(error)
    return None


def traffic_per_link(result: Result, env: LQRNetworkEnv) -> float:
    """Return the floats per link, direction and plant step that training took."""
    return result.traffic / max(len(env.network.graph.sender) * result.steps, 1)


def measure_policy(policy: Any, env: Any, episodes: int) -> dict[str, Any]:
    score, gain = evaluate(policy, env, episodes), getattr(policy, "gain", None)
    return {
        "gain_error": None if gain is None else gain_error(gain, env.unwrapped.network),
        "cost_ratio": score.ratio,
        "cost_ratio_low": score.interval[0],
        "cost_ratio_high": score.interval[1],
        "episodes_diverged": score.diverged,
        "policy_traffic": score.traffic,
    }


def spread_out(history: Sequence[Checkpoint]) -> list[Checkpoint]:
    """Return about a dozen checkpoints, spaced by equal factors, with the first and the last."""
    if len(history) <= _CURVE_POINTS:
        return list(history)
    picks = {0, *np.geomspace(1, len(history) - 1, _CURVE_POINTS).round().astype(int).tolist()}
    return [history[k] for k in sorted(picks)]


def median(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def tally(statuses: Iterable[str]) -> str:
    return ", ".join(f"{count} {status}" for status, count in Counter(statuses).most_common())
