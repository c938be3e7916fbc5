"""`lqrnet watch`: an episode of a saved result, beside the optimum's."""

from pathlib import Path
from typing import Annotated

from typer import Option

from lqrnet.experiments.destination import Destination
from lqrnet.experiments.watching import SideBySide
from lqrnet.scoring.recording import record, record_optimum
from lqrnet.scripts import options
from lqrnet.scripts.console import cell, note, print_json, run_commands
from lqrnet.scripts.saved import saved_result


@options.with_env_flags
def watch(
    file: options.ResultFile,
    scenario: options.OtherScenario = None,
    seed: options.EpisodeSeed = 0,
    flags: options.EnvFlags = options.NO_FLAGS,
    out: options.Out = Path("out"),
    figure_format: Annotated[
        str | None, Option("--format", help="png (default), pdf, svg or gif.")
    ] = None,
    as_json: options.AsJson = False,
    agent: options.AgentClass = None,
) -> None:
    """Draw one episode of a saved result beside the optimum on the same noise, or animate it."""
    result = saved_result(file, agent)
    env = flags.env_of_result(result, scenario)
    if result.policy.trained_on not in (None, env.network.fingerprint):
        note("warning: the policy was trained on another network")
    path = Destination.prepare(out, "watch", figure_format, also=("gif",)).figure()
    played, best = record(result.policy, env, seed), record_optimum(env, seed)
    SideBySide(env.settings, result.learner, played, best).save(path)

    cost, optimal = float(played.costs.sum()), float(best.costs.sum())
    if as_json:
        facts = {"cost": cost, "optimal_cost": optimal, "diverged": played.diverged}
        print_json(facts | {"figure": str(path)})
    else:
        print(f"This episode costs {cell(cost)}, and {cell(optimal)} under the optimum.")
    note(f"wrote {path} and {path.with_suffix('.csv')}")


if __name__ == "__main__":
    run_commands(watch)
