"""The one simulator under every environment: plant and channel for a batch of copies."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from lqrnet.envs import auditing
from lqrnet.envs.dynamics import build_copies, build_plant, build_tile
from lqrnet.envs.exchange import Exchange
from lqrnet.envs.meter import Meter
from lqrnet.envs.senses import Senses, agent_names, observation_buffer
from lqrnet.envs.settings import Settings, state_vector
from lqrnet.envs.stepping import BAD_ACTION, Buffers, advance, group_size, restart
from lqrnet.links.channel import FLOATS, LossStream, open_channel, open_port
from lqrnet.support import audit, threads
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.compiled import Bound
from lqrnet.support.streams import Seeds, plant_and_link_keys


class Moment(NamedTuple):
    """The first copy just after a start or a step, for recordings and pictures."""

    step: int
    state: Floats
    readings: Floats
    inputs: Floats  # that led here
    spent: float  # the episode's cost so far


class Simulator:
    """Steps all copies at once, in buffers that it reuses. Only it and scoring know the true state.

    Write `actions`, call `advance`, then read `senses`. Row i of `actions` holds agent i's entries
    first, and padding after them. Ended episodes wait for `restart`.
    """

    def __init__(self, settings: Settings, count: int) -> None:
        layout = settings.layout
        self.settings = settings
        self.max_cycles = settings.max_cycles
        self.agents = agent_names(layout.agents)
        self.numbers = {agent: i for i, agent in enumerate(self.agents)}
        heard = observation_buffer(count, layout.agents, layout.observation_sizes.max())
        self.actions = np.zeros((count, layout.agents, layout.action_sizes.max()))
        self.everyone: Ints = np.arange(count, dtype=np.uint32)
        self.plant = build_plant(settings)
        self.copies = copies = build_copies(settings, count)
        self.channel = open_channel(settings.links, count, 8 * settings.dtype.itemsize)
        self.seeded = False
        self.meter: Meter | None = None

        form = layout.after_exchange()[0]
        port = open_port(self.channel, layout.packet_sizes, LossStream.EXCHANGE, form)
        self.senses = Senses(
            layout,
            readings=copies.y,
            inputs=copies.u,
            rewards=copies.rewards,
            terminated=copies.terminated,
            truncated=copies.truncated,
            exchange=port,
            heard=heard,
            everyone=self.everyone,
        )
        exchange = Exchange.of(layout, port, heard)
        lanes = group_size(self.plant, count)
        #: The stretches of copies that threads share among them.
        self.pieces, self._advances = threads.pieces(count, heard.size), []
        for rows in self.pieces:
            tile = build_tile(settings, lanes or 1)
            buffers = Buffers(self.plant, copies, exchange, self.actions, tile)
            self._advances.append(Bound(advance, buffers, self.everyone[rows], lanes, free=(0,)))
        self._restart = Bound(restart, buffers, lanes, free=(self.everyone, np.zeros((0, 0))))

    @property
    def states(self) -> Floats:
        return self.copies.x

    @property
    def traffic(self) -> Ints:
        """The floats that each copy has sent over links since it was seeded."""
        return self.channel.traffic[:, FLOATS]

    def start_meter(self, budget: int) -> Meter:
        """Keep account of all steps from now on, of which about `budget` are expected."""
        self.meter = Meter(self.copies, self.channel.step, self.plant.team_reward, budget)
        return self.meter

    def moment(self) -> Moment:
        copies, step = self.copies, int(self.channel.step[0])
        x, y, u = copies.x[0].copy(), copies.y[0].copy(), copies.u[0].copy()
        return Moment(step, x, y, u, copies.episode_cost[0])

    def reset(self, seed: Seeds, options: Mapping[str, object] | None = None) -> None:
        """Start an episode in every copy. The first reset draws a seed if it is given none."""
        start = (options or {}).get("state")
        if start is not None:
            count, n = self.states.shape
            limit = self.settings.state_limit
            start = np.zeros((count, n)) + state_vector("options['state']", start, n, limit, count)
            auditing.note_chosen_start(self.settings)
            if self.meter:
                self.meter.account.is_replayable[:] = False
        if seed is not None or not self.seeded:
            self.copies.key[:], self.channel.key[:] = plant_and_link_keys(seed, len(self.everyone))
            self.copies.episodes[:] = self.channel.traffic[:] = 0
            self.channel.tick[:] = -1
            self.seeded = True
        self.restart(self.everyone, start)

    def restart(self, which: Ints, states: Floats | None = None) -> None:
        self._restart(which, np.zeros((0, 0)) if states is None else states)

    def advance(self, then: Callable[[slice], None] | None = None) -> int:
        """Take a step and return how many episodes ended. A bad action changes nothing.

        Args:
            then: Called on each of the `pieces` by the thread that has just stepped it.
        """
        if then is None and len(self._advances) == 1:
            ended: int = self._advances[0](self.max_cycles)
        elif np.isfinite(self.actions).all():
            ended = sum(threads.share(partial(self._advance_piece, then), range(len(self.pieces))))
        else:
            ended = BAD_ACTION
        if ended == BAD_ACTION:
            copy, agent, _ = np.argwhere(~np.isfinite(self.actions))[0]
            where = f" in copy {copy}" if len(self.everyone) > 1 else ""
            action = self.actions[copy, agent, : self.settings.layout.action_sizes[agent]]
            raise ValueError(f"the action of {self.agents[agent]}{where} is not finite: {action}")
        if self.meter:
            self.meter.tally()
        if audit.active:
            auditing.note_steps(self.settings, len(self.everyone))
        return ended

    def _advance_piece(self, then: Callable[[slice], None] | None, piece: int) -> int:
        ended: int = self._advances[piece](self.max_cycles)
        if then:
            then(self.pieces[piece])
        return ended
