"""Searching for the law of least long-run cost on a `MessageLoop`.

The cost has many local minima, and silent messages are a saddle. So the search starts from random
messages several times. While the loop is unstable, it descends under a discount.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lqrnet.blocks import Blocks
from lqrnet.exact.message_loop import Hearing, MessageLoop, NoisyPlant, Solved, Upsets, mean_waits
from lqrnet.links import Links
from lqrnet.links.widths import EXACT_BITS, FEWEST_BITS, Allowance, ShortFloat
from lqrnet.support.arrays import Floats, Sparse
from lqrnet.support.checks import BadValue, whole_number

#: Of the larger plant: states, messages, and packets in flight.
MAX_SIZE = 400
STARTS = 8
_MOST_BY_DEFAULT, _USEFUL = 4, 2
#: With so many bits for each number, a message has up to so many by default. The first ones are
#: worth more than the precision that they take from the readings.
_BY_DEFAULT = ((EXACT_BITS, _MOST_BY_DEFAULT), (8, _USEFUL), (FEWEST_BITS, 1))
#: By default, further numbers are left out where they make the larger plant larger than this.
_QUICK_SIZE = 120
#: Messages get at least this relative noise, or the search would hide news in their last digits.
_LEAST_ROUNDING = 1e-4
_STEPS_A_ROUND, _MAX_ROUNDS, _MAX_DISCOUNTS = 30, 20, 40
_SETTLED = 3e-4
_DAMPING, _LEAST_PRICE = 0.03, 1e-6
_MAX_WORK = 4e11  # operations for a search: some seconds


class MessageLaw(NamedTuple):
    """[u; m⁺] = -gains [y; m]. Each message has a mean square of about 1."""

    gains: Floats
    units: Floats  # (outputs,): readings are sent as multiples of these, which suits short numbers


class Found(NamedTuple):
    law: MessageLaw
    cost: float  # inf if no law was found that stabilises
    finished: bool


def checked_messages(messages: object) -> int | None:
    return None if messages is None else whole_number("messages", messages, high=MAX_SIZE)


def packet_format(links: Links, outputs: Blocks, messages: int, float_bits: int) -> ShortFloat:
    """Return the longest numbers in which the packets fit, or raise a BadValue."""
    what = f"the readings and messages={messages}"
    return Allowance(links, float_bits).take(outputs.sizes + messages, what)


def fitting_messages(links: Links, outputs: Blocks, inputs: Blocks, given: int | None) -> int:
    """Check the numbers in a message. Without any given, return the most that fit."""

    def size(messages: int) -> int:
        sent = outputs.sizes + messages
        held = sent[links.graph.sender[mean_waits(links) > 0]].sum()
        return int(sent.sum() * (1 + links.delays.max(initial=0)) + held)

    messages = given
    if messages is None:
        messages = _MOST_BY_DEFAULT
        if links.bits is not None:
            room = (min(links.bits // bits - outputs.widest, most) for bits, most in _BY_DEFAULT)
            messages = max(0, *room)
        while messages > 0 and size(messages) > (_QUICK_SIZE if messages > _USEFUL else MAX_SIZE):
            messages -= 1
    packet_format(links, outputs, messages, EXACT_BITS)
    if max(size(messages), inputs.total) > MAX_SIZE:
        raise BadValue.of(
            "messages",
            f"are limited to networks with {MAX_SIZE} inputs, and as many numbers in all packets "
            f"that are in flight or may be lost. With {messages} in a message, this one has "
            f"{inputs.total:,} and {size(messages):,}",
        )
    return messages


def message_loop(
    plant: NoisyPlant, links: Links, outputs: Blocks, inputs: Blocks, messages: int
) -> MessageLoop:
    hearing = Hearing(links, outputs, inputs, messages, mean_waits(links))
    error = packet_format(links, outputs, messages, EXACT_BITS).error_variance
    is_message = np.arange(hearing.entries) >= outputs.total
    return MessageLoop(plant, hearing, np.maximum(error, _LEAST_ROUNDING * is_message))


def best_messages(loop: MessageLoop, starts: int, earlier: MessageLaw | None = None) -> Found:
    """Return the best law from so many random starts, and from an earlier law."""
    first = [] if earlier is None else [earlier.gains]
    gains, cost, finished = best_gains(loop, [*first, *_random_starts(loop, starts)])
    found = loop.solved(gains, loop.no_upsets()) if cost < np.inf else None
    units = np.ones(loop.hearing.outputs)
    if found is not None:
        units = np.sqrt(found.held.diagonal()[: len(units)])
    return Found(MessageLaw(gains, np.where(units > 0, units, 1.0)), cost, finished)


@np.errstate(all="ignore")
def best_gains(loop: MessageLoop, starts: Iterable[Floats]) -> tuple[Floats, float, bool]:
    """Return the best of the minima near `starts`, its cost, and whether the work sufficed."""
    descents = [_Descent(loop, start * loop.hearing.free) for start in starts]
    rounds = int(_MAX_WORK / (_STEPS_A_ROUND * 120 * len(loop.Q) ** 3))
    # A few rounds show which starts are promising, and only those go on.
    for most in (3, 4, _MAX_ROUNDS):
        for descent in descents[: max(rounds // (2 * most), 1)]:
            rounds -= descent.run(min(most, max(rounds, 2)))
        descents.sort(key=lambda descent: descent.cost)
        descents = descents[: max(len(descents) // 2, 1)]
    best = descents[0]
    return best.gains, best.cost, best.is_settled or rounds > 0


def _random_starts(loop: MessageLoop, count: int) -> Iterator[Floats]:
    """Inputs start at zero. Messages start as a fading mix of all that their agent hears."""
    hearing, rng = loop.hearing, np.random.default_rng(0)
    silent = np.zeros(hearing.free.shape)
    early = loop.solved(silent, loop.no_upsets(), 0.9 / max(loop.radius(silent), 0.9))
    sizes = np.ones(hearing.entries)
    if early is not None:
        sizes[: hearing.outputs] = np.sqrt(early.held.diagonal()[: hearing.outputs])
    weights = hearing.free / np.where(sizes > 0, sizes, np.inf)
    weights *= 0.6 / np.sqrt(np.maximum(hearing.free.sum(axis=1, keepdims=True), 1))
    weights[: hearing.inputs] = 0
    for _ in range(count if hearing.messages else min(count, 1)):
        yield weights * rng.normal(size=weights.shape)


class _Descent:
    """Rounds of L-BFGS. Between them, the links' noise and the coordinates are brought up to date.

    Attributes:
        cost: Of `gains`, and inf until they stabilise.
    """

    def __init__(self, loop: MessageLoop, gains: Floats) -> None:
        self._loop, self.gains = loop, gains
        self.cost, self.is_settled = np.inf, False
        self._trial, self._discounts = gains, 0

    def run(self, rounds: int) -> int:
        """Run so many rounds without a discount at the most. Return how many it took in all."""
        done = 0
        while rounds and not self.is_settled:
            done, radius = done + 1, self._loop.radius(self._trial)
            shrink = 1.0 if radius < 1 - 1e-6 else (1 - 0.03 * 0.85**self._discounts) / radius
            self._discounts, rounds = self._discounts + (shrink < 1), rounds - (shrink == 1)
            if not self._descend(shrink) or self._discounts > _MAX_DISCOUNTS:
                self.is_settled = True
            elif shrink == 1 and (cost := self._loop.cost(self._trial)) < np.inf:
                self.is_settled = abs(cost - self.cost) <= _SETTLED * cost
                if cost < self.cost:
                    self.gains, self.cost = self._trial, cost
        return done

    def _descend(self, shrink: float) -> bool:
        from scipy.optimize import minimize

        loop, hearing = self._loop, self._loop.hearing
        if (near := self._surroundings(shrink)) is None:
            return False
        found, upsets = near
        steps, start = self._coordinates(found, shrink), self._trial
        rows, places = np.nonzero(hearing.free)[0], hearing.places[hearing.free]

        def moved(entries: Floats) -> Floats:
            gains = start.copy()
            gains[hearing.free] += steps @ entries
            return gains

        def objective(entries: Floats) -> tuple[float, Floats]:
            if (there := loop.solved(moved(entries), upsets, shrink)) is None:
                return 1.0, 0 * entries
            slope = steps.T @ loop.slope(there, shrink)[rows, places]
            return float(np.log(there.cost / found.cost)), slope / there.cost

        options = {"maxiter": _STEPS_A_ROUND, "ftol": 1e-9, "gtol": 1e-9, "maxcor": 30}
        ended = minimize(
            objective, np.zeros(len(rows)), jac=True, method="L-BFGS-B", options=options
        )
        self._trial = moved(ended.x)
        return True

    def _surroundings(self, shrink: float) -> tuple[Solved, Upsets] | None:
        """Scale the messages to a mean square of 1, and find the links' noise near the law."""
        loop, hearing = self._loop, self._loop.hearing
        if (found := loop.solved(self._trial, loop.no_upsets(), shrink)) is None or not found.cost:
            return None
        sizes = np.sqrt(found.spread[loop.said, loop.said])
        sizes, gains = np.where(sizes > 0, sizes, 1), self._trial.copy()
        gains[hearing.inputs :] /= sizes[:, None]
        gains[:, hearing.outputs :] *= sizes
        self._trial, upsets = gains, loop.no_upsets()
        for _ in range(4):
            if (found := loop.solved(gains, upsets, shrink)) is None:
                return None
            upsets = loop.upsets(found)
            # A message that nobody uses must not drift off.
            upsets.price[loop.said, loop.said] += _LEAST_PRICE * found.cost
        found = loop.solved(gains, upsets, shrink)
        return None if found is None else (found, upsets)

    def _coordinates(self, found: Solved, shrink: float) -> Sparse:
        """Return the map to the free entries from coordinates that all matter about as much.

        For each agent, it whitens what that agent hears, and the curvature of what it does.
        """
        loop, hearing = self._loop, self._loop.hearing
        curvature = (loop.R + shrink**2 * loop.push.T @ found.to_go @ loop.push) / found.cost
        said = np.arange(hearing.inputs, len(curvature))
        curvature[said, said] += _DAMPING / max(len(said), 1)
        number = np.cumsum(hearing.free).reshape(hearing.free.shape) - 1
        blocks, order = [], []
        for agent in np.unique(hearing.actor):
            rows = np.flatnonzero(hearing.actor == agent)
            heard = np.flatnonzero(hearing.free[rows[0]])
            places = hearing.places[rows[0], heard]
            acts, hears = curvature[np.ix_(rows, rows)], found.held[np.ix_(places, places)]
            blocks.append(np.kron(_whitening(acts), _whitening(hears)))
            order.append(number[np.ix_(rows, heard)].ravel())
        # L-BFGS begins with a step of length 1, which should be a modest one.
        return 0.3 * sparse.block_diag(blocks, "csr")[np.argsort(np.concatenate(order))]


def _whitening(matrix: Floats) -> Floats:
    """Return T with T' M T ≈ I, which does not magnify what M all but lacks."""
    sizes = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    return vectors / np.sqrt(np.maximum(values, 0) + 1e-4) / sizes[:, None]
