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
            "Without --json or --no-resets, the first three are also shown safeguarded."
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
    no_resets: options.NoResets = False,
) -> None:
    """Train several learners on one network, print a table, and draw their curves."""
    env = flags.env(scenario)
    chosen = options.learner_options_from(learner_options, env.network)
    names = options.split_names(learner or (DEFAULT_LEARNERS if as_json or no_resets else _PRINTED))
    specs = learner_specs(names, chosen)
    destination = Destination.prepare(out, "compare", figure_format)
    numbers = range(seed, seed + seeds)
    with progress_bars() as add_bar:
        comparison = Comparison(specs, env, numbers, steps, episodes, add_bar, resets=not no_resets)
    rows = comparison.rows(curves=True)

    figure = None if comparison.unscored else destination.figure()
    if figure:
        plots.save_figure(comparison.figure(rows), figure)
    regret_file = None
    if regrets := comparison.regret_figure(rows):
        plots.save_figure(regrets, regret_file := destination.figure("regret"))
    if as_json:
        report = {"scenario": scenario, "learners": rows, "refused": comparison.refusals}
        figures = {
            "figure": figure and str(figure),
            "regret_figure": regret_file and str(regret_file),
        }
        print_json({**report, **design_facts(comparison), **figures, "resets": not no_resets})
    else:
        print_summaries(comparison, rows)
    if figure:
        note(f"wrote {figure} and {destination.file('.csv')}")
    else:
        note(f"not scored: {comparison.unscored}")
    if regret_file:
        note(f"wrote {regret_file} and {regret_file.with_suffix('.csv')}")


if __name__ == "__main__":
    run_commands(compare)
