"""The systems of agents who hear only their neighbours, or a coordinator.

They follow the views in `envs/views/estimates.py` and `messages.py`, packet by packet.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from lqrnet.envs.controllers import LinearPolicy
from lqrnet.envs.senses import Layout
from lqrnet.learners.exporting.sketch import AgentSystem, Input, Output, Sketch, action, reading
from lqrnet.learners.relayed.messages.policy import MessagePolicy
from lqrnet.links import Links
from lqrnet.support.arrays import dense


def static_agents(policy: LinearPolicy, layout: Layout) -> Iterator[AgentSystem]:
    """u_i = -K_i y, over the readings that the agent hears."""
    gain, owner = sparse.csr_array(policy.gain), layout.outputs.owner
    for agent in range(layout.agents):
        own, actions = layout.outputs.entries(agent), layout.inputs.entries(agent)
        rows = gain[actions]
        others = np.setdiff1d(rows.indices, own)
        if policy.view.kind == "global":
            ages = dict.fromkeys(owner[others].tolist(), 0)
        else:
            ages = {sender: delay for _, sender, delay in _incoming(layout.links, agent)}
        ages[agent] = 0
        heard = [k for k in (*own, *others) if owner[k] in ages]
        sketch = Sketch(len(heard))
        y = sketch.read([Input(reading(k), int(owner[k]), ages[owner[k]]) for k in heard])
        sketch.write([Output(action(k)) for k in actions], -dense(rows[:, heard]) @ y)
        yield sketch.system()


def tracking_agents(policy: LinearPolicy, layout: Layout) -> Iterator[AgentSystem]:
    """The state is the estimate of all readings. It is sent anew in each round of mixing."""
    weights = layout.links.graph.on_links(layout.weights)
    p, rounds, gain = layout.outputs.total, policy.view.rounds, sparse.csr_array(policy.gain)

    def estimates_of(agent: int, turn: int) -> list[str]:
        return [f"agent_{agent}_estimate{turn}_{reading(k)}" for k in range(p)]

    for agent in range(layout.agents):
        own, actions = layout.outputs.entries(agent), layout.inputs.entries(agent)
        incoming = _incoming(layout.links, agent)
        heard = [(k, j, delay) for _, j, delay in incoming for k in layout.outputs.entries(j)]
        places = [k for k, _, _ in heard]
        sketch = Sketch(p + len(own) + (rounds + 1) * len(heard) + rounds * len(incoming) * p)
        own_readings = sketch.read([Input(reading(k), agent, 0) for k in own])
        memory = sketch.states(p)
        estimate, sent = memory.copy(), []
        for turn in range(rounds + 1):
            before = estimate.copy()
            for link, j, delay in incoming if turn else ():
                packet = [Input(name, j, delay, turn) for name in estimates_of(j, turn - 1)]
                estimate += weights[link] * (sketch.read(packet, before) - before)
            # Without a reading, each round keeps its own estimate. So each has inputs of its own.
            suffix = f"_round{turn}" if turn else ""
            readings = [Input(reading(k), j, delay, turn, suffix=suffix) for k, j, delay in heard]
            estimate[own], estimate[places] = own_readings, sketch.read(readings, estimate[places])
            sent.append(estimate.copy())
        sketch.update(memory, estimate)
        sketch.write([Output(action(k), rounds) for k in actions], -(gain[actions] @ estimate))
        for turn in range(rounds):
            sketch.write([Output(name, turn) for name in estimates_of(agent, turn)], sent[turn])
        yield sketch.system()


def messaging_agents(policy: MessagePolicy, layout: Layout) -> Iterator[AgentSystem]:
    """The state is the agent's message. It goes out in round 0, and packets are read in round 1."""
    gains, size = policy.law.gains, policy.messages
    p, m = layout.outputs.total, layout.inputs.total

    def message_of(agent: int) -> list[str]:
        return [f"agent_{agent}_message{k}" for k in range(size)]

    for agent in range(layout.agents):
        own, actions = layout.outputs.entries(agent), layout.inputs.entries(agent)
        sketch = Sketch(gains.shape[1])
        held, places = sketch.zeros(gains.shape[1]), np.arange(size)  # [y; m] of all agents
        held[own] = sketch.read([Input(reading(k), agent, 0) for k in own])
        held[p + agent * size + places] = message = sketch.states(size)
        for _, j, delay in _incoming(layout.links, agent):
            theirs = layout.outputs.entries(j)
            held[theirs] = sketch.read([Input(reading(k), j, delay, 1) for k in theirs])
            packet = [Input(name, j, delay, 1) for name in message_of(j)]
            held[p + j * size + places] = sketch.read(packet)
        sketch.update(message, -gains[m + agent * size + places] @ held)
        sketch.write([Output(action(k), 1) for k in actions], -gains[actions] @ held)
        sketch.write([Output(name) for name in message_of(agent)], message)
        yield sketch.system()


def _incoming(links: Links, agent: int) -> list[tuple[int, int, int]]:
    """Return the number, the sender and the delay of each link that delivers to the agent."""
    graph = links.graph
    numbers = range(graph.offsets[agent], graph.offsets[agent + 1])
    return [(k, int(graph.sender[k]), int(links.delays[k])) for k in numbers if links.delivers[k]]
