"""`lqrnet compare`: several learners on one network."""

from pathlib import Path
from typing import Annotated

from typer import Option

from lqrnet.experiments import plots
from lqrnet.experiments.comparison import DEFAULT_LEARNERS, Comparison
from lqrnet.experiments.destination import Destination
from lqrnet.experiments.tables import json_text
from lqrnet.learners.specs import learner_specs
from lqrnet.scripts import options, plant_options
from lqrnet.scripts.console import note, progress_bars, run_commands
from lqrnet.scripts.summaries import print_summaries


def compare(
    scenario: options.ScenarioName = "paper",
    learner: Annotated[
        list[str] | None,
        Option(
            help="A name or file.py:Name; repeatable, or with commas. "
            f"Default: {', '.join(DEFAULT_LEARNERS)}."
        ),
    ] = None,
    seeds: options.SeedCount = 5,
    seed: options.FirstSeed = 0,
    steps: options.Steps = None,
    episodes: options.Episodes = None,
    n_agents: options.Agents = None,
    noise_std: options.Noise = None,
    link_delay: options.Delay = None,
    link_loss: options.Loss = None,
    env_options: options.EnvOptions = None,
    learner_options: options.LearnerOptions = None,
    out: options.Out = Path("out"),
    figure_format: options.Format = None,
    as_json: options.AsJson = False,
    dt: plant_options.Step = None,
    keys: plant_options.Keys = None,
    continuous: plant_options.Continuous = None,
) -> None:
    """Train several learners on one network, print a table, and draw their curves."""
    given = options.env_options_from(env_options, n_agents, noise_std, link_delay, link_loss)
    env = options.env_from_flags(scenario, given, dt, keys, continuous)
    chosen = options.learner_options_from(learner_options, env.network)
    specs = learner_specs(options.split_names(learner or DEFAULT_LEARNERS), chosen)
    destination = Destination.prepare(out, "compare", figure_format)
    with progress_bars() as add_bar:
        comparison = Comparison(specs, env, range(seed, seed + seeds), steps, episodes, add_bar)
    rows = comparison.rows(curves=True)

    figure = None if comparison.unscored else destination.figure()
    if figure:
        plots.save_figure(comparison.figure(rows), figure)
    if as_json:
        report = {"scenario": scenario, "learners": rows, "refused": comparison.refusals}
        print(json_text({**report, "figure": figure and str(figure)}), end="")
    else:
        print_summaries(comparison, rows)
    note(
        f"wrote {figure} and {destination.file('.csv')}"
        if figure
        else f"not scored: {comparison.unscored}"
    )


if __name__ == "__main__":
    run_commands(compare)
