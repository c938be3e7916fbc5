"""The result format: a .npz archive of plain arrays, with a JSON text named "header".

Each array of a policy is stacked over the checkpoints, unless the header lists it as "shared" by
them all. The arguments of `Network` have the prefix "network_", and "initial_gain" is optional.
Version 1 has no network, options or release, and only consecutive states and inputs.
Version 3 adds sensors, G and policies that filter, whose arrays may be padded with zeros.
"state_dims" and "state_owners" are the split of what the policies read, which is the outputs.
Version 4 adds policies that send messages, and links that are uneven, one-way, jittery, bursty or
narrow, and Teams, which `team_files` describes. A run is written as the lowest version from 2 on
that holds it. The header of any version may have "learning", "resets" and "physical", which are the
price of learning, how it was trained, and the network's step and operating point.
"""

import dataclasses
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np

from lqrnet.blocks import Blocks
from lqrnet.envs.agents.agent import Agent
from lqrnet.envs.agents.policy import AgentsPolicy
from lqrnet.envs.controllers import Controller, LinearController, LinearPolicy, Wiring
from lqrnet.envs.senses import Layout
from lqrnet.envs.settings import EnvOptions, resolve_settings
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.files.atomic import write_atomically
from lqrnet.files.binary import npz_bytes, read_npz
from lqrnet.files.network_formats import SINCE_VERSION_3
from lqrnet.files.text import require_version
from lqrnet.learners import relayed, team_files
from lqrnet.learners.protocol import Status
from lqrnet.learners.relayed.filtering import FilterPolicy
from lqrnet.learners.relayed.messages.policy import MessagePolicy
from lqrnet.network import Network
from lqrnet.scoring.learning import Learning
from lqrnet.support.arrays import as_gain, padded_stack
from lqrnet.support.checks import described, one_of, whole_number

FORMAT = "lqrnet-result"
FORMAT_VERSION = 4

_STORED: tuple[type[LinearController], ...] = (
    LinearPolicy,
    FilterPolicy,
    MessagePolicy,
    *relayed.POLICIES,
)
_BY_TAG = {cls.tag: cls for cls in _STORED}
_SUMMARY = ("learner", "seed", "status", "message", "steps", "traffic")
_SINCE_VERSION_2 = ("stable", "env_options", "learner_options", "release")
_SINCE_VERSION_4 = frozenset(("link_jitter", "link_burst", "one_way", "link_bits"))
_NETWORK = "network_"
#: Endings that would promise another format.
_OTHER_FORMATS = (
    *(".mat", ".m", ".json", ".toml", ".yaml", ".yml", ".xml", ".csv", ".tsv", ".txt", ".xlsx"),
    *(".xls", ".npy", ".mtx", ".h5", ".hdf5", ".pkl", ".pickle", ".pt", ".pth", ".onnx", ".py"),
    *(".safetensors", ".parquet", ".gz", ".png", ".pdf", ".svg", ".gif"),
)


def write_run(path: str | os.PathLike[str], run: dict[str, Any]) -> None:
    if Path(path).suffix.lower() in _OTHER_FORMATS:
        raise ValueError(f"{path}: a result is saved as a .npz archive, so end its name in .npz")
    if not run["history"]:
        raise ValueError("the learner reported no policy, so there is nothing to save")
    steps, traffic, policies = zip(*run["history"], strict=True)
    classes = {type(policy) for policy in policies}
    last, is_team = policies[-1], classes == {AgentsPolicy}
    if isinstance(last, team_files.AbsentAgents):
        last.refuse()
    is_linear = len(classes) == 1 and classes <= set(_STORED)
    if not (is_team or (is_linear and len({policy.spec for policy in policies}) == 1)):
        raise ValueError(
            "only Teams and lqrnet's own policies, behind one view, are saved: files hold no code"
        )
    if run["traffic"] is None:
        raise ValueError("a function's result cannot be saved, since its traffic was not counted")
    of_policies, stored = _stored_teams(policies) if is_team else _stored_linear(policies)
    parts = {} if run["network"] is None else run["network"].parts()
    if run["env_options"] and run["env_options"].get("sensor_std") == 0:  # unknown to version 2
        run = run | {
            "env_options": {k: v for k, v in run["env_options"].items() if k != "sensor_std"}
        }
    header = {
        "format": FORMAT,
        "version": _lowest_version(type(last), parts, run["env_options"] or {}),
        "run": {name: run[name] for name in (*_SUMMARY, *_SINCE_VERSION_2)},
        "message_size": last.message_size,
        **of_policies,
        "learning": run["learning"] and run["learning"].stored(),
        "resets": run["resets"],
        "physical": {} if run["network"] is None else run["network"].physical_parts(),
    }
    arrays = {
        "header": json.dumps(header),
        "state_dims": last.states.sizes,
        "action_dims": last.inputs.sizes,
        "state_owners": last.states.owner,
        "action_owners": last.inputs.owner,
        "steps": steps,
        "traffic": traffic,
        **stored,
    }
    arrays |= {_NETWORK + name: part for name, part in parts.items()}
    if run["initial_gain"] is not None:
        arrays["initial_gain"] = run["initial_gain"]
    write_atomically(path, npz_bytes(arrays))


