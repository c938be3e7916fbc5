"""`lqrnet compare`: several learners on one network."""

from pathlib import Path
from typing import Annotated

from typer import Option

from lqrnet.experiments import plots
from lqrnet.experiments.comparison import DEFAULT_LEARNERS, Comparison
from lqrnet.experiments.destination import Destination
from lqrnet.learners.specs import learner_specs
from lqrnet.scripts import options
from lqrnet.scripts.console import note, print_json, progress_bars, run_commands
from lqrnet.scripts.summaries import design_facts, print_summaries

_PRINTED = (
    *("st-q", "st-q-safeguarded", "dqg", "dqg-safeguarded", "dqp", "dqp-safeguarded"),
    "relay-q",
)


@options.with_env_flags
def compare(
    scenario: options.ScenarioName = "paper",
    learner: Annotated[
        list[str] | None,
        Option(
            help="A name or file.py:Name; repeatable, or with commas. "
            f"Default: {', '.join(DEFAULT_LEARNERS)}. "
            "Without --json, the first three are also shown safeguarded."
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
    """Train several learners on one network, print a table, and draw their curves."""
    env = flags.env(scenario)
    chosen = options.learner_options_from(learner_options, env.network)
    names = options.split_names(learner or (DEFAULT_LEARNERS if as_json else _PRINTED))
    specs = learner_specs(names, chosen)
    destination = Destination.prepare(out, "compare", figure_format)
    with progress_bars() as add_bar:
        comparison = Comparison(specs, env, range(seed, seed + seeds), steps, episodes, add_bar)
    rows = comparison.rows(curves=True)

    figure = None if comparison.unscored else destination.figure()
    if figure:
        plots.save_figure(comparison.figure(rows), figure)
    if as_json:
        report = {"scenario": scenario, "learners": rows, "refused": comparison.refusals}
        print_json({**report, **design_facts(comparison), "figure": figure and str(figure)})
    else:
        print_summaries(comparison, rows)
    if figure:
        note(f"wrote {figure} and {destination.file('.csv')}")
    else:
        note(f"not scored: {comparison.unscored}")


if __name__ == "__main__":
    run_commands(compare)
