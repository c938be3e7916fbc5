"""Command-line options that several subcommands share."""

import functools
import inspect
import json
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from lqrnet.envs import LQRNetworkEnv, make_lqr_network
from lqrnet.envs.scenarios import Scenario, find_scenario
from lqrnet.envs.settings import ENV_OPTIONS
from lqrnet.experiments.gain_files import read_gain
from lqrnet.learners import Result
from lqrnet.network import Network
from lqrnet.scripts.console import note
from lqrnet.support.checks import one_of

_PANEL = "Reading a plant's file"
_LINK = re.compile(r"\s*(\d+)\s*(?:,|->)\s*(\d+)\s*")

Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
]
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
SensorNoise = Annotated[
    float | None, Option(help="Noise on each output that agents read. Default: the scenario's.")
]
Delay = Annotated[
    list[str] | None,
    Option(
        metavar="[I,J=]STEPS",
        help="Steps that a packet spends on a link. 0,1=2 is for one link, and is repeatable.",
    ),
]
Loss = Annotated[
    list[str] | None,
    Option(
        metavar="[I,J=]SHARE",
        help="Share of packets that a link loses. 0,1=0.2 is for one link, and is repeatable.",
    ),
]
Jitter = Annotated[int | None, Option(help="A packet takes up to this many more steps.")]
Burst = Annotated[float | None, Option(help="Mean steps of a run of losses.")]
OneWay = Annotated[
    list[str] | None,
    Option(metavar="I,J", help="The link from I to J carries nothing back; repeatable."),
]
Bits = Annotated[
    float | None, Option(help="The most bits that a link carries in a step. inf is no limit.")
]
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
NoResets = Annotated[
    bool, Option("--no-resets", help="Learn on one unbroken trajectory. A blow-up ends the run.")
]
AgentClass = Annotated[
    str | None,
    Option("--agent", metavar="FILE.py:NAME", help="The class of a saved Team's agents."),
]
SeedCount = Annotated[int, Option("--seeds", min=1, max=100_000, help="Number of seeds.")]
EpisodeSeed = Annotated[int, Option("--seed", min=0, help="Decides the starts, noise and losses.")]
FirstSeed = Annotated[int, Option("--seed", min=0, help="The first seed.")]
Episodes = Annotated[
    int | None,
    Option(
        min=1, help="Episodes on which a policy is scored. Default: 100; fewer above 2,000 states."
    ),
]
Step = Annotated[
    float | None,
    Option("--dt", help="The model is continuous: hold it for this step.", rich_help_panel=_PANEL),
]
Keys = Annotated[
    list[str] | None,
    Option(
        "--key",
        metavar="OURS=THEIRS",
        help="Take a variable under another name, as in B=B2, or none, as in R=; repeatable.",
        rich_help_panel=_PANEL,
    ),
]
Continuous = Annotated[
    bool | None,
    Option(
        "--continuous/--discrete",
        help="Which the model is, where the file has a dt or Ts.",
        rich_help_panel=_PANEL,
    ),
]
Outputs = Annotated[
    bool,
    Option(
        "--outputs",
        help="Agents read the outputs y = C x of the file's C, and not their states.",
        rich_help_panel=_PANEL,
    ),
]


