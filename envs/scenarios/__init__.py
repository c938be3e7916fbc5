"""The scenario library. Each function's docstring is its scenario's specification."""

import inspect
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from lqrnet.envs.scenarios.grid import power_grid
from lqrnet.envs.scenarios.physical import building, four_area, masses, platoon
from lqrnet.envs.scenarios.scenario import Scenario
from lqrnet.envs.scenarios.synthetic import distant, lattice, paper, random, ring
from lqrnet.envs.scenarios.talking import dense, dispatch, partners
from lqrnet.files.choosing import PowerFlowCase
from lqrnet.network import Network
from lqrnet.support.checks import BadValue, one_of, whole_number

__all__ = [
    "Scenario",
    "building",
    "dense",
    "dispatch",
    "distant",
    "four_area",
    "lattice",
    "masses",
    "paper",
    "partners",
    "platoon",
    "power_grid",
    "random",
    "ring",
]

ScenarioLike: TypeAlias = str | os.PathLike[str] | Network | Scenario

SCENARIOS: dict[str, Callable[..., Scenario]] = {
    "paper": paper,
    "ring": ring,
    "lattice": lattice,
    "random": random,
    "distant": distant,
    "four-area": four_area,
    "building": building,
    "platoon": platoon,
    "dispatch": dispatch,
    "partners": partners,
    "dense": dense,
    "masses": masses,
}


def comes_in_sizes(name: object) -> bool:
    return name in SCENARIOS and "n_agents" in inspect.signature(SCENARIOS[str(name)]).parameters


def find_scenario(scenario: ScenarioLike, n_agents: int | None = None, **reading: Any) -> Scenario:
    """Return the scenario that a name, a file, a network or a scenario stands for.

    `reading` is for a file: the `dt`, `keys`, `continuous` and `outputs` of `load_network`.
    """
    reading = {name: value for name, value in reading.items() if value is not None}
    if isinstance(scenario, os.PathLike) or (isinstance(scenario, str) and Path(scenario).suffix):
        found = _from_file(scenario, n_agents, reading)
    elif reading:
        option = next(iter(reading))
        raise BadValue.of(option, f"is for reading a file, and {scenario!r:.60} is none")
    elif isinstance(scenario, Scenario):
        found = scenario
    elif isinstance(scenario, Network):
        found = Scenario(scenario)
    elif not isinstance(scenario, str):
        raise BadValue.of(
            "scenario", f"must be a name, a path, a Network or a Scenario, got {scenario!r:.60}"
        )
    elif n_agents is not None and comes_in_sizes(scenario):
        return SCENARIOS[scenario](n_agents)
    else:
        found = SCENARIOS[one_of("scenario", scenario, SCENARIOS)]()
    if n_agents is not None and whole_number("n_agents", n_agents) != found.network.n_agents:
        raise BadValue.of(
            "n_agents",
            f"is {n_agents}, but this scenario has a fixed size of {found.network.n_agents} agents",
        )
    return found


def _from_file(
    path: str | os.PathLike[str], n_agents: int | None, reading: dict[str, Any]
) -> Scenario:
    if Path(path).suffix.lower() != ".m":
        with suppress(PowerFlowCase):
            return Scenario.load(path, n_agents=n_agents, **reading)
    for option, implied in (("keys", None), ("continuous", True), ("outputs", False)):
        if reading.pop(option, implied) != implied:
            raise BadValue(
                option, f"{path}: a MATPOWER case gives a continuous model, and takes only dt"
            )
    return power_grid(path, **reading)
