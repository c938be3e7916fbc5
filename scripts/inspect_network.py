"""`lqrnet inspect`: the facts of a network, or of a saved result.

As inspect.py, this file would hide Python's own module from every script run from this folder.
"""

import dataclasses
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from lqrnet.envs import LQRNetworkEnv, make_lqr_network
from lqrnet.envs.settings import Settings
from lqrnet.exact.floor import cost_floor
from lqrnet.exact.modes import unstabilisable_modes
from lqrnet.exact.optimum import optimal_cost, optimal_gain
from lqrnet.exact.riccati import spectral_radius
from lqrnet.experiments import plots
from lqrnet.experiments.designs import design_cost, design_score
from lqrnet.files.choosing import SavedResult
from lqrnet.files.loading import StoredPlant
from lqrnet.files.matpower import read_case
from lqrnet.files.network_formats import NetworkFile
from lqrnet.files.request import Request
from lqrnet.learners.exporting.closed_loop import ClosedLoop, closed_loop_of
from lqrnet.learners.result import Result, load_result
from lqrnet.learners.specs import LEARNERS, learner_spec
from lqrnet.learners.training import plan
from lqrnet.models import looks_continuous
from lqrnet.scripts import options
from lqrnet.scripts.console import note, print_json, print_table, run_commands
from lqrnet.scripts.loop_report import loop_facts, print_loop
from lqrnet.support.arrays import MAX_DENSE_STATES, dense

_LABELS = {
    "n_agents": "agents",
    "n_states": "states",
    "n_inputs": "inputs",
    "n_noises": "noises",
    "n_outputs": "outputs",
    "output_owners": "each output's agent",
    "sensor_std": "sensor noise",
    "noise_std": "process noise behind the floor",
    "links": "links",
    "coupled_pairs": "coupled pairs",
    "connected": "links connect all agents",
    "diameter": "diameter in links",
    "spectral_radius": "spectral radius of A",
    "stabilisable": "stabilisable",
    "detectable": "detectable from the outputs",
    "optimal_cost": "optimal cost per step, unit noise",
    "link_delay": "link delay",
    "link_loss": "link loss",
    "link_jitter": "link jitter",
    "link_burst": "mean steps of a burst of losses",
    "one_way": "one-way links",
    "link_bits": "bits per link and step",
    "news_gets_round": "news gets round",
    "floor": "floor over the optimum, one hop a step",
    "design": "design over the optimum, one hop a step",
}
#: Rows that say nothing new where agents read their own exact states.
_OF_SENSORS = ("n_outputs", "output_owners", "sensor_std", "noise_std", "detectable")
#: Rows that are shown only where the option is in use.
_OF_LINKS = ("link_loss", "link_jitter", "link_burst", "one_way", "link_bits")
_MOST_LISTED = 12
#: The episodes that stand in for the long run, where its cost has no formula.
_LONG_EPISODES, _LONG_STEPS = 20, 1000
_RESULT_LABELS = {
    "learner": "learner",
    "seed": "seed",
    "status": "status",
    "message": "message",
    "stable": "stable",
    "steps": "plant steps",
    "traffic": "floats sent",
    "checkpoints": "checkpoints",
    "learner_options": "learner's options",
    "env_options": "env's options",
    "release": "release",
}
_LOOKS_CONTINUOUS = (
    "A looks continuous, but is taken as one step of a discrete plant. If it is continuous, "
    "give the step, as in --dt 0.1."
)
_SEES_THE_STATE = (
    "The optimum sees the true state. The floor is for the long run, and allows for the sensors.\n"
    "`lqrnet design` and team-model filter the readings. The other learners take them for states,\n"
    "and may end unstable even where they fit."
)


