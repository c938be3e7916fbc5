"""The systems of all agents of a result, and where they differ from its policy."""

from collections.abc import Iterator

import numpy as np

from lqrnet.envs import LQRNetworkEnv
from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.controllers import Controller, LinearController, LinearPolicy
from lqrnet.envs.settings import Settings
from lqrnet.learners.exporting import neighbours, relayed
from lqrnet.learners.exporting.sketch import AgentSystem
from lqrnet.learners.relayed.filtering import FilterPolicy
from lqrnet.learners.relayed.messages.policy import MessagePolicy
from lqrnet.learners.relayed.predictive import HistoryPolicy, PredictivePolicy
from lqrnet.learners.result import Result

#: A subclass may act otherwise, so only these very classes count.
_EXPORTED = (LinearPolicy, PredictivePolicy, HistoryPolicy, FilterPolicy, MessagePolicy)
_MAX_FLOATS = 2**25


def linear_policy(result: Result) -> tuple[LinearController, LQRNetworkEnv]:
    """Return the result's policy and its env, or say why it has no state-space form."""
    policy = result.policy
    if not result.history:
        raise ValueError(f"{result.learner} reported no policy")
    if not isinstance(policy, LinearController) or type(policy) not in _EXPORTED:
        raise ValueError(
            f"only lqrnet's own linear controllers have a state-space form, and the policy of "
            f"{result.learner} runs code of its own, as a Team or a function does. If it is a "
            f"gain, have the learner report a LinearPolicy"
        )
    if result.network is None:
        raise ValueError(
            "this result is of format 1, and does not record the links that its controller is "
            "for: train it again"
        )
    env = result.make_env()
    Controller.view_on(policy, env)
    return policy, env


def agent_systems(policy: LinearController, settings: Settings) -> list[AgentSystem]:
    """An agent's first inputs are its readings, and its first outputs are its actions."""
    readings, actions = settings.network.output_dims, settings.network.action_dims
    systems, floats = [], 0
    for agent, system in enumerate(_sketched(policy, settings)):
        systems.append(system.trimmed(np.ones(len(system.outputs), bool), readings[agent]))
        floats += systems[-1].size
        if floats > _MAX_FLOATS:
            raise ValueError(
                f"an exported controller is limited to {_MAX_FLOATS:,} numbers, which the first "
                f"{agent + 1:,} agents exceed: use a learner with a radius, or fewer mixing rounds"
            )
    while True:  # an output that nobody reads goes, and with it what only that output read
        read = {each.signal for system in systems for each in system.inputs}
        wanted = [
            np.array([k < own or each.signal in read for k, each in enumerate(s.outputs)], bool)
            for s, own in zip(systems, actions, strict=True)
        ]
        if all(outputs.all() for outputs in wanted):
            return systems
        systems = list(map(AgentSystem.trimmed, systems, wanted, readings))


def _sketched(policy: LinearController, settings: Settings) -> Iterator[AgentSystem]:
    layout = settings.layout
    match policy:
        case HistoryPolicy():
            return relayed.history_agents(policy, settings)
        case PredictivePolicy():
            return relayed.predictive_agents(policy, settings)
        case FilterPolicy():
            return relayed.filtering_agents(policy, settings)
        case MessagePolicy():
            return neighbours.messaging_agents(policy, layout)
    assert isinstance(policy, LinearPolicy)
    if policy.view.kind == "tracking":
        return neighbours.tracking_agents(policy, layout)
    return neighbours.static_agents(policy, layout)


def differences(policy: LinearController, settings: Settings) -> list[str]:
    """Say where the systems do not act exactly as the policy does on the env's links."""
    links, kind, notes = settings.links, policy.spec.kind, []
    if kind == "global":  # it bypasses the links
        return []
    if not links.is_fixed and kind == "relay":
        notes.append(
            "On links with loss, jitter or a schedule, the exported agents are not exactly the "
            "policy. They read each record at one age, and keep their estimate of one that was "
            "missing then. The policy uses a record whenever it arrives."
        )
    elif not links.is_fixed:
        notes.append(
            "On links with loss, jitter or a schedule, the ages are those of packets that come in "
            "time. The exported agents are exactly the policy only if they also take a late packet "
            "when it lands, unless a newer one has landed."
        )
    if links.bits is not None:
        bits = min(port.form.bits for port in BatchEnv(settings, 1, policy.view).view.ports)
        if bits < 8 * settings.dtype.itemsize:
            notes.append(
                f"Under link_bits={links.bits}, the policy rounds what it sends to {bits} bits a "
                f"number. The exported agents do not round."
            )
    return notes
