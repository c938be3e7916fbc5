"""The rows that stand beside a task's entrants: doing nothing, the optimum, and so on."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lqrnet.envs import LQRNetworkEnv
from lqrnet.envs.settings import Settings
from lqrnet.experiments.designs import design_score
from lqrnet.experiments.runs import Row, beyond_medians, learning_summary
from lqrnet.scoring.aggregates import jackknife_gaps, median
from lqrnet.scoring.episodes import episode_seeds, idle_episodes
from lqrnet.scoring.evaluation import evaluate, optimal_costs, reference_scores
from lqrnet.scoring.static import best_static_policy

NAMES = ("zero", "optimum", "static", "floor")
#: The figures of which a row has the median over its seeds.
MEDIANS = ("cost_ratio", "floor", "gap", "samples", "policy_traffic", "policy_bits", "cpu_seconds")


def reference_rows(
    plants: Sequence[Settings], episodes: int, *, is_ranked: bool, max_bits: float, is_drawn: bool
) -> list[Row]:
    """Return a task's rows. With a plant for each seed, they have medians and "by_seed"."""
    blank: Row = {**dict.fromkeys(MEDIANS), "episodes_diverged": None, "team": False}
    blank |= {**beyond_medians([]), "runs": [], **learning_summary([])}
    each = [_figures(settings, episodes, is_ranked, max_bits) for settings in plants]
    rows = []
    for name in (name for name in NAMES if all(name in figures for figures in each)):
        by_seed = [figures[name] for figures in each]
        own = by_seed[0]
        if is_drawn:
            numbers = [key for key in own if key not in ("episode_costs", "jackknife_gaps")]
            own = {key: _median_of_all(by_seed, key) for key in numbers} | {"by_seed": by_seed}
        rows.append({"learner": name, **blank, **own})
    return rows


def _median_of_all(by_seed: list[Row], key: str) -> float | None:
    values = [figures[key] for figures in by_seed]
    return None if None in values else median(values)


def narrowed(settings: Settings, max_bits: float) -> Settings:
    if max_bits >= (settings.links.bits or math.inf):
        return settings
    return replace(settings, links=replace(settings.links, bits=int(max_bits)))


def with_jackknife_gaps(figures: Row, settings: Settings, episodes: int) -> Row:
    """Keep as much of the episodes as `rank` needs for its interval."""
    if not (figures.get("gap") and "episode_costs" in figures):
        return figures
    costs, best = np.asarray(figures["episode_costs"]), optimal_costs(settings, episodes, 0)
    return figures | {"jackknife_gaps": jackknife_gaps(costs, best, figures["floor"])}


def _figures(settings: Settings, episodes: int, is_ranked: bool, max_bits: float) -> dict[str, Row]:
    env = LQRNetworkEnv(settings)
    scores = reference_scores(env, episodes)
    if is_ranked and (static := best_static_policy(settings)):
        scores["static"] = evaluate(static, env, episodes)
    found: dict[str, Row] = {
        name: {"cost_ratio": score.ratio, "floor": score.floor, "gap": score.gap}
        | {"episodes_diverged": score.diverged, "samples": 0}
        for name, score in scores.items()
    }
    floor = scores["zero"].floor
    designed = design_score(narrowed(settings, max_bits), episodes) if floor else None
    beside = {
        "design_ratio": designed.ratio if designed else None,
        "design_gap": designed.ratio / floor if designed and floor else None,
    }
    idle = {"episode_costs": idle_episodes(settings, episode_seeds(settings, episodes, 0)).cost}
    found["zero"] = with_jackknife_gaps(found["zero"] | idle | beside, settings, episodes)
    if is_ranked and floor:
        found["floor"] = {"cost_ratio": floor, "floor": floor, "gap": 1.0} | beside
    return found
