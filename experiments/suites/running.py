"""Running entrants on a suite."""

import math
import os
import statistics
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import cast

from lqrnet.envs import LQRNetworkEnv
from lqrnet.envs.scenarios import ScenarioLike
from lqrnet.envs.settings import FREE_OPTIONS, EnvOptions, Settings, resolve_settings
from lqrnet.exact.message_law import fitting_messages
from lqrnet.experiments.designs import design_score
from lqrnet.experiments.destination import Destination
from lqrnet.experiments.runs import AddBar, Row, beyond_medians, learning_summary, no_bar
from lqrnet.experiments.suites.entrants import NOTES, Entrant, Rules
from lqrnet.experiments.suites.ranking import rank, standings, unranked
from lqrnet.experiments.suites.report import without_episodes, write_report
from lqrnet.experiments.suites.tasks import EPISODES, SEEDS, STEPS, SUITES, SuiteTask
from lqrnet.learners.specs import LEARNERS, Learners, LearnerSpec, Options, learner_specs
from lqrnet.scoring.aggregates import jackknife_gaps, median
from lqrnet.scoring.episodes import episode_seeds, idle_episodes
from lqrnet.scoring.evaluation import evaluate, optimal_costs, reference_scores
from lqrnet.scoring.measures import floor_remark
from lqrnet.scoring.static import best_static_policy
from lqrnet.support.checks import one_of, whole_number
from lqrnet.version import VERSION

#: Version 3 only adds keys to 2, but a ranking's "interval" may be null, and a row's
#: "episodes_diverged" is a share of all its runs' episodes, where it was their median.
FORMAT_VERSION = 3
_MEDIANS = (
    "cost_ratio",
    "floor",
    "gap",
    "samples",
    "policy_traffic",
    "policy_bits",
)


