"""The table that `compare` and `train` print."""

from lqrnet.envs.controllers import LinearController
from lqrnet.experiments.comparison import Comparison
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
_LEARNING_COLUMNS = {
    "learning_cost": "cost of learning",
    "learning_regret": "regret",
    "learning_gap": "learning gap",
    "learning_resets": "resets",
    "learning_blow_ups": "blow-ups",
    "learning_peak_state": "peak state",
    "learning_peak_input": "peak input",
}


def print_learning(labels: dict[str, str], rows: list[Row]) -> None:
    """Print the price of learning of the rows that have one, after the columns `labels`."""
    known = [
        row | {"learning_resets": round(row["learning_resets"])}
        for row in rows
        if row["learning_cost"] is not None
    ]
    if known:
        print_rows(
            labels | _LEARNING_COLUMNS,
            known,
            "The price of learning, over all steps of training. Regret is the cost less the "
            "optimum's on the same noise.\nBlow-ups are summed over seeds, peaks are the highest "
            "of any seed, and the rest are medians.",
        )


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
    lines = [
        _design_remark(comparison),
        floor_remark(comparison.env.settings, floor),
        gain_remark(comparison),
    ]
    lines += [line for row in rows for line in remarks(row["learner"], row["runs"])]
    lines += [f"left out: {reason}" for reason in comparison.refusals.values()]
    for line in filter(None, lines):
        print(line)
    print_learning({"learner": "learner"}, rows)


def _shown(row: Row) -> Row:
    long_run = median(run.get("long_run_gap") for run in row["runs"])
    return row | {"runs": tally(row["runs"]), "long_run_gap": long_run}


def design_facts(comparison: Comparison) -> Row:
    score = comparison.design_score()
    return {"design": score and {"cost_ratio": score.ratio, "floor": score.floor, "gap": score.gap}}


def _design_remark(comparison: Comparison) -> str | None:
    if not (score := comparison.design_score()):
        return None
    return (
        f"At one hop a step, the floor of an episode is {cell(score.floor)} times the optimum. "
        f"Design, which knows the plant and aims at the long run, reaches {cell(score.ratio)}."
    )


def gain_remark(comparison: Comparison) -> str | None:
    """Say whose gain is only a part of its controller."""
    names = [
        name
        for name, (first, *_) in comparison.results.items()
        if isinstance(first.policy, LinearController)
        and first.policy.spec.kind == "relay"
        and first.gain is not None
    ]
    if not names:
        return None
    return (
        f"The gain of {', '.join(names)} is not the whole controller, which also acts on past "
        f"states: alone, it may not stabilise the plant."
    )
