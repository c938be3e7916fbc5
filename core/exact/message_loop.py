"""The loop of a plant and of agents who each keep and send a few numbers, their message.

An agent's packet is its readings and its message. With q = [y; m] for all packets, the law is

    [u; m⁺] = -L q,

where each row reads its own agent's entries, and its neighbours' as it last heard them. So the
controller is a sparse static gain on a larger plant, whose state also holds the messages and the
packets in flight. With no messages, it is a static gain.

A link with loss or jitter counts as one that repeats its last packet with some chance ρ, for the
same mean age. That is exact for independent losses: the held packet follows h⁺ = ρ h + (1 - ρ) q⁺,
with a noise of covariance ρ (1 - ρ) cov(q⁺ - h). Rounding is likewise a noise in proportion to q.
"""

from typing import NamedTuple

import numpy as np

from lqrnet.blocks import Blocks
from lqrnet.exact.systems import System
from lqrnet.links import Links
from lqrnet.support.arrays import Floats, Ints

_MAX_DOUBLINGS = 24
_MAX_SETTLING = 200


class NoisyPlant(NamedTuple):
    """x⁺ = A x + B u + w and y = C x + v, with covariances W and V, at the cost x'Q x + u'R u."""

    A: Floats
    B: Floats
    C: Floats
    W: Floats
    V: Floats
    Q: Floats
    R: Floats


def owners(split: Blocks, messages: int) -> Ints:
    """Return the agent of each entry of [y; m] for the outputs, or of [u; m⁺] for the inputs."""
    return np.concatenate([split.owner, np.repeat(np.arange(len(split)), messages)])


def mean_waits(links: Links) -> Floats:
    """Return about how much older than its delay each link's newest packet is, on average."""
    share_up = np.maximum(links.schedule.mean(axis=0), 1e-9)
    return (links.mean_lateness() / share_up + (1 / share_up - 1) / 2) * links.delivers


def is_modelled_exactly(links: Links) -> bool:
    """Say whether packets are only ever delayed by a fixed time, and lost independently."""
    is_bursty = links.is_random and links.burst is not None
    return not (is_bursty or links.jitter) and bool((links.schedule == links.schedule[0]).all())


class Hearing:
    """What agents hold, as a vector h = [q(t); q(t - 1); …; the packets that may be repeated].

    Args:
        waits: For each link, as `mean_waits` gives them.

    Attributes:
        free: (rows of L, entries of q): which the row's agent hears.
        size: Of h.
    """

    def __init__(
        self, links: Links, outputs: Blocks, inputs: Blocks, messages: int, waits: Floats
    ) -> None:
        self.outputs, self.inputs, self.messages = outputs.total, inputs.total, messages
        self.actor, source = owners(inputs, messages), owners(outputs, messages)
        graph, self.entries = links.graph, len(source)
        link = graph.find(*np.broadcast_arrays(source, self.actor[:, None]))
        is_heard = np.append(links.delivers, False)[link]
        self.free = is_heard | (source == self.actor[:, None])
        stacked = self.entries * (1 + int(links.delays[links.delivers].max(initial=0)))

        self._held_link, entry = np.nonzero(
            (waits > 0)[:, None] & (graph.sender[:, None] == source)
        )
        self.size = stacked + len(entry)
        #: [link, entry of q]: its place in h. The last row is for an agent's own entries.
        places = np.append(links.delays, 0)[:, None] * self.entries + np.arange(self.entries)
        self._landing, self._held = places[self._held_link, entry], np.arange(stacked, self.size)
        places[self._held_link, entry] = self._held
        #: The place in h of what each entry of L multiplies.
        self.places = np.where(self.free, places[link, np.arange(self.entries)], 0)
        self._repeats = (waits / (1 + waits))[self._held_link]

    def spread(self, law: Floats) -> Floats:
        """Return L as a gain on h."""
        gain, rows = np.zeros((len(law), self.size)), np.nonzero(self.free)[0]
        gain[rows, self.places[self.free]] = law[self.free]
        return gain

    def landing(self) -> Floats:
        """Return the mean map from h before a step's packets land to h after."""
        landing = np.eye(self.size)
        landing[self._held, self._held] = self._repeats
        landing[self._held, self._landing] = 1 - self._repeats
        return landing

    def ageing(self) -> Floats:
        """Return the map from h to the next step's, before y⁺ and m⁺ fill its first entries."""
        ageing = np.eye(self.size, k=-self.entries)
        ageing[self._held] = np.eye(self.size)[self._held]
        return ageing

    def jolts(self, rounding: Floats) -> tuple[Floats, Floats, Floats]:
        """Return E, Γ and J: links add a noise of covariance J (Γ ∘ cov(E h)) J' to h.

        Args:
            rounding: The variance of each entry's error, as a share of its mean square.
        """
        from scipy.linalg import block_diag

        identity, same_packet = np.eye(self.size), self._held_link[:, None] == self._held_link
        return (
            np.vstack([identity[: self.entries], identity[self._landing] - identity[self._held]]),
            block_diag(np.diag(rounding), same_packet * self._repeats * (1 - self._repeats)),
            np.hstack([self.landing()[:, : self.entries], identity[:, self._held]]),
        )

    def system(self, law: Floats) -> System:
        """Return the controller from y to u. On random links, it has the real one's mean."""
        p, m, landing = self.outputs, self.inputs, self.landing()
        acted, onward = -self.spread(law) @ landing, self.ageing() @ landing
        onward[p : self.entries] = acted[m:]
        return System(onward[p:, p:], onward[p:, :p], acted[:m, p:], acted[:m, :p])