def benchmark(
    entrants: Learners | None = None,
    suite: str = "default",
    *,
    scenarios: Iterable[ScenarioLike] | Mapping[str, ScenarioLike] | None = None,
    steps: int = STEPS,
    seeds: int = SEEDS,
    episodes: int = EPISODES,
    env_options: Options | None = None,
    options: Options | None = None,
    out: str | os.PathLike[str] | None = None,
) -> list[Row]:
    """Return a row for each task and entrant, with medians and its "runs", and the references.

    "worst_gap" is the highest gap of any run, "troubles" counts the runs that went wrong, and
    "episodes_diverged" is a share of all runs' episodes. The rows "zero" and "floor" have the floor
    at one hop a step, and beside it "design_ratio": that of `design`, on small networks.

    Args:
        entrants: Whatever `train` takes, as a list or as {label: entrant}. Default: all built-in
            learners.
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
    given: Learners | None,
    name: str,
    scenarios: Iterable[ScenarioLike] | Mapping[str, ScenarioLike] | None,
    steps: int,
    seeds: int,
    episodes: int,
    env_options: Options,
    options: Options,
    destination: Destination | None,
    add_bar: AddBar = no_bar,
) -> Row:
    """Return the report."""
    suite = SUITES[one_of("suite", name, SUITES)]
    steps, seeds = whole_number("steps", steps, 1), whole_number("seeds", seeds, 1, 100_000)
    entrants = _entrants(learner_specs(given or list(LEARNERS), options), suite.max_hops)
    chosen = [scenarios] if isinstance(scenarios, str) else scenarios or list(suite.tasks)
    chosen = chosen if isinstance(chosen, Mapping) else {str(one): one for one in chosen}
    tasks = {
        k: suite.tasks.get(v, SuiteTask(v, {})) if isinstance(v, str) else SuiteTask(v, {})
        for k, v in chosen.items()
    }
    settings = {
        k: resolve_settings(t.scenario, cast(EnvOptions, {**t.options, **env_options}))
        for k, t in tasks.items()
    }
    references = {
        k: list(_references(s, episodes, bool(suite.max_hops), tasks[k].max_bits))
        for k, s in settings.items()
    }

    rows: list[Row] = []
    for label, task in tasks.items():
        advance = add_bar(label)
        rules = Rules(steps, episodes, suite.max_hops or math.inf, task.max_bits)
        rows += [{"scenario": label, **row} for row in references[label]]
        for k, (learner, entrant) in enumerate(entrants.items(), 1):
            fitted = _within_bits(entrant, settings[label], task.max_bits)
            runs = [fitted.run(settings[label], rules, seed) for seed in range(seeds)]
            rows.append({"scenario": label, "learner": learner, **_summary(runs)})
            advance(k, len(entrants))
        own_rows = (row for row in rows if row["scenario"] == label)
        _add_jackknife_gaps(own_rows, settings[label], episodes)

    # The built-in learners' marks are part of the suite; one of them is there for its coordinator.
    standard = (
        (steps, seeds, episodes) == (STEPS, SEEDS, EPISODES)
        and tasks == suite.tasks
        and set(env_options) <= set(FREE_OPTIONS)
        and all(
            row["standard"] or entrants[row["learner"]].spec.built_in for row in rows if row["runs"]
        )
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
        report |= {"ranking": rank(rows), "tasks": standings(rows), "unranked": unranked(rows)}
        report["max_bits"] = {k: t.max_bits for k, t in tasks.items() if t.max_bits < math.inf}
    if destination:
        write_report(report, destination)
    return without_episodes(report)


def _entrants(specs: Mapping[str, LearnerSpec], hops: int | None) -> dict[str, Entrant]:
    for name in specs.keys() & {"zero", "optimum", "static", "floor"}:
        raise ValueError(f"{name!r} names a reference, so give the entrant another label")
    return {
        name: Entrant(spec.with_default("hops", hops) if hops and spec.built_in else spec)
        for name, spec in specs.items()
    }


def _within_bits(entrant: Entrant, settings: Settings, max_bits: float) -> Entrant:
    """Have a built-in learner that can send messages send the most that fit the task."""
    if max_bits == math.inf or not entrant.spec.built_in:
        return entrant
    net, links = settings.network, _narrowed(settings, max_bits).links
    try:
        messages = fitting_messages(links, net.outputs, net.inputs, None)
    except ValueError:  # the network is too large for messages
        return entrant
    return Entrant(entrant.spec.with_default("messages", messages))


def _narrowed(settings: Settings, max_bits: float) -> Settings:
    if max_bits >= (settings.links.bits or math.inf):
        return settings
    return replace(settings, links=replace(settings.links, bits=int(max_bits)))


def _summary(runs: list[Row]) -> Row:
    blown_up = [run["episodes_diverged"] for run in runs if run["curve"]]
    summary = {
        **{key: median(run.get(key) for run in runs) for key in _MEDIANS},
        "episodes_diverged": statistics.fmean(blown_up) if blown_up else None,
        "team": all(run["team"] for run in runs),
        **beyond_medians(runs),
    }
    return (
        summary
        | {"standard": set(summary["marks"]) <= set(NOTES), "runs": runs}
        | learning_summary(runs)
    )


def _add_jackknife_gaps(rows: Iterable[Row], settings: Settings, episodes: int) -> None:
    """Keep as much of one task's episodes as `rank` needs for its interval."""
    best = optimal_costs(settings, episodes, 0)
    for figures in (one for row in rows for one in row["runs"] or [row]):
        if figures.get("gap") and "episode_costs" in figures:
            costs, floor = figures["episode_costs"], figures["floor"]
            figures["jackknife_gaps"] = jackknife_gaps(costs, best, floor)


def _references(
    settings: Settings, episodes: int, of_links: bool, max_bits: float
) -> Iterator[Row]:
    env = LQRNetworkEnv(settings)
    scores = reference_scores(env, episodes)
    if of_links and (static := best_static_policy(settings)):
        scores["static"] = evaluate(static, env, episodes)
    idle = {"episode_costs": idle_episodes(settings, episode_seeds(settings, episodes, 0)).cost}
    designed = (
        design_score(_narrowed(settings, max_bits), episodes) if scores["zero"].floor else None
    )
    beside = {"design_ratio": designed.ratio if designed else None}
    blank: Row = {**dict.fromkeys(_MEDIANS), "episodes_diverged": None, "team": False}
    blank |= {**beyond_medians([]), "runs": [], **learning_summary([])}
    for name, score in scores.items():
        figures = {"cost_ratio": score.ratio, "floor": score.floor, "gap": score.gap}
        figures |= {"episodes_diverged": score.diverged, "samples": 0}
        yield {"learner": name, **blank, **figures, **(idle | beside if name == "zero" else {})}
    if of_links and (floor := scores["zero"].floor):
        yield {
            "learner": "floor",
            **blank,
            "cost_ratio": floor,
            "floor": floor,
            "gap": 1.0,
        } | beside
