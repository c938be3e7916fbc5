"""The view in which one agent gathers a share of the samples, as fast as narrow links allow."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from gymnasium.spaces import Box

from lqrnet.blocks import Blocks
from lqrnet.envs.senses import Senses
from lqrnet.envs.views.relay import Samples
from lqrnet.envs.views.view import View, ViewRecipe
from lqrnet.links import Links
from lqrnet.links.convoy import NUMBER, Convoy, Route
from lqrnet.links.courier import Courier
from lqrnet.support.arrays import Floats, Ints

#: A sample is two records of each agent, so under loss about two thirds of the samples arrive.
_RISK_PER_RECORD = 0.15
_RISK_PER_NOTICE = 1e-4

#: Each `yield` lets one tick pass.
_Ticks: TypeAlias = Generator[None, None, None]


@dataclass(frozen=True)
class Gathering(ViewRecipe):
    """In each cycle, agents record `stretch` ticks from the start of an episode."""

    stretch: int

    def build(self, senses: Senses) -> "GatheringView":
        return GatheringView(senses, self)

    def inward(self, links: Links, outputs: Blocks, inputs: Blocks) -> Route:
        records = self.stretch * (outputs.sizes + inputs.sizes + 1)
        return Route(links, records, inward=True, risk=_RISK_PER_RECORD)

    def steps_for(self, samples: int, route: Route) -> int:
        """Return about how long it takes until the leader has so many."""
        cycles = math.ceil(samples / (self.stretch - 1)) + int(route.depths.max()) + 1
        return cycles * math.ceil(route.cycle / self.stretch) * self.stretch


def outward(links: Links, floats: Ints) -> Route:
    """Return the route of a notice from the leader, with so many numbers for each agent."""
    pieces = math.ceil(8 * NUMBER.itemsize * floats.max() / (links.bits or math.inf)) + 1
    return Route(links, floats, inward=False, risk=_RISK_PER_NOTICE / pieces)


def ticks_of(route: Route) -> int:
    return route.cycle * int(route.depths.max())


class GatheringView(View):
    """Its packets replace the env's own, and its samples have the leader as their agent 0.

    An observation is what the relay shows of a patch that holds only the agent itself. The view is
    also the board on which the leader posts notices, and gathers nothing while one travels.
    """

    def __init__(self, senses: Senses, recipe: Gathering) -> None:
        super().__init__(senses)
        layout, copies = senses.layout, len(senses.everyone)
        outputs, inputs = layout.outputs, layout.inputs
        self.observations = np.ones((copies, layout.agents, outputs.widest + inputs.widest + 1))
        self.sizes = np.full(layout.agents, self.observations.shape[2])
        self._stretch, self._route = recipe.stretch, recipe.inward(layout.links, outputs, inputs)
        self._courier = Courier(senses.channel, 1, outlives_episodes=True)
        #: The agent of each entry of a record [y, u, each agent's cost].
        self._recorder = np.concatenate([outputs.owner, inputs.owner, np.arange(layout.agents)])
        #: For each number of the vector that travels, its place in (ticks, record).
        self._places = np.argsort(np.tile(self._recorder, recipe.stretch), kind="stable")
        self._runs: dict[int, Iterator[None]] = {}
        self._notices: dict[int, Floats] = {}
        #: Rows [run, tick, whether it began an episode, y, u, y⁺, g].
        self._arrived: list[Floats] = []
        self._nothing = self._samples(np.zeros((0, 4 + 2 * outputs.total + inputs.total)))

    def space(self, agent: int) -> Box:
        limits = np.full(self.sizes[agent], np.inf)
        return self.layout.box(-limits, limits)

    def update(self, copies: Ints) -> None:
        senses, outputs, inputs = self.senses, self.layout.outputs, self.layout.inputs
        self.observations[..., : outputs.widest] = outputs.pad(senses.readings)
        self.observations[..., outputs.widest : -1] = inputs.pad(senses.inputs)
        self._courier.begin_round(0, copies)
        for run in copies.tolist():
            if senses.channel.tick[run] == 0:
                self._runs[run] = self._gather(run)
            next(self._runs[run])
            self._courier.report(run, float_bits=8 * NUMBER.itemsize)

    def collect(self) -> Samples:
        if not self._arrived:
            return self._nothing
        arrived, self._arrived = np.vstack(self._arrived), []
        return self._samples(arrived)

    def _samples(self, arrived: Floats) -> Samples:
        run, tick, first = arrived[:, :3].T.astype(np.int64, order="C")
        rows, due = arrived[:, 3:].copy(), self.senses.channel.tick.copy()
        return Samples(run, 0 * run, tick, rows, due, first > 0, rows[:, -1], self)

    def post(self, run: int, notices: Floats, floats: Ints) -> None:
        """Send each agent the first `floats` numbers of its row."""
        self._runs[run] = self._announce(run, notices, floats)

    def read(self, run: int) -> Floats:
        """Return (agents, 1, width): what each has of its notice, with NaN for the rest."""
        return self._notices[run][:, None]

    def _announce(self, run: int, notices: Floats, floats: Ints) -> _Ticks:
        route, parts = outward(self.layout.links, floats), Blocks(floats)
        convoy = Convoy(route)
        convoy.held[route.leader] = notices[parts.owner, parts.place]
        self._notices[run] = received = np.full(notices.shape, np.nan)
        for _ in range(route.depths.max()):
            yield from self._cycle(run, convoy)
        received[parts.owner, parts.place] = convoy.held[parts.owner, np.arange(parts.total)]
        yield from self._gather(run)

    def _cycle(self, run: int, convoy: Convoy) -> _Ticks:
        convoy.begin_cycle()
        for tick in range(convoy.route.cycle):
            convoy.receive(tick, self._courier.carry(run, 0, convoy.send(tick), {}))
            yield
        convoy.end_cycle()

    def _gather(self, run: int) -> _Ticks:
        """Record a stretch in each cycle, while the earlier ones move a link towards the leader."""
        senses, route, channel = self.senses, self._route, self.senses.channel
        convoy, numbers = Convoy(route), np.arange(len(self._places))
        recorder = self._recorder[self._places % len(self._recorder)]
        depths = route.depths[recorder]
        #: Newest first: each stretch as the leader has it so far, with its ticks and steps.
        stretches: list[tuple[Floats, Ints]] = []
        while True:
            while channel.step[run]:
                yield from self._idle(run)
            records, times = np.zeros((self._stretch, len(self._recorder))), []
            sending = self._cycle(run, convoy)
            for tick in range(max(route.cycle, self._stretch)):
                if tick < self._stretch:
                    records[tick] = np.concatenate(
                        [senses.readings[run], senses.inputs[run], -senses.rewards[run]]
                    )
                    # A terminal step has a clipped state and a charge in its cost.
                    times.append((channel.tick[run], channel.step[run] * ~senses.terminated[run]))
                yield next(sending if tick < route.cycle else self._idle(run))
            next(sending, None)
            convoy.held[recorder, numbers] = records.flat[self._places]
            stretches.insert(0, (np.full(records.shape, np.nan), np.array(times)))
            for depth, (heard, _) in enumerate(stretches):
                heard.flat[self._places[depths == depth]] = convoy.held[
                    route.leader, depths == depth
                ]
            if len(stretches) > route.depths.max():
                self._arrived.append(self._rows(run, *stretches.pop()))

    def _idle(self, run: int) -> _Ticks:
        self._courier.carry(run, 0, {}, {})
        yield

    def _rows(self, run: int, records: Floats, times: Ints) -> Floats:
        p, m = self.layout.outputs.total, self.layout.inputs.total
        (y, u, costs), (tick, step) = np.split(records, [p, p + m], axis=1), times[1:].T
        labels = [np.full(len(tick), run), tick, step == 1]
        rows = np.column_stack([*labels, y[:-1], u[1:], y[1:], costs[1:].sum(axis=1)])
        return rows[(step > 0) & np.isfinite(rows).all(axis=1)]
