"""`lqrnet bandwidth`: cost against the bits that links carry."""

import math
from pathlib import Path
from typing import Annotated

from typer import Option

from lqrnet.experiments.bandwidth import DEFAULT_BITS, DEFAULT_LEARNERS, Bandwidth
from lqrnet.experiments.destination import Destination
from lqrnet.experiments.runs import Row
from lqrnet.learners.specs import learner_specs
from lqrnet.scripts import options
from lqrnet.scripts.console import cell, note, print_json, print_rows, progress_bars, run_commands

_COLUMNS = {
    "learner": "learner",
    "link_bits": "limit",
    "policy_bits": "bits sent",
    "cost_ratio": "cost/optimum",
    "hops": "hops",
    "floor": "floor",
    "gap": "gap",
    "worst_gap": "worst",
    "trouble": "trouble",
}


@options.with_env_flags
def bandwidth(
    scenario: options.ScenarioName = "paper",
    learner: Annotated[
        list[str] | None,
        Option(
            help="A name or file.py:Name; repeatable, or with commas. "
            f"Default: {', '.join(DEFAULT_LEARNERS)}."
        ),
    ] = None,
    bits: Annotated[
        list[str] | None,
        Option(
            help="Values of link_bits; repeatable, or with commas. inf is no limit. "
            f"Default: {', '.join(map(str, DEFAULT_BITS))}."
        ),
    ] = None,
    seeds: options.SeedCount = 5,
    seed: options.FirstSeed = 0,
    steps: options.Steps = None,
    episodes: options.Episodes = None,
    flags: options.EnvFlags = options.NO_FLAGS,
    learner_options: options.LearnerOptions = None,
    out: options.Out = Path("out"),
    figure_format: options.Format = None,
    as_json: options.AsJson = False,
) -> None:
    """Train learners under several limits on a link's bits, and draw cost against the bits sent."""
    if "link_bits" in flags.options():
        raise ValueError("this command sets link_bits itself: give its values as --bits")
    limits = [_limit(text) for text in options.split_names(bits)] if bits else DEFAULT_BITS
    env = flags.env(scenario)
    chosen = options.learner_options_from(learner_options, env.network)
    specs = learner_specs(options.split_names(learner or DEFAULT_LEARNERS), chosen)
    figure = Destination.prepare(out, "bandwidth", figure_format).figure()
    with progress_bars() as add_bar:
        study = Bandwidth(specs, env, limits, range(seed, seed + seeds), steps, episodes, add_bar)

    study.save(figure)
    if as_json:
        report = {"scenario": scenario, "rows": study.rows, "idle_ratio": study.idle_ratio}
        print_json({**report, "notes": study.notes(), "figure": str(figure)})
    else:
        print_rows(
            _COLUMNS,
            map(_shown, study.rows),
            "Medians over seeds. The limit and the bits that the policy sent are per link, "
            "direction and step.\nThe floor is for news that crosses so many hops a step, and the "
            "gap is the cost over it. Worst is the highest gap of any seed.\n"
            f"Design knows the plant. Doing nothing costs {cell(study.idle_ratio)} times the "
            "optimum.",
        )
        for line in study.notes():
            print(line)
    note(f"wrote {figure} and {figure.with_suffix('.csv')}")


def _limit(text: str) -> float:
    if text == "inf":
        return math.inf
    if not text.isdecimal() or not int(text):
        raise ValueError(f"--bits takes whole numbers from 1, or inf, as in 32,96; got {text!r}")
    return int(text)


def _shown(row: Row) -> Row:
    if "refused" in row:
        return row | {"trouble": "left out"}
    sent = row["policy_bits"]
    return row | {"policy_bits": int(sent) if sent is not None and sent == int(sent) else sent}


if __name__ == "__main__":
    run_commands(bandwidth)
