"""`lqrnet train`: one learner on one network."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lqrnet.experiments import plots
from lqrnet.experiments.comparison import Comparison
from lqrnet.experiments.destination import Destination, ending, prepare_folder
from lqrnet.learners import baselines
from lqrnet.learners.specs import LEARNERS, learner_spec
from lqrnet.scripts import options
from lqrnet.scripts.console import note, print_json, progress_bars, run_commands
from lqrnet.scripts.summaries import design_facts, gain_remark, print_summaries


@options.with_env_flags
def train(
    learner: Annotated[
        str, Argument(help=f"One of {', '.join([*LEARNERS, *baselines.NAMES])}, or file.py:Name.")
    ] = "st-q",
    scenario: options.ScenarioName = "paper",
    seeds: Annotated[
        int | None,
        Option(min=1, max=100_000, help="Number of seeds. Default: 3, or 1 with --out NAME.npz."),
    ] = None,
    seed: options.FirstSeed = 0,
    steps: options.Steps = None,
    episodes: options.Episodes = None,
    flags: options.EnvFlags = options.NO_FLAGS,
    learner_options: options.LearnerOptions = None,
    out: Annotated[
        Path | None,
        Option(help="Save the run as NAME.npz, or each in a folder as LEARNER-SEED.npz."),
    ] = None,
    as_json: options.AsJson = False,
    no_resets: options.NoResets = False,
    plot: Annotated[
        Path | None, Option(help="Draw the regret against steps: a figure's name, or a folder.")
    ] = None,
) -> None:
    """Train one learner, print how it did, and optionally save the results."""
    env = flags.env(scenario)
    chosen = options.learner_options_from(learner_options, env.network)
    spec = learner_spec(learner).with_options(chosen)
    if out and spec.is_function:
        raise ValueError("--out cannot save what a function has learned: files hold no code")
    figure = Destination.prepare(plot, "regret", None).figure() if plot else None
    numbers = range(seed, seed + (seeds or (1 if out and ending(out) == "npz" else 3)))
    files = _files(out, learner, numbers) if out else []
    with progress_bars() as add_bar:
        comparison = Comparison(
            {learner: spec}, env, numbers, steps, episodes, add_bar, resets=not no_resets
        )
    results = comparison.results[learner]
    if not any(run.history for run in results):
        raise ValueError(
            f"{learner} reported no policy. Its first run ended so: {results[0].message}"
        )
    written, unsaved = [], None
    for path, run in zip(files, results, strict=False):
        try:
            run.save(path)
        except ValueError as error:  # the other runs and the table are still of use
            unsaved = error
        else:
            written.append(str(path))
            note(f"wrote {path}")

    rows = comparison.rows(curves=False)
    if comparison.unscored:
        note(f"not scored: {comparison.unscored}")
    if figure and (regrets := comparison.regret_figure(rows)):
        plots.save_figure(regrets, figure)
        note(f"wrote {figure} and {figure.with_suffix('.csv')}")
    elif figure:
        note("no run has a regret, so there is no plot")
    if as_json:
        if remark := gain_remark(comparison):
            note(remark)
        facts = {"scenario": scenario, **rows[0], "files": written}
        print_json(facts | design_facts(comparison) | {"resets": not no_resets})
    else:
        print_summaries(comparison, rows)
    if unsaved:
        raise unsaved


def _files(out: Path, learner: str, seeds: range) -> list[Path]:
    if ending(out) == "npz":
        prepare_folder(out.parent)
        return [out] if len(seeds) == 1 else [out.with_stem(f"{out.stem}-{s}") for s in seeds]
    prepare_folder(out, ", or a .npz file")
    return [out / f"{learner.rpartition(':')[2]}-{seed}.npz" for seed in seeds]


if __name__ == "__main__":
    run_commands(train)