@dataclass(frozen=True)
class EnvFlags:
    """The flags that make an env. The last four say how to read a plant's file."""

    n_agents: Agents = None
    noise_std: Noise = None
    sensor_std: SensorNoise = None
    link_delay: Delay = None
    link_loss: Loss = None
    link_jitter: Jitter = None
    link_burst: Burst = None
    one_way: OneWay = None
    link_bits: Bits = None
    env_options: EnvOptions = None
    dt: Step = None
    keys: Keys = None
    continuous: Continuous = None
    outputs: Outputs = False

    def options(self) -> dict[str, Any]:
        """Join --env with the env options that have flags of their own."""
        options = parse_assignments(self.env_options)
        for name in options:
            one_of("env option", name, ENV_OPTIONS)
        flags = vars(self) | {
            "link_delay": _per_link("--link-delay", self.link_delay, int),
            "link_loss": _per_link("--link-loss", self.link_loss, float),
            "one_way": [_link("--one-way", text) for text in self.one_way or ()] or None,
        }
        return options | {k: v for k, v in flags.items() if k in ENV_OPTIONS and v is not None}

    @property
    def reads_file(self) -> bool:
        return self.outputs or (self.dt, self.keys or None, self.continuous) != (None, None, None)

    def require_no_file(self) -> None:
        if self.reads_file:
            raise ValueError(
                "--outputs, --dt, --key and --continuous go with a file given as --scenario"
            )

    def named_keys(self) -> dict[str, str | None]:
        keys: dict[str, str | None] = {}
        for assignment in self.keys or ():
            ours, equals, theirs = (part.strip() for part in assignment.partition("="))
            if not equals or ours in keys:
                raise ValueError(f"--key takes each key once, as in B=B2, got {assignment!r}")
            keys[ours] = theirs or None
        return keys

    def scenario(self, name: str) -> Scenario:
        return find_scenario(
            name,
            self.options().get("n_agents"),
            dt=self.dt,
            keys=self.named_keys() or None,
            continuous=self.continuous,
            outputs=self.outputs or None,
        )

    def env(self, scenario: str) -> LQRNetworkEnv:
        return make_lqr_network(self.scenario(scenario), **self.options())

    def env_of_result(self, result: Result, scenario: str | None) -> LQRNetworkEnv:
        """Return the result's own env, or else the one named, with the options changed."""
        options = self.options()
        if scenario is not None:
            if result.network is None:
                note("warning: this result does not record its network, so it may be for another")
            return self.env(scenario)
        if result.network is None:
            raise ValueError(
                "this result is of format 1 and does not record its env: give --scenario"
            )
        self.require_no_file()
        return result.make_env(**options)


NO_FLAGS = EnvFlags()


def _link(flag: str, text: str) -> list[int]:
    if not (ends := _LINK.fullmatch(text)):
        raise ValueError(f"{flag} names a link by its sender and receiver, as in 0,1; got {text!r}")
    return [int(ends[1]), int(ends[2])]


def _per_link(
    flag: str, given: list[str] | float | None, number: type[int] | type[float]
) -> float | dict[str, float] | None:
    """Read texts such as "2" or "0,1=2". A program that calls a command may give a number."""
    if not isinstance(given, list):
        return given
    for_all: float | None = None
    by_link: dict[str, float] = {}
    for text in given:
        link, equals, value_text = text.rpartition("=")
        try:
            value = number(value_text)
        except ValueError:
            kind = "a whole number" if number is int else "a number"
            raise ValueError(
                f"{flag} takes {kind}, for all links or as in 0,1=NUMBER; got {text!r}"
            ) from None
        if not equals:
            for_all = value  # the last one counts, as for any flag
        elif by_link.setdefault("{}->{}".format(*_link(flag, link)), value) != value:
            raise ValueError(f"{flag} gives the link {link} two values")
    if by_link and for_all is not None:
        raise ValueError(f"{flag} takes one number for all links, or values for links, not both")
    return by_link or for_all


def with_env_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's parameter `flags` by one for each field, since typer has no groups."""
    fields = inspect.signature(EnvFlags).parameters
    own, group = list(inspect.signature(command).parameters.values()), list(fields.values())
    at = [parameter.name for parameter in own].index("flags")
    # The flags for reading a file come last, as their panel does.
    flat = inspect.Signature([*own[:at], *group[:-4], *own[at + 1 :], *group[-4:]])

    @functools.wraps(command)
    def flattened(*values: object, **keywords: object) -> None:
        given = flat.bind(*values, **keywords).arguments
        flags = EnvFlags(**{name: given.pop(name) for name in fields if name in given})
        command(**given, flags=flags)

    flattened.__signature__ = flat  # type: ignore[attr-defined]
    return flattened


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


def learner_options_from(
    assignments: list[str] | None, network: Network | None = None
) -> dict[str, Any]:
    options = parse_assignments(assignments)
    if "initial_gain" in options:
        options["initial_gain"] = read_gain(options["initial_gain"], network=network)
    return options


def split_names(names: Iterable[str]) -> list[str]:
    """Accept both `--learner a --learner b` and `--learner a,b`."""
    return list(dict.fromkeys(name.strip() for given in names for name in given.split(",")))
