"""`lqrnet scenarios`: the scenario library."""

import inspect

from lqrnet.envs.scenarios import SCENARIOS, comes_in_sizes
from lqrnet.envs.scenarios.scenario import defaults_of
from lqrnet.scripts import options
from lqrnet.scripts.console import print_json, print_rows, run_commands

_COLUMNS = {
    "name": "name",
    "n_agents": "agents",
    "n_states": "states",
    "any_size": "any size",
    "summary": "what it is",
}


def scenarios(as_json: options.AsJson = False) -> None:
    """List the built-in scenarios. The JSON has their defaults and specifications too."""
    entries = [_describe(name) for name in SCENARIOS]
    if as_json:
        print_json(entries)
    else:
        print_rows(_COLUMNS, entries)


def _describe(name: str) -> dict[str, object]:
    scenario, specification = SCENARIOS[name](), inspect.getdoc(SCENARIOS[name]) or ""
    return {
        "name": name,
        "id": f"lqrnet/{name}-v0",
        "n_agents": scenario.network.n_agents,
        "n_states": scenario.network.n_states,
        "n_inputs": scenario.network.n_inputs,
        "n_outputs": scenario.network.n_outputs,
        "any_size": comes_in_sizes(name),
        **{key: value for key, value in defaults_of(scenario).items() if key != "initial_gain"},
        "summary": specification.partition("\n")[0],
        "specification": specification,
    }


if __name__ == "__main__":
    run_commands(scenarios)
