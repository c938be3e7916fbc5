"""Command-line options that several subcommands share."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from lqrnet.envs import LQRNetworkEnv, make_lqr_network
from lqrnet.envs.settings import ENV_OPTIONS
from lqrnet.experiments.gain_files import read_gain
from lqrnet.learners import Result
from lqrnet.network import Network
from lqrnet.scripts.console import note
from lqrnet.scripts.plant_options import scenario_from_flags
from lqrnet.support.checks import one_of

AsJson = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]
Out = Annotated[Path, Option(help="A folder for the files, or the figure's own name.")]
Format = Annotated[str | None, Option("--format", help="Of figures: png (default), pdf or svg.")]
ResultFile = Annotated[
    Path, Argument(metavar="RESULT.npz", help="As `lqrnet train --out` saves it.")
]
OtherScenario = Annotated[
    str | None,
    Option(
        "--scenario", help="A scenario's name or a network file. Default: the result's own env."
    ),
]
ScenarioName = Annotated[str, Option("--scenario", help="A scenario's name, or a network file.")]
Agents = Annotated[int | None, Option(help="A scenario's size, or to split a file's plant.")]
Noise = Annotated[float | None, Option(help="Process noise. Default: the scenario's.")]
Delay = Annotated[int | None, Option(help="Steps that a packet spends on a link.")]
Loss = Annotated[float | None, Option(help="Probability that a link loses a packet.")]
EnvOptions = Annotated[
    list[str] | None,
    Option("--env", metavar="KEY=VALUE", help="Any other option of make_lqr_network; repeatable."),
]
LearnerOptions = Annotated[
    list[str] | None,
    Option(
        "--option",
        "-o",
        metavar="KEY=VALUE",
        help="An option of the learner; repeatable. initial_gain may name a file.",
    ),
]
Steps = Annotated[int | None, Option(min=1, help="Budget of plant steps. Default: the learner's.")]
SeedCount = Annotated[int, Option("--seeds", min=1, max=100_000, help="Number of seeds.")]
EpisodeSeed = Annotated[int, Option("--seed", min=0, help="Decides the starts, noise and losses.")]
FirstSeed = Annotated[int, Option("--seed", min=0, help="The first seed.")]
Episodes = Annotated[
    int | None,
    Option(
        min=1, help="Episodes on which a policy is scored. Default: 100; fewer above 2,000 states."
    ),
]


def parse_assignments(assignments: Iterable[str] | None) -> dict[str, Any]:
    """Read KEY=VALUE texts. A value is JSON where it can be, and otherwise a word."""
    options: dict[str, Any] = {}
    for assignment in assignments or ():
        key, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"expected KEY=VALUE, got {assignment!r}")
        value: Any = {"True": True, "False": False}.get(text, text)
        for parse in (json.loads, float):
            try:
                value = parse(text)
                break
            except ValueError:
                continue
        options[key.strip().replace("-", "_")] = value
    return options


def env_options_from(assignments: list[str] | None, *flags: Any) -> dict[str, Any]:
    """Join --env with the values of --n-agents, --noise-std, --link-delay and --link-loss."""
    options = parse_assignments(assignments)
    for name in options:
        one_of("env option", name, ENV_OPTIONS)
    named = zip(("n_agents", "noise_std", "link_delay", "link_loss"), flags, strict=False)
    return options | {name: value for name, value in named if value is not None}


def learner_options_from(
    assignments: list[str] | None, network: Network | None = None
) -> dict[str, Any]:
    options = parse_assignments(assignments)
    if "initial_gain" in options:
        options["initial_gain"] = read_gain(options["initial_gain"], network=network)
    return options


def env_from_flags(scenario: str, options: dict[str, Any], *plant_flags: Any) -> LQRNetworkEnv:
    found = scenario_from_flags(scenario, options.get("n_agents"), *plant_flags)
    return make_lqr_network(found, **options)


def env_of_result(
    result: Result, scenario: str | None, options: dict[str, Any], *plant_flags: Any
) -> LQRNetworkEnv:
    """Return the result's own env, or else the one named, with `options` changed."""
    if scenario is not None:
        if result.network is None:
            note("warning: this result does not record its network, so it may be for another")
        return env_from_flags(scenario, options, *plant_flags)
    if result.network is None:
        raise ValueError("this result is of format 1 and does not record its env: give --scenario")
    if any(flag not in (None, []) for flag in plant_flags):
        raise ValueError("--dt, --key and --continuous go with a file given as --scenario")
    return result.make_env(**options)


def split_names(names: Iterable[str]) -> list[str]:
    """Accept both `--learner a --learner b` and `--learner a,b`."""
    return list(dict.fromkeys(name.strip() for given in names for name in given.split(",")))
