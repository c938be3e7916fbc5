"""Running entrants on a suite."""

import math
import os
import statistics
import sys
from collections.abc import Iterable, Mapping
from typing import NamedTuple, cast

from lqrnet.envs.scenarios import SCENARIOS, ScenarioLike
from lqrnet.envs.settings import FREE_OPTIONS, EnvOptions, Settings, resolve_settings
from lqrnet.exact.message_law import fitting_messages
from lqrnet.experiments.destination import Destination
from lqrnet.experiments.runs import AddBar, Row, beyond_medians, learning_summary, no_bar
from lqrnet.experiments.suites import references
from lqrnet.experiments.suites.entrants import NOTES, Entrant, Rules
from lqrnet.experiments.suites.jobs import Run, Runner
from lqrnet.experiments.suites.ranking import rank, standings, unranked
from lqrnet.experiments.suites.report import without_episodes, write_report
from lqrnet.experiments.suites.tasks import (
    EPISODES,
    MAX_DRAW,
    SEEDS,
    STEPS,
    SUITES,
    Suite,
    SuiteTask,
)
from lqrnet.learners.specs import LEARNERS, Learners, LearnerSpec, Options, learner_specs
from lqrnet.scoring.aggregates import median
from lqrnet.scoring.measures import floor_remark
from lqrnet.support.checks import BadValue, one_of, whole_number
from lqrnet.version import VERSION

#: Version 3 only adds keys to 2, but a ranking's "interval" may be null, and a row's
#: "episodes_diverged" is a share of all its runs' episodes, where it was their median.
FORMAT_VERSION = 3
Scenarios = Iterable[ScenarioLike] | Mapping[str, ScenarioLike]


class Request(NamedTuple):
    """What `benchmark` is asked for."""

    entrants: Learners | None
    suite: str
    scenarios: Scenarios | None
    steps: int
    seeds: int
    episodes: int
    draw: int
    env_options: Options
    options: Options


