"""`lqrnet design`: the best linear controller for a known network."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lqrnet.experiments.destination import prepare_folder
from lqrnet.learners import designing
from lqrnet.scoring.evaluation import evaluate
from lqrnet.scripts import options
from lqrnet.scripts.console import note, print_json, print_table, run_commands

_LABELS = {
    "ratio": "cost over the optimum",
    "floor": "floor",
    "gap": "gap",
    "long_run_gap": "gap in the long run",
    "stable": "stabilises the plant",
    "traffic": "floats per link and step",
    "episodes": "episodes",
}
_FOR_THE_LONG_RUN = "The design is for the long run. An episode's gap also counts its start."


@options.with_env_flags
def design(
    scenario: Annotated[str, Argument(help="A scenario's name, or a network's file.")] = "paper",
    hops: Annotated[int, Option(min=1, help="Links that a record can cross in a step.")] = 1,
    messages: Annotated[
        int | None,
        Option(
            min=0, help="Numbers that each agent sends with its readings, in place of the relay."
        ),
    ] = None,
    episodes: options.Episodes = None,
    flags: options.EnvFlags = options.NO_FLAGS,
    out: Annotated[Path | None, Option(help="Save the result as NAME.npz.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Design a controller from the network's matrices, score it, and optionally save it."""
    env = flags.env(scenario)
    result = designing.design(env, hops, messages=messages)
    if not result.routine:
        note(result.message)
    if out:
        prepare_folder(out.parent)
        result.save(out)
        note(f"wrote {out}")
    score = evaluate(result.policy, env, episodes)
    facts = dataclasses.asdict(score)
    if as_json:
        facts |= {"status": result.status, "message": result.message}
        print_json(
            {
                "scenario": scenario,
                **(result.learner_options or {}),
                **facts,
                "file": out and str(out),
            }
        )
        return
    rows = ([label, facts[key]] for key, label in _LABELS.items())
    print_table(["", ""], rows, "\n".join([_FOR_THE_LONG_RUN, *score.remarks]))
    for warning in score.warnings:
        print(f"warning: {warning}")


if __name__ == "__main__":
    run_commands(design)
