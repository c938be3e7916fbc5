"""Running entrants on a suite."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from lqrnet.envs import LQRNetworkEnv
from lqrnet.envs.settings import Settings, resolve_settings
from lqrnet.experiments.destination import Destination
from lqrnet.experiments.runs import AddBar, Row, no_bar
from lqrnet.experiments.suites.entrants import UNCHECKED, UNCOUNTED, Entrant, Rules
from lqrnet.experiments.suites.ranking import rank, standings
from lqrnet.experiments.suites.report import write_report
from lqrnet.experiments.suites.tasks import EPISODES, FREE_OPTIONS, SEEDS, STEPS, SUITES, SuiteTask
from lqrnet.learners.catalogue import LEARNERS, learner_options, named, share_options
from lqrnet.scoring.aggregates import median
from lqrnet.scoring.episodes import episode_seeds, idle_episodes
from lqrnet.scoring.evaluation import evaluate_episodes, reference_scores
from lqrnet.scoring.measures import floor_remark
from lqrnet.scoring.static import best_static_policy
from lqrnet.support.checks import one_of, whole_number
from lqrnet.version import VERSION

FORMAT_VERSION = 2
_MEDIANS = (
    "cost_ratio",
    "floor",
    "gap",
    "episodes_diverged",
    "samples",
    "policy_traffic",
    "policy_bits",
)


def benchmark(
    entrants: Any = None,
    suite: str = "default",
    *,
    scenarios: Iterable[Any] | Mapping[str, Any] | None = None,
    steps: int = STEPS,
    seeds: int = SEEDS,
    episodes: int = EPISODES,
    env_options: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> list[Row]:
    """Return a row for each task and entrant, with medians and its "runs", and the references.

    Args:
        entrants: Whatever `train` takes, or functions of (env, steps, seed); as a list or as
            {label: entrant}. Default: all built-in learners.
        suite: "default" or "links".
        scenarios: Instead of the whole suite: its tasks' names, other scenarios or files.
        env_options: Change every task.
        options: Each goes to the entrants that take it.
        out: A folder or a figure's name, to write the report.
    """
    destination = None if out is None else Destination.prepare(out, "benchmark", None)
    arguments = (scenarios, steps, seeds, episodes, env_options or {}, options or {})
    return run_suite(entrants, suite, *arguments, destination)["results"]


def run_suite(
    given: Any,
    name: str,
    scenarios: Iterable[Any] | Mapping[str, Any] | None,
    steps: int,
    seeds: int,
    episodes: int,
    env_options: Mapping[str, Any],
    options: Mapping[str, Any],
    destination: Destination | None,
    add_bar: AddBar = no_bar,
) -> Row:
    """Return the report."""
    suite = SUITES[one_of("suite", name, SUITES)]
    steps, seeds = whole_number("steps", steps, 1), whole_number("seeds", seeds, 1, 100_000)
    entrants = _entrants(named(given or list(LEARNERS)), options, suite.max_hops)
    chosen = [scenarios] if isinstance(scenarios, str) else scenarios or list(suite.tasks)
    chosen = chosen if isinstance(chosen, Mapping) else {str(one): one for one in chosen}
    tasks = {
        k: suite.tasks.get(v, SuiteTask(v, {})) if isinstance(v, str) else SuiteTask(v, {})
        for k, v in chosen.items()
    }
    settings = {
        k: resolve_settings(t.scenario, **t.options | dict(env_options)) for k, t in tasks.items()
    }
    references = {
        k: list(_references(s, episodes, bool(suite.max_hops))) for k, s in settings.items()
    }

    rows: list[Row] = []
    for label, task in tasks.items():
        advance = add_bar(label)
        rules = Rules(steps, episodes, suite.max_hops or math.inf, task.max_traffic)
        rows += [{"scenario": label, **row} for row in references[label]]
        for k, (learner, entrant) in enumerate(entrants.items(), 1):
            runs = [entrant.run(settings[label], rules, seed) for seed in range(seeds)]
            rows.append({"scenario": label, "learner": learner, **_summary(runs)})
            advance(k, len(entrants))

    # The built-in learners' marks are part of the suite; one of them is there for its coordinator.
    standard = (
        (steps, seeds, episodes) == (STEPS, SEEDS, EPISODES)
        and tasks == suite.tasks
        and set(env_options) <= set(FREE_OPTIONS)
        and all(row["standard"] or entrants[row["learner"]].built_in for row in rows if row["runs"])
    )
    report = {
        "format": "lqrnet-benchmark",
        "version": FORMAT_VERSION,
        "lqrnet": VERSION,
        "suite": name,
        "suite_version": suite.version,
        "standard": standard,
        "steps": steps,
        "seeds": seeds,
        "episodes": episodes,
        "env_options": dict(env_options),
        "options": dict(options),
        "results": rows,
        "remarks": {
            label: remark
            for label, (idle, *_) in references.items()
            if (remark := floor_remark(settings[label], idle["floor"]))
        },
    }
    if suite.max_hops:
        report |= {"ranking": rank(rows), "tasks": standings(rows)}
    if destination:
        write_report(report, destination)
    for row in rows:  # only marl-eval's file has a use for these
        for part in (row, *row["runs"], *(point for run in row["runs"] for point in run["curve"])):
            part.pop("episode_costs", None)
    return report


def _entrants(
    given: Mapping[str, Any], options: Mapping[str, Any], hops: int | None
) -> dict[str, Entrant]:
    shared = share_options(given, options)
    for name, entrant in given.items():
        if (
            hops
            and isinstance(entrant, str)
            and entrant in LEARNERS
            and "hops" in learner_options(entrant)
        ):
            shared[name].setdefault("hops", hops)
        if name in ("zero", "optimum", "static", "floor"):
            raise ValueError(f"{name!r} names a reference, so give the entrant another label")
    return {name: Entrant(name, entrant, shared[name]) for name, entrant in given.items()}


def _summary(runs: list[Row]) -> Row:
    marks = list(dict.fromkeys(mark for run in runs for mark in run["marks"]))
    return {
        **{key: median(run.get(key) for run in runs) for key in _MEDIANS},
        "team": all(run["team"] for run in runs),
        "marks": marks,
        "standard": set(marks) <= {UNCOUNTED, UNCHECKED},
        "runs": runs,
    }


def _references(settings: Settings, episodes: int, of_links: bool) -> Iterator[Row]:
    env = LQRNetworkEnv(settings)
    scores = reference_scores(env, episodes)
    idle_costs, floor = None, scores["zero"].floor
    if of_links:
        idle_costs = idle_episodes(settings, episode_seeds(settings, episodes, 0)).cost
        if static := best_static_policy(settings):
            scores["static"] = evaluate_episodes(static, env, episodes, 0)[0]
    blank: Row = {**dict.fromkeys(_MEDIANS), "team": False, "marks": [], "runs": []}
    for name, score in scores.items():
        figures = {"cost_ratio": score.ratio, "floor": score.floor, "gap": score.gap}
        figures |= {"episodes_diverged": score.diverged, "samples": 0}
        yield {"learner": name, **blank, **figures, "episode_costs": idle_costs}
    if of_links and floor:
        yield {"learner": "floor", **blank, "cost_ratio": floor, "floor": floor, "gap": 1.0}
