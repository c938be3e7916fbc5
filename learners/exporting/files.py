"""The controller format, in JSON, .npz and .mat. docs/export.md defines its keys."""

import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from lqrnet.envs.senses import agent_names
from lqrnet.envs.settings import Settings
from lqrnet.files.atomic import write_atomically
from lqrnet.files.binary import npz_bytes
from lqrnet.files.matlab import mat_bytes
from lqrnet.learners.exporting.sketch import AgentSystem
from lqrnet.learners.exporting.team import agent_systems, differences, linear_policy
from lqrnet.learners.result import Result
from lqrnet.support import audit
from lqrnet.support.checks import warn
from lqrnet.version import VERSION

FORMAT = "lqrnet-controller"
FORMAT_VERSION = 1
#: As in MATLAB.
_UNKNOWN_STEP = -1.0
_UNSTABLE = "This controller does not stabilise the plant that it was made for."

Fields: TypeAlias = dict[str, np.ndarray]


class Content(NamedTuple):
    team: Fields
    agents: list[Fields]


def export(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the result's controller to a .mat, .json or .npz file, as a system for each agent.

    A warning repeats each of the file's notes, which say where it differs from the policy.
    """
    write_controller(result, path)


@audit.unwatched()
def write_controller(result: Result, path: str | os.PathLike[str]) -> Content:
    """Export, and return what the file holds."""
    if (suffix := Path(path).suffix.lower()) not in _ENCODERS:
        raise ValueError(f"{path}: an exported controller must end in .mat, .json or .npz")
    content = _content(result)
    write_atomically(path, _ENCODERS[suffix](content))
    for note in content.team["notes"].tolist():
        warn(note)
    return content


def _content(result: Result) -> Content:
    policy, env = linear_policy(result)
    settings, net = env.settings, env.network
    systems, notes = agent_systems(policy, settings), differences(policy, settings)
    sends: list[dict[str, None]] = [{} for _ in systems]  # sets that keep their order
    for agent, system in enumerate(systems):
        for each in system.inputs:
            if each.source != agent:
                sends[each.source][each.signal] = None
    team = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "release": VERSION,
        "learner": result.learner,
        "exact": not notes,
        "notes": _texts(notes + [_UNSTABLE] * (result.stable is False)),
        "dt": net.dt or _UNKNOWN_STEP,
        "rounds": 1 + max(each.round for system in systems for each in system.outputs),
        **_plant_fields(settings),
    }
    agents = [
        {
            "name": np.array(name),
            "readings": net.outputs.entries(agent),
            "actions": net.inputs.entries(agent),
            **_system_fields(systems[agent]),
            "sends": _texts(sends[agent]),
        }
        for agent, name in enumerate(agent_names(len(systems)))
    ]
    return Content({key: np.asarray(value) for key, value in team.items()}, agents)


def _plant_fields(settings: Settings) -> Fields:
    net = settings.network
    p, m = net.n_outputs, net.n_inputs
    reading_names = net.output_names or (net.state_names if net.reads_states else None)
    return {
        "reading_names": _texts(reading_names or [f"y{k}" for k in range(p)]),
        "action_names": _texts(net.action_names or [f"u{k}" for k in range(m)]),
        "operating_outputs": np.zeros(p)
        if net.operating_outputs is None
        else net.operating_outputs,
        "operating_inputs": np.zeros(m) if net.operating_inputs is None else net.operating_inputs,
        "action_limits": settings.layout.action_limits,
    }


def _system_fields(system: AgentSystem) -> Fields:
    inputs, outputs = system.inputs, system.outputs
    matrices = (system.A, system.B, system.C, system.D, system.E, system.F)
    return {
        **{name: matrix + 0.0 for name, matrix in zip("ABCDEF", matrices, strict=True)},  # no -0.0
        "input_names": _texts(each.name for each in inputs),
        "input_signals": _texts(each.signal for each in inputs),
        "input_sources": np.array([each.source for each in inputs], int),
        "input_ages": np.array([each.age for each in inputs], int),
        "input_rounds": np.array([each.round for each in inputs], int),
        "if_missing": _texts(each.if_missing for each in inputs),
        "output_names": _texts(each.signal for each in outputs),
        "output_rounds": np.array([each.round for each in outputs], int),
    }


def _texts(texts: Iterable[str]) -> np.ndarray:
    return np.array(list(texts), str)


def _json(content: Content) -> str:
    """Write a key per line, which general writers do not."""

    def lines(fields: Fields, indent: str) -> str:
        pairs = ((k, json.dumps(v.tolist(), ensure_ascii=False)) for k, v in fields.items())
        return ",\n".join(f'{indent}"{key}": {value}' for key, value in pairs)

    agents = ",\n".join(f"    {{\n{lines(agent, ' ' * 6)}\n    }}" for agent in content.agents)
    return f'{{\n{lines(content.team, "  ")},\n  "agents": [\n{agents}\n  ]\n}}\n'


def _npz(content: Content) -> bytes:
    names = _texts(str(agent["name"]) for agent in content.agents)
    own = {f"{a['name']}_{key}": value for a in content.agents for key, value in a.items()}
    return npz_bytes({**content.team, "agents": names, **own})


def _mat(content: Content) -> bytes:
    def for_matlab(value: np.ndarray) -> object:
        if value.dtype.kind == "U":  # as objects, texts become a cell array
            return value.astype(object).reshape(-1, 1) if value.ndim else str(value)
        # MATLAB's integers do not mix with doubles, and its signals are columns.
        return value.astype(float).reshape(value.shape if value.ndim == 2 else (value.size, 1))

    agents = np.empty((len(content.agents), 1), [(key, object) for key in content.agents[0]])
    for row, agent in enumerate(content.agents):
        for key, value in agent.items():
            agents[key][row, 0] = for_matlab(value)
    return mat_bytes({key: for_matlab(v) for key, v in content.team.items()} | {"agents": agents})


_ENCODERS: dict[str, Callable[[Content], bytes | str]] = {
    ".mat": _mat,
    ".json": _json,
    ".npz": _npz,
}