def inspect(
    name_or_file: Annotated[
        str, Argument(help="A scenario's name, a network file, a MATPOWER case or a saved result.")
    ],
    n_agents: options.Agents = None,
    link_delay: options.Delay = None,
    dt: options.Step = None,
    keys: options.Keys = None,
    continuous: options.Continuous = None,
    draw: Annotated[
        Path | None, Option(help="Draw both graphs to this .png, .svg or .pdf.")
    ] = None,
    as_json: options.AsJson = False,
    sensor_std: options.SensorNoise = None,
    outputs: options.Outputs = False,
    noise_std: options.Noise = None,
    link_loss: options.Loss = None,
    link_jitter: options.Jitter = None,
    link_burst: options.Burst = None,
    one_way: options.OneWay = None,
    link_bits: options.Bits = None,
    env_options: options.EnvOptions = None,
) -> None:
    """Show a network's sizes, stability, links and best costs, and which learners fit it.

    For a saved result, also show the closed loop's poles, and its margins at each input.
    """
    flags = options.EnvFlags(
        n_agents=n_agents,
        noise_std=noise_std,
        sensor_std=sensor_std,
        link_delay=link_delay,
        link_loss=link_loss,
        link_jitter=link_jitter,
        link_burst=link_burst,
        one_way=one_way,
        link_bits=link_bits,
        env_options=env_options,
        dt=dt,
        keys=keys,
        continuous=continuous,
        outputs=outputs,
    )
    changes = flags.options()
    env: LQRNetworkEnv | None
    loop: ClosedLoop | None = None
    try:
        scenario = flags.scenario(name_or_file)
    except SavedResult:
        if "n_agents" in changes or flags.reads_file:
            raise ValueError(f"{name_or_file} is a saved result, whose plant is settled") from None
        result = load_result(name_or_file)
        env = result.make_env(**changes) if result.network or draw else None
        facts = {"result": _result_facts(result), **(_facts(env) if env else {})}
        try:
            loop = closed_loop_of(result, env)
            facts["closed_loop"] = loop_facts(loop)
        except ValueError as error:
            facts["closed_loop"] = {"poles": None, "margins": None, "note": str(error)}
    else:
        env = make_lqr_network(scenario, **changes)
        facts = _facts(env) | {"case": _case_facts(Path(name_or_file))}
        is_open = bool(Path(name_or_file).suffix) and (dt, continuous, facts["case"]) == (None,) * 3
        facts["assumed_discrete"] = is_open and not _states_its_time(name_or_file, flags)
        facts["looks_continuous"] = facts["assumed_discrete"] and looks_continuous(env.network.A)
    if draw and env:
        from lqrnet.envs.rendering.graph_drawing import graph_figure

        plots.save_figure(graph_figure(env.network, env.settings.links), draw)
        note(f"wrote {draw}")
    if as_json:
        print_json(facts)
    else:
        notes = [_LOOKS_CONTINUOUS if facts.get("looks_continuous") else None, facts.get("note")]
        notes.append(_SEES_THE_STATE if facts.get("has_sensors") else None)
        print_table(["", ""], _rows(facts), "\n".join(filter(None, notes)))
        if loop:
            print_loop(loop)
        elif "closed_loop" in facts:
            print(f"No poles or margins: {facts['closed_loop']['note']}")


def _rows(facts: dict[str, Any]) -> list[list[object]]:
    result, rows = facts.get("result"), []
    if result:
        rows += [[label, _in_short(result[key])] for key, label in _RESULT_LABELS.items()]
        price = (result["learning"] or {}).items()
        rows += [[f"learning: {name.replace('_', ' ')}", value] for name, value in price]
    if facts.get("case"):
        sizes = "{buses} buses, {generators} generators and {branches} branches"
        rows.append(["MATPOWER case", sizes.format(**facts["case"])])
        rows.append(["inertia and damping", "the defaults of power_grid, since a case has none"])
    if facts.get("assumed_discrete"):
        rows.append(["time", "taken as discrete, since the file does not say"])
    if "n_agents" in facts:
        rows += _network_rows(facts)
    if not result:
        rows += [[name, fit["note"] or "fits"] for name, fit in facts["learners"].items()]
    return rows


def _network_rows(facts: dict[str, Any]) -> list[list[object]]:
    owners, names = facts["output_owners"], facts["output_names"]
    if names:
        owners = [f"{name}: {owner}" for name, owner in zip(names, owners, strict=True)]
    shown = facts | {"output_owners": _listed(owners)}
    for key in ("sensor_std", "noise_std"):
        shown[key] = _listed([f"{std:g}" for std in np.atleast_1d(facts[key])])
    for key in ("link_delay", "link_loss"):
        if isinstance(facts[key], dict):
            shown[key] = _listed([f"{link}: {value:g}" for link, value in facts[key].items()])
    shown["one_way"] = _listed([f"{sender}->{receiver}" for sender, receiver in facts["one_way"]])
    if facts["unheard"]:
        shown["news_gets_round"] = f"no: {facts['unheard']}"
    if facts["design_is_estimated"]:
        shown["design"] = f"about {facts['design']:.2f}"
    hidden = [*(() if facts["has_sensors"] else _OF_SENSORS)]
    hidden += [key for key in _OF_LINKS if not facts[key]]
    hidden += ["design"] * (facts["design"] is None)
    hidden += ["n_noises"] * facts["has_noise_per_state"]
    return [[label, shown[key]] for key, label in _LABELS.items() if key not in hidden]


def _listed(items: list[Any]) -> str:
    return ", ".join(map(str, items[:_MOST_LISTED])) + ", ..." * (len(items) > _MOST_LISTED)


def _in_short(value: object) -> object:
    if not isinstance(value, dict):
        return value
    short = {k: "[...]" if isinstance(item, list | dict) else item for k, item in value.items()}
    return ", ".join(f"{name}={item}" for name, item in short.items() if item is not None)


def _result_facts(result: Result) -> dict[str, Any]:
    facts = {key: getattr(result, key) for key in _RESULT_LABELS if key != "checkpoints"}
    learning = result.learning.figures() if result.learning else None
    return facts | {
        "checkpoints": len(result.history),
        "resets": result.resets,
        "learning": learning,
    }


def _states_its_time(path: str, flags: options.EnvFlags) -> bool:
    with warnings.catch_warnings(action="ignore"):  # they were shown when the file was loaded
        request = Request.checked(
            path, None, flags.named_keys(), flags.options().get("n_agents"), None, flags.outputs
        )
        return StoredPlant(NetworkFile(path), request).is_stated