def benchmark(
    entrants: Learners | None = None,
    suite: str = "default",
    *,
    scenarios: Scenarios | None = None,
    steps: int = STEPS,
    seeds: int = SEEDS,
    episodes: int = EPISODES,
    draw: int = 0,
    env_options: Options | None = None,
    options: Options | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[Row]:
    """Return a row for each task and entrant, with medians and its "runs", and the references.

    "worst_gap" is the highest gap of any run, "troubles" counts the runs that went wrong, and
    "episodes_diverged" is a share of all runs' episodes. The rows "zero" and "floor" have the floor
    at one hop a step, and beside it "design_ratio": that of `design`, on small networks.

    Args:
        entrants: Whatever `train` takes, as a list or as {label: entrant}. Default: all built-in
            learners.
        suite: "default", "links" or "field".
        scenarios: Instead of the whole suite: its tasks' names, other scenarios or files.
        draw: Which set of plants "field" draws from its families.
        env_options: Change every task.
        options: Each goes to the entrants that take it.
        out: A folder or a figure's name, to write the report. If the benchmark is interrupted,
            the same call goes on from the runs that were finished.
        workers: Do the runs in so many other processes.
        scheduler: Or do them on the Dask scheduler at this address.
    """
    destination = None if out is None else Destination.prepare(out, "benchmark", None)
    sizes = steps, seeds, episodes, draw
    request = Request(entrants, suite, scenarios, *sizes, env_options or {}, options or {})
    workers = None if workers is None else whole_number("workers", workers, 1)
    runner = Runner(workers, scheduler, lambda message: print(message, file=sys.stderr))
    return run_suite(request, destination, runner)["results"]


def run_suite(
    request: Request, destination: Destination | None, runner: Runner, add_bar: AddBar = no_bar
) -> Row:
    """Return the report."""
    given, name, scenarios, steps, seeds, episodes, draw, env_options, options = request
    suite = SUITES[one_of("suite", name, SUITES)]
    steps, seeds = whole_number("steps", steps, 1), whole_number("seeds", seeds, 1, 100_000)
    entrants = _entrants(learner_specs(given or list(LEARNERS), options), suite.max_hops)
    runner.check(entrants)
    tasks, draw = _chosen_tasks(suite, scenarios), whole_number("draw", draw, high=MAX_DRAW)
    if draw and not any(task.is_drawn for task in tasks.values()):
        raise BadValue.of("draw", "is for the tasks of the suite field: these plants are fixed")
    if name == "field" and (fixed := [k for k, task in tasks.items() if not task.is_drawn]):
        runner.note(
            f"{fixed[0]} is not a task of field, so the leaderboard will refuse this report"
        )
    plants = {label: _plants(task, draw, seeds, env_options) for label, task in tasks.items()}
    beside = {
        label: references.reference_rows(
            plants[label] if task.is_drawn else plants[label][:1],
            episodes,
            is_ranked=bool(suite.max_hops),
            max_bits=task.max_bits,
            is_drawn=task.is_drawn,
        )
        for label, task in tasks.items()
    }

    runs = []
    for label, task in tasks.items():
        rules = Rules(steps, episodes, suite.max_hops or math.inf, task.max_bits, suite.max_reach)
        for entrant in entrants.values():
            fitted = _within_bits(entrant, plants[label][0], task.max_bits)
            runs += [Run(fitted, plant, rules, seed) for seed, plant in enumerate(plants[label])]
    folder = destination.file("-unfinished") if destination else None
    results = iter(runner.results(runs, folder, add_bar("runs")))
    rows: list[Row] = []
    for label in tasks:
        rows += [{"scenario": label, **row} for row in beside[label]]
        for learner in entrants:
            own = [
                references.with_jackknife_gaps(next(results), p, episodes) for p in plants[label]
            ]
            rows.append({"scenario": label, "learner": learner, **_summary(own), "budget": steps})

    # The built-in learners' marks are part of the suite; one of them is there for its coordinator.
    standard = (
        steps in suite.budgets
        and (seeds, episodes) == (SEEDS, EPISODES)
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
        "draw": draw,
        "env_options": dict(env_options),
        "options": dict(options),
        "results": rows,
        "remarks": {
            label: remark
            for label, (idle, *_) in beside.items()
            if (remark := floor_remark(plants[label][0], idle["floor"]))
        },
    }
    if suite.max_hops:
        report |= {"ranking": rank(rows), "tasks": standings(rows), "unranked": unranked(rows)}
        report["max_bits"] = {k: t.max_bits for k, t in tasks.items() if t.max_bits < math.inf}
    if destination:
        write_report(report, destination)
    if not any(run.get("lost") for row in rows for run in row["runs"]):
        runner.forget(runs, folder)
    elif folder:
        runner.note(
            "some runs were lost with their process. The same command does only those again"
        )
    return without_episodes(report)


def _chosen_tasks(suite: Suite, scenarios: Scenarios | None) -> dict[str, SuiteTask]:
    chosen = [scenarios] if isinstance(scenarios, str) else scenarios or list(suite.tasks)
    chosen = chosen if isinstance(chosen, Mapping) else {str(one): one for one in chosen}
    for name, other in SUITES.items():
        for task in chosen.values():
            if task in other.tasks.keys() - suite.tasks.keys() - SCENARIOS.keys():
                raise BadValue.of("suite", f"must be {name} for the task {task!r}")
    return {
        k: suite.tasks.get(v, SuiteTask(v, {})) if isinstance(v, str) else SuiteTask(v, {})
        for k, v in chosen.items()
    }


def _plants(task: SuiteTask, draw: int, seeds: int, env_options: Options) -> list[Settings]:
    """Return the settings that each seed meets."""
    options = cast(EnvOptions, {**task.options, **env_options})
    if task.is_drawn:
        return [resolve_settings(task.plant(draw, seed), options) for seed in range(seeds)]
    return [resolve_settings(task.plant(0, 0), options)] * seeds


def _entrants(specs: Mapping[str, LearnerSpec], hops: int | None) -> dict[str, Entrant]:
    for name in specs.keys() & references.NAMES:
        raise ValueError(f"{name!r} names a reference, so give the entrant another label")
    return {
        name: Entrant(spec.with_default("hops", hops) if hops and spec.built_in else spec)
        for name, spec in specs.items()
    }


def _within_bits(entrant: Entrant, settings: Settings, max_bits: float) -> Entrant:
    """Have a built-in learner that can send messages send the most that fit the task."""
    if max_bits == math.inf or not entrant.spec.built_in:
        return entrant
    net, links = settings.network, references.narrowed(settings, max_bits).links
    try:
        messages = fitting_messages(links, net.outputs, net.inputs, None)
    except ValueError:  # the network is too large for messages
        return entrant
    return Entrant(entrant.spec.with_default("messages", messages))


def _summary(runs: list[Row]) -> Row:
    blown_up = [run["episodes_diverged"] for run in runs if run["curve"]]
    summary = {
        **{key: median(run.get(key) for run in runs) for key in references.MEDIANS},
        "episodes_diverged": statistics.fmean(blown_up) if blown_up else None,
        "team": all(run["team"] for run in runs),
        **beyond_medians(runs),
    }
    return (
        summary
        | {"standard": set(summary["marks"]) <= set(NOTES), "runs": runs}
        | learning_summary(runs)
    )
