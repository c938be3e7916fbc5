"""The table that `compare` and `train` print."""

from lqrnet.envs.controllers import LinearController
from lqrnet.experiments.comparison import Comparison
from lqrnet.experiments.designs import design_score
from lqrnet.experiments.runs import Row, remarks, tally
from lqrnet.scoring.aggregates import median
from lqrnet.scoring.measures import floor_remark
from lqrnet.scripts.console import cell, print_rows

_COLUMNS = {
    "learner": "learner",
    "distance_to_optimal": "to K*",
    "distance_to_nash": "to Nash",
    "cost_ratio": "cost/optimum",
    "gap": "gap",
    "worst_gap": "worst",
    "long_run_gap": "long run",
    "samples": "samples",
    "traffic": "traffic",
    "policy_bits": "bits",
    "runs": "runs",
}


def print_summaries(comparison: Comparison, rows: list[Row]) -> None:
    print_rows(
        _COLUMNS,
        map(_shown, rows),
        "Medians over seeds. The gap is the cost over the least that sensors, links and view "
        "allow.\nWorst is the highest gap of any seed. Long run is a linear controller's gap in "
        "an endless episode.\nDistances are absolute, as Frobenius norms. Per link and step, "
        "traffic is training's floats, and bits are the last policy's.",
    )
    floor = max(row["floor"] or 0 for row in rows)
    lines = [_design_remark(comparison) if floor else None]
    lines += [floor_remark(comparison.env.settings, floor), gain_remark(comparison)]
    lines += [line for row in rows for line in remarks(row["learner"], row["runs"])]
    lines += [f"left out: {reason}" for reason in comparison.refusals.values()]
    for line in filter(None, lines):
        print(line)


def _shown(row: Row) -> Row:
    long_run = median(run.get("long_run_gap") for run in row["runs"])
    return row | {"runs": tally(row["runs"]), "long_run_gap": long_run}


def _design_remark(comparison: Comparison) -> str | None:
    score = design_score(comparison.env.settings, comparison.episodes)
    if not (score and score.floor):
        return None
    return (
        f"At one hop a step, the floor is {cell(score.floor)} times the optimum, and design "
        f"reaches {cell(score.ratio)} from the known plant."
    )


def gain_remark(comparison: Comparison) -> str | None:
    """Say whose gain is only a part of its controller."""
    names = [
        name
        for name, (first, *_) in comparison.results.items()
        if isinstance(first.policy, LinearController) and first.policy.view.kind == "relay"
    ]
    if not names:
        return None
    return (
        f"The gain of {', '.join(names)} is not the whole controller, which also acts on past "
        f"states: alone, it may not stabilise the plant."
    )