def _case_facts(path: Path) -> dict[str, int] | None:
    if path.suffix.lower() in (".m", ".mat"):
        # It may be a .mat file of matrices, and any warnings were shown when it was loaded.
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            case = read_case(path)
            names = {"buses": "bus", "generators": "gen", "branches": "branch"}
            return {name: len(case[table]) for name, table in names.items()}
    return None


def _facts(env: LQRNetworkEnv) -> dict[str, Any]:
    net, graph, links = env.network, env.network.graph, env.settings.links
    link_options, unheard = links.options(), links.unheard()
    facts: dict[str, Any] = {
        "n_agents": net.n_agents,
        "n_states": net.n_states,
        "n_inputs": net.n_inputs,
        "state_dims": net.state_dims,
        "action_dims": net.action_dims,
        "state_names": net.state_names,
        "action_names": net.action_names,
        "n_noises": net.n_noises,
        "has_noise_per_state": net.has_noise_per_state,
        "has_sensors": env.settings.has_sensors,
        "n_outputs": net.n_outputs,
        "output_dims": net.output_dims,
        "output_owners": net.outputs.owner.tolist(),
        "output_names": net.output_names,
        "sensor_std": np.asarray(env.settings.sensor_std).tolist(),
        "noise_std": np.asarray(env.settings.noise_std).tolist(),
        "links": len(graph.pairs),
        "link_delay": link_options["link_delay"],
        "link_loss": link_options["link_loss"],
        "link_jitter": links.jitter,
        "link_burst": links.burst,
        "one_way": link_options.get("one_way", []),
        "link_bits": links.bits,
        "news_gets_round": unheard is None,
        "unheard": unheard,
        "coupled_pairs": len(net.coupling.pairs),
        "connected": bool(graph.connected),
    }
    costly = ("diameter", "spectral_radius", "stabilisable", "optimal_cost", "optimal_gain")
    facts |= dict.fromkeys((*costly, "detectable", "floor", "design", "note"))
    facts["design_is_estimated"] = False
    if facts["connected"] and net.n_agents <= MAX_DENSE_STATES:
        facts["diameter"] = int(graph.distances().max())
    try:
        net.require_dense("the analysis of stability and cost")
        facts["spectral_radius"] = spectral_radius(dense(net.A))
        facts["stabilisable"] = len(unstabilisable_modes(dense(net.A), dense(net.B))) == 0
        facts["detectable"] = net.reads_states or not len(
            unstabilisable_modes(dense(net.A).T, dense(net.C).T)
        )
        facts["optimal_cost"], facts["optimal_gain"] = optimal_cost(net), optimal_gain(net)
        facts |= _long_run_ratios(env)
    except ValueError as error:
        facts["note"] = str(error)
    if facts["floor"] == np.inf:
        facts["note"] = "No policy keeps the cost finite on these links."
    facts["learners"] = {name: _fit(name, env, facts["spectral_radius"]) for name in LEARNERS}
    return facts


def _long_run_ratios(env: LQRNetworkEnv) -> dict[str, float | None]:
    """The noise is the scenario's, since only that keeps the ratios the same in any units."""
    net, settings = env.network, env.settings
    # Unit noise can stand in for none only if there is no sensor noise to weigh it against.
    noise = settings.noise_stds if settings.noise_stds.any() or settings.sensor_stds.any() else 1.0
    if not (best := optimal_cost(net, noise)):
        return {}
    link_options: dict[str, Any] = dict(settings.links.options())
    floor = cost_floor(net, 1, noise_std=noise, sensor_std=settings.sensor_stds, **link_options)
    noisy = dataclasses.replace(settings, noise_std=noise)
    if settings.links.is_fixed and settings.links.bits is None:
        designed = design_cost(noisy)
        return {"floor": floor / best, "design": designed and designed / best}
    ratio = _simulated_design_ratio(noisy)
    return {"floor": floor / best, "design": ratio, "design_is_estimated": ratio is not None}


def _simulated_design_ratio(settings: Settings) -> float | None:
    """Episodes start at rest, so that the noise makes up all of their cost, as in the long run."""
    at_rest = dataclasses.replace(settings, init_mean=np.zeros(()), init_std=0.0)
    score = design_score(dataclasses.replace(at_rest, max_cycles=_LONG_STEPS), _LONG_EPISODES)
    return score.ratio if score else None


def _fit(name: str, env: LQRNetworkEnv, radius: float | None) -> dict[str, Any]:
    try:
        task = plan(learner_spec(name), env, [0], None).task
    except ValueError as error:
        return {"fits": False, "note": str(error)}
    unstable = radius is not None and (radius > 1 or np.isclose(radius, 1))
    if LEARNERS[name].needs_stabilising_start and unstable and task.initial_gain is None:
        return {"fits": True, "note": "fits, given a stabilising initial_gain"}
    return {"fits": True, "note": None}


if __name__ == "__main__":
    run_commands(inspect)
