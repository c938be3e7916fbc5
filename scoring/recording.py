"""One episode as arrays."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self, overload

import numpy as np
from pettingzoo import ParallelEnv

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.controllers import Policy
from lqrnet.envs.layers import own_layer
from lqrnet.envs.parallel import base_env
from lqrnet.envs.simulator import Moment
from lqrnet.exact.sparse_optimum import reference_gain
from lqrnet.links.channel import NOTHING, Round
from lqrnet.scoring.episodes import MAX_STEPS_PER_EPISODE, play
from lqrnet.scoring.preparing import prepare
from lqrnet.scoring.recording_files import read_recording, write_recording
from lqrnet.scoring.user_code.callables import left_as_found
from lqrnet.scoring.user_code.tap import Tap
from lqrnet.support.arrays import Bools, Floats, Ints
from lqrnet.support.checks import whole_number

_MAX_FLOATS = 2**28  # of observations
_MAX_BYTES_OF_PACKETS = 2**32
#: For a link in a round: `sent`, `lost`, `bits` and `landed`.
_BYTES_PER_ENTRY = 1 + 1 + 8 + 4


class Packets(Sequence[np.ndarray | None]):
    """Each link's packet in one round, or None. A list would cost an object for each link."""

    def __init__(self, sent: Round, dtype: np.dtype[np.floating]) -> None:
        self._sent = sent.sent
        self._contents: Sequence[np.ndarray | None] | Floats | None = None
        self.nbytes = 0
        if isinstance(sent.packets, np.ndarray):
            self._contents = rows = sent.packets.astype(dtype)  # as the neighbour observes them
            self.nbytes = rows.nbytes
        elif sent.packets is not None:  # copied, since a receiver may change what it gets
            self._contents = own = [None if one is None else one.copy() for one in sent.packets]
            self.nbytes = sum(map(sys.getsizeof, own))

    def __len__(self) -> int:
        return len(self._sent)

    @overload
    def __getitem__(self, link: int) -> np.ndarray | None: ...
    @overload
    def __getitem__(self, link: slice) -> list[np.ndarray | None]: ...
    def __getitem__(self, link: int | slice) -> np.ndarray | list[np.ndarray | None] | None:
        if isinstance(link, slice):
            return [self[each] for each in range(len(self))[link]]
        return self._contents[link] if self._sent[link] and self._contents is not None else None

    def __repr__(self) -> str:
        return repr(list(self))


