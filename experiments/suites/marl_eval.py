"""The ranked entrants' curves, in the layout that the library marl-eval reads."""

from lqrnet.experiments.runs import Row
from lqrnet.experiments.suites.ranking import entered, for_seed, idle_rows, runs_by_entrant

_INTERVALS = 10


def for_marl_eval(report: Row) -> Row:
    """Nest as env / task / algorithm / run / step.

    marl-eval draws entry k at k times one interval, so the entries are evenly spaced from step 0.
    """
    idle, entrants = idle_rows(report["results"]), runs_by_entrant(report["results"])
    ranked = {row["learner"] for row in report["ranking"]}
    steps = [report["steps"] * k // _INTERVALS for k in range(_INTERVALS + 1)]
    tasks = {
        task: {
            name: {
                f"run_{seed + 1}": _entries(run, for_seed(idle[task], seed), steps)
                for seed, run in enumerate(own[task])
            }
            for name, own in entrants.items()
            if name in ranked
        }
        for task in idle
    }
    return {f"lqrnet-{report['suite']}": tasks}


def _entries(run: Row, idle: Row, steps: list[int]) -> Row:
    entries = {}
    for k, step in enumerate(steps):
        reached = [point for point in run["curve"] if point["samples"] <= step]
        figures = entered(run, idle, reached[-1]) if reached else idle
        entries[f"step_{k}"] = {"step_count": step, **_metrics(figures)}
    return entries | {"absolute_metrics": _metrics(entered(run, idle))}


def _metrics(figures: Row) -> Row:
    """More is better for marl-eval. Of these, only `negative_gap` has an IQM in our order."""
    return {
        "return": [float(f"{-cost:.6g}") for cost in figures["episode_costs"]],
        "inverse_gap": [1 / figures["gap"]],
        "negative_gap": [-figures["gap"]],
    }