def _stored_teams(
    policies: Sequence[AgentsPolicy],
) -> tuple[dict[str, object], Mapping[str, object]]:
    header, arrays = team_files.stored_teams(policies)
    return {"policy": team_files.TAG, "team": header}, arrays


def _stored_linear(
    policies: Sequence[LinearController],
) -> tuple[dict[str, object], Mapping[str, object]]:
    """Return their part of the header, and their arrays."""
    last, stored = policies[-1], [policy.stored() for policy in policies]
    shared = [
        k for k, array in stored[0].items() if all(np.array_equal(array, s[k]) for s in stored)
    ]
    header: dict[str, object] = {
        "view": dataclasses.asdict(last.spec),
        "policy": last.tag,
        "stacked": [name for name in stored[0] if name not in shared],
        "shared": shared,
    }
    return header, {
        name: array if name in shared else padded_stack([each[name] for each in stored])
        for name, array in stored[0].items()
    }


def _lowest_version(policy: type, parts: Iterable[str], env: Mapping[str, object]) -> int:
    is_uneven = any(isinstance(value, dict) for value in env.values())
    if policy in (MessagePolicy, AgentsPolicy) or is_uneven or not _SINCE_VERSION_4.isdisjoint(env):
        return 4
    return 2 if policy is not FilterPolicy and SINCE_VERSION_3.isdisjoint([*parts, *env]) else 3


def read_run(name: str | os.PathLike[str], agent: type[Agent] | None = None) -> dict[str, Any]:
    path = Path(name)
    arrays = read_npz(path)
    try:
        header = json.loads(str(arrays["header"]))
        recognised = header["format"] == FORMAT
    except (KeyError, TypeError, ValueError):
        recognised = False
    if not recognised:
        raise ValueError(f"{path}: this is not a result saved by lqrnet")
    require_version(path, header.get("version"), FORMAT_VERSION)
    try:
        header = _from_version_1(header) if header["version"] == 1 else header
        run = {field: header["run"][field] for field in (*_SUMMARY, *_SINCE_VERSION_2)}
        one_of("status", run["status"], get_args(Status))
        if run["env_options"]:
            run["env_options"] = {"sensor_std": 0.0} | run["env_options"]
        parts = {k.removeprefix(_NETWORK): a for k, a in arrays.items() if k.startswith(_NETWORK)}
        run["network"] = Network(**parts, **header.get("physical", {})) if parts else None
        run["learning"] = Learning.restored(header["learning"]) if header.get("learning") else None
        run["resets"] = bool(header.get("resets", True))
        steps, traffic = arrays["steps"].tolist(), arrays["traffic"].tolist()
        policies = _policies(header, arrays, len(steps), agent)
        if "initial_gain" in arrays:
            shape = (policies[0].inputs.total, policies[0].states.total)
            run["initial_gain"] = as_gain("initial_gain", arrays["initial_gain"], shape)
        if parts:
            layout = _layout(run["network"], run["env_options"])
            for policy in policies:
                policy.trained_on, policy.layout = run["network"].fingerprint, layout
        return run | {"history": list(zip(steps, traffic, policies, strict=True))}
    except team_files.WrongAgent as error:
        raise ValueError(f"{path}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path}: the result is damaged: {described(error)}") from None


def _layout(network: Network, options: EnvOptions | None) -> Layout | None:
    """Options that make no env do not keep the policies from loading."""
    try:
        return resolve_settings(network, options).layout if options else None
    except ValueError:
        return None


def _from_version_1(header: dict[str, Any]) -> dict[str, Any]:
    if header["view"]["kind"] == "relay":
        layout = {"policy": "predictive", "stacked": ["gains", "models"], "shared": ["members"]}
    else:
        layout = {"policy": "linear", "stacked": ["gains"], "shared": []}
    return header | layout | {"run": dict.fromkeys(_SINCE_VERSION_2) | header["run"]}


def _policies(
    header: dict[str, Any], arrays: dict[str, Any], count: int, agent: type[Agent] | None
) -> Sequence[Controller]:
    states, inputs = (
        Blocks(arrays[f"{part}_dims"], arrays.get(f"{part}_owners")) for part in ("state", "action")
    )
    message_size = whole_number("message_size", header["message_size"])
    if header["policy"] == team_files.TAG:
        if agent:
            return team_files.restored_teams(header["team"], arrays, agent, message_size)
        return [
            team_files.AbsentAgents(header["team"]["agent"], states, inputs, message_size)
        ] * count
    if agent:
        raise team_files.WrongAgent("this is not a Team's result, so give no agent")
    view = ViewSpec(**header["view"])
    cls = _BY_TAG[one_of("policy", header["policy"], _BY_TAG)]
    if not count or any(len(arrays[name]) != count for name in header["stacked"]):
        raise ValueError("the checkpoints do not all have a policy")
    wiring = Wiring(states, inputs, view, message_size)
    shared = {name: arrays[name] for name in header["shared"]}
    stacked = ({name: arrays[name][k] for name in header["stacked"]} for k in range(count))
    return [cls.restored(shared | own, wiring) for own in stacked]