class Upsets(NamedTuple):
    """What the links' noise amounts to near some law."""

    noise: Floats  # the covariance that it adds to h
    price: Floats  # a weight on z, for the noise that z causes


class Solved(NamedTuple):
    cost: float
    spread: Floats  # the covariance of z
    to_go: Floats
    held: Floats  # the covariance of h
    onward: Floats  # from h to z⁺
    gain: Floats


class MessageLoop:
    """z⁺ = drift z + (ageing - push L) h + w, where z is x and all of h but y, before landing."""

    def __init__(self, plant: NoisyPlant, hearing: Hearing, rounding: Floats) -> None:
        from scipy.linalg import block_diag

        n, p, rest = len(plant.A), hearing.outputs, hearing.size - hearing.outputs
        said = hearing.entries - p
        self.hearing, landing = hearing, hearing.landing()
        self.drift, self.W, self.Q = (np.pad(M, (0, rest)) for M in (plant.A, plant.W, plant.Q))
        self.push = block_diag(plant.B, np.eye(rest, said))
        self.R = np.pad(plant.R, (0, said))
        self.ageing = np.pad(hearing.ageing()[p:], [(n, 0), (0, 0)])
        #: The messages' places in z.
        self.said = np.arange(n, n + said)
        before, V = block_diag(plant.C, np.eye(rest)), np.pad(plant.V, (0, rest))
        self.seen, self._sensor_noise = landing @ before, landing @ V @ landing.T
        sizes, self._shares, self._jolted = hearing.jolts(rounding)
        self._sizes, self._sensed_sizes = sizes @ before, sizes @ V @ sizes.T

    def no_upsets(self) -> Upsets:
        return Upsets(0 * self._sensor_noise, 0 * self.Q)

    def radius(self, law: Floats) -> float:
        loop = self.drift + (self.ageing - self.push @ self.hearing.spread(law)) @ self.seen
        return float(np.abs(np.linalg.eigvals(loop)).max())

    def solved(self, law: Floats, upsets: Upsets, shrink: float = 1.0) -> Solved | None:
        """Return the long run if each step shrinks the state by a factor, or None if unstable."""
        gain, noise = self.hearing.spread(law), self._sensor_noise + upsets.noise
        onward, effort = shrink * (self.ageing - self.push @ gain), gain.T @ self.R @ gain
        power = shrink * self.drift + onward @ self.seen
        spread = driven = self.W + onward @ noise @ onward.T
        to_go = self.Q + upsets.price + self.seen.T @ effort @ self.seen
        for _ in range(_MAX_DOUBLINGS):  # both Lyapunov sums, with twice the terms each time
            more = power @ spread @ power.T
            spread, to_go = spread + more, to_go + power.T @ to_go @ power
            if (more.diagonal() <= 1e-7 * spread.diagonal()).all():
                held = self.seen @ spread @ self.seen.T + noise
                cost = float(np.vdot(to_go, driven) + np.vdot(effort, noise))
                return Solved(cost, spread, to_go, held, onward, gain) if cost >= 0 else None
            if not np.abs(power := power @ power).max() < 1e30:
                break
        return None

    def slope(self, found: Solved, shrink: float) -> Floats:
        """Return the gradient of the cost in the gain on h."""
        coming = shrink * self.drift @ found.spread @ self.seen.T + found.onward @ found.held
        return 2 * (self.R @ found.gain @ found.held - shrink * self.push.T @ found.to_go @ coming)

    def upsets(self, found: Solved) -> Upsets:
        sizes = self._sizes @ found.spread @ self._sizes.T + self._sensed_sizes
        acted, moved = found.gain @ self._jolted, found.onward @ self._jolted
        harm = acted.T @ self.R @ acted + moved.T @ found.to_go @ moved
        return Upsets(
            self._jolted @ (self._shares * sizes) @ self._jolted.T,
            self._sizes.T @ (self._shares * harm) @ self._sizes,
        )

    def cost(self, law: Floats) -> float:
        """Return the long-run cost with the links' noise, or inf if its variance has no bound."""
        upsets, earlier = self.no_upsets(), 0.0
        for _ in range(_MAX_SETTLING):
            if (found := self.solved(law, upsets)) is None:
                break
            if found.cost - earlier <= 1e-5 * found.cost:
                return found.cost
            upsets, earlier = upsets._replace(noise=self.upsets(found).noise), found.cost
        return np.inf