@dataclass(frozen=True, eq=False)
class Recording:
    """An episode of T steps. States and inputs are in the network's order.

    Attributes:
        states: (T + 1, states).
        inputs: (T, inputs), as applied, and so within `action_limit`.
        costs: (T,), the team's. The last includes any charge for a blow-up.
        observations: (T + 1, agents, features), from the env or its view, padded with zeros.
        lost: (T + 1, rounds, links): packets sent at that step that the link lost.
        links: (links, 2): the sender and the receiver, for each direction.
        diverged: Whether it ended early, by a blow-up.
        readings: (T + 1, outputs): what the sensors gave. Without sensors, the states.
        sent: (T + 1, rounds, links): whether a packet was sent at that step.
        bits: Likewise, its size, or 0.
        landed: Likewise, the step at which it lands, which may lie past T. It is -1 if the packet
            was lost or not sent. Its receiver drops one that a newer one has caught up with.
        packets: `packets[step][round][link]` is its content, for the env's own exchange and for a
            Team. It is None in the rounds that a view adds, and where nothing was sent.
    """

    states: Floats
    inputs: Floats
    costs: Floats
    observations: Floats
    lost: Bools
    links: Ints
    diverged: bool
    readings: Floats
    sent: Bools
    bits: Ints
    landed: Ints
    packets: Sequence[Sequence[Sequence[np.ndarray | None]]] = field(repr=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz file, which `Recording.load` reads back and `fit_plant` takes as a log."""
        arrays = {name: value for name, value in vars(self).items() if name != "packets"}
        write_recording(path, arrays, self.packets)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        arrays, diverged, packets = read_recording(path)
        return cls(**arrays, diverged=diverged, packets=packets)


class _Frame(NamedTuple):
    """One step. The arrays on its packets are (rounds, links)."""

    moment: Moment
    observations: Floats
    sent: Bools
    bits: Ints
    landed: Ints
    packets: list[Packets]
    bytes_so_far: int  # of packets, up to this step


def record(policy: Policy, env: ParallelEnv, seed: int = 0) -> Recording:
    """Run the episode that `env.reset(seed=seed)` starts, as `evaluate` would run `policy`."""
    prepared, seeds = prepare(policy, env), (whole_number("seed", seed, high=2**64),)
    settings, graph = prepared.settings, prepared.settings.links.graph
    if prepared.batched:
        batch = BatchEnv(settings, 1, prepared.view)
        simulator, view = batch.simulator, batch.view
    else:
        simulator, view = base_env(prepared.env).simulator, own_layer(prepared.env).agent_view.view
    per_step = _least_bytes(view.latest_rounds(), settings.dtype)
    longest = min(
        _MAX_FLOATS // view.observations.size,
        _MAX_BYTES_OF_PACKETS // max(per_step, 1) - 1,
        MAX_STEPS_PER_EPISODE,
    )
    if settings.max_cycles > longest:
        raise _too_long(longest)
    frames: list[_Frame] = []

    def note() -> None:
        moment, rounds = simulator.moment(), view.latest_rounds()
        del frames[moment.step :]  # a wrapper may start the episode again
        shape = len(rounds), len(graph.sender)
        sent = np.array([one.sent for one in rounds], bool).reshape(shape)
        bits = np.array([one.bits for one in rounds], np.int64).reshape(shape)
        takes = np.array([one.takes for one in rounds], np.int32).reshape(shape)
        landed = np.where(sent & (takes != NOTHING), moment.step + takes, NOTHING)
        packets = [Packets(one, settings.dtype) for one in rounds]
        so_far = frames[-1].bytes_so_far if frames else 0
        so_far += _BYTES_PER_ENTRY * sent.size + sum(one.nbytes for one in packets)
        if so_far > _MAX_BYTES_OF_PACKETS:  # the sizes of a Team's packets show only now
            raise _too_long(max(moment.step - 1, 0))
        seen = view.observations[0].astype(settings.dtype)
        frames.append(_Frame(moment, seen, sent, bits, landed, packets, so_far))

    if prepared.batched:
        first = batch.reset(seeds)
        note()
        played = play(batch, prepared.batched.actor(view), first, note)
    else:
        with left_as_found(prepared.env):
            played = Tap(policy, prepared.env, seeds, tape_steps=0).play(note)
    spent = np.array([frame.moment.spent for frame in frames])
    spent[-1] = played.cost[0]
    sent = np.array([frame.sent for frame in frames])
    landed = np.array([frame.landed for frame in frames])
    return Recording(
        states=np.array([frame.moment.state for frame in frames]),
        inputs=np.array([frame.moment.inputs for frame in frames])[1:],
        costs=np.diff(spent),
        observations=np.array([frame.observations for frame in frames]),
        lost=sent & (landed == NOTHING),
        links=np.column_stack([graph.sender, graph.receiver]),
        diverged=bool(played.diverged[0]),
        readings=np.array([frame.moment.readings for frame in frames]),
        sent=sent,
        bits=np.array([frame.bits for frame in frames]),
        landed=landed,
        packets=[frame.packets for frame in frames],
    )


def _least_bytes(rounds: list[Round], dtype: np.dtype[np.floating]) -> int:
    """Return what the packets of any step take in a recording, whatever agents choose to send."""
    numbers = sum(one.packets.size for one in rounds if isinstance(one.packets, np.ndarray))
    return numbers * dtype.itemsize + sum(_BYTES_PER_ENTRY * len(one.sent) for one in rounds)


def _too_long(longest: int) -> ValueError:
    return ValueError(f"a recording of this env is limited to {longest:,} steps: lower max_cycles")


def record_optimum(env: ParallelEnv, seed: int = 0) -> Recording:
    """Record K* on the global state, within the env's limits."""
    base = base_env(env)
    gain, inputs = reference_gain(base.network), base.network.inputs

    def optimum(observations: dict[str, Floats]) -> dict[str, Floats]:
        u, silence = -(gain @ base.simulator.states[0]), np.zeros(base.settings.message_size)
        return {
            agent: np.concatenate([u[inputs[i]], silence]) for i, agent in enumerate(observations)
        }

    return record(optimum, base, seed)
