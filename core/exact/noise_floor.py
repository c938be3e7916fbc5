"""A floor from who can know of which noise when. It takes an independent noise for each state.

Suppose that each agent is told of each noise at the first step at which that noise could affect
it. No real agent knows more. Noises are independent, so the problem splits into one per noise, in
which only the inputs of those who have been told may act: a Riccati recursion with only those
columns of B (Lamperski and Lessard, 2015). Under loss, agents are also told beforehand which
packets will arrive. Each shortcut below tells them still more, so the result stays a bound.
"""

import math
from typing import NamedTuple

import numpy as np

from lqrnet.exact.bound import Floor
from lqrnet.exact.horizons import Problem, endless_value, values_by_horizon
from lqrnet.exact.influence import Onsets, Spread
from lqrnet.exact.lqg import Episode
from lqrnet.exact.optimum import dense_matrices
from lqrnet.links import Links
from lqrnet.network import Network
from lqrnet.support.arrays import Floats, Ints

_SETTLED = 1e-5
#: Above this many states, long horizons are rounded down to powers of `_HORIZON_STEP`.
_MAX_UNROUNDED, _HORIZON_STEP = 32, 1.25
_MAX_CAP = 4096
_MAX_WORK = 3e10  # in units of a step on one state, cubed: some seconds
_LOSS_PATTERNS = 2500
_FLOATS_AT_ONCE = 2**18


class _Noises(NamedTuple):
    """Noises to follow. Each stands for `variances`, which add up over all that it represents."""

    source: Ints
    time: Ints
    horizon: Ints
    variances: Floats  # (noises, states)

    def pick(self, some: Ints) -> "_Noises":
        return _Noises(self.source[some], self.time[some], self.horizon[some], self.variances[some])


def noise_floor(
    network: Network, links: Links, hops: float, noise: Floats, episode: Episode | None
) -> Floor:
    """Return the floor of an episode, or per step if that is None.

    Args:
        noise: (states,): the variance that a step adds to each state, whatever the network's G.
    """
    if episode is None:
        shares = np.tile(noise / links.period, (links.period, 1))
        return _Bound(network, links, hops, None).total(np.arange(links.period), shares)
    steps, mean, start = episode
    bound = _Bound(network, links, hops, steps)
    # Noises that come so early that the end cannot matter differ only in the schedule's phase.
    early = max(steps - bound.memory - _MAX_CAP, 0) // links.period
    times = np.r_[np.arange(1 + min(early, 1) * links.period), 1 + early * links.period : steps]
    variances = np.tile(noise, (len(times), 1))
    variances[0] = start
    variances[1 : 1 + min(early, 1) * links.period] *= early
    floor = bound.total(times, variances)
    # All agents know the mean from the outset.
    known = mean @ values_by_horizon(bound.problem, steps)[-1] @ mean if mean.any() else 0.0
    return floor._replace(cost=floor.cost + float(known))


class _Bound:
    """The floor of one plant, links and episode length, which is None for the long run."""

    def __init__(self, network: Network, links: Links, hops: float, steps: int | None) -> None:
        self.problem = Problem(*dense_matrices(network, "the floor"))
        self._owner, self._links, self._steps = network.states.owner, links, steps
        self._agents = network.n_agents
        self._spread = None if hops == math.inf else Spread(network, links, int(hops))
        self._random = self._spread is not None and links.is_random
        everything = (np.ones((self._agents, size), bool) for size in self.problem.B.shape)
        reached = np.hstack(list(self._spread.ever() if self._spread else everything))
        reaches, self._reach = np.unique(reached, axis=0, return_inverse=True)

        # Once all who will ever know do, a noise costs what their own optimum leaves of it.
        self._tails: list[tuple[Ints, Floats]] = []
        self._endless = np.zeros(network.n_states, bool)
        for reach, row in enumerate(reaches):
            states, inputs = np.split(row, [network.n_states])
            part = self.problem.part(states, inputs)
            if steps is None:
                value, growing = endless_value(part)
                self._endless[states] |= growing & (self._reach[self._owner[states]] == reach)
                values = value[None]
            else:
                values = values_by_horizon(part, steps)
            # A last row and column of zeros serve the states that the noise never reaches.
            place = np.where(states, np.cumsum(states) - 1, -1)
            self._tails.append((place, np.pad(values, ((0, 0), (0, 1), (0, 1)))))
        #: For each agent's noise, how many inputs never hear of it.
        self._deaf = (~reached[:, network.n_states :]).sum(axis=1)
        self.memory = max(len(values) for _, values in self._tails)
        self._rounds_horizons = bool(self._spread) and network.n_states > _MAX_UNROUNDED
        self._work = 0.0

    def total(self, times: Ints, variances: Floats) -> Floor:
        """Add up the noises of these steps, telling all agents of each after ever more steps."""
        if not variances.any():
            return Floor(0.0)
        if variances[:, self._endless].any():
            return Floor(math.inf)
        earlier, cap = -math.inf, (16 if self._random else 4) if self._spread else 0
        while True:
            cost, complete = self._capped(times, variances, cap)
            if not math.isfinite(cost):
                return Floor(math.inf)
            if complete or cost - earlier <= (1e-3 if self._random else _SETTLED) * cost:
                # Rounding costs little unless the optimum itself is slow to settle.
                return Floor(max(cost, earlier), self._rounds_horizons and self.memory > 32)
            if 8 * self._work > _MAX_WORK or cap >= _MAX_CAP:
                return Floor(cost, loose=True)
            earlier, cap = cost, 2 * cap

    def _capped(self, times: Ints, variances: Floats, cap: int) -> tuple[float, bool]:
        """Return the floor if all are told after `cap` steps, and whether they all know by then."""
        noises = self._merged(times, variances, cap)
        repeats = np.ones(len(noises.source), int)
        if self._random:
            share = (noises.variances / np.maximum(variances.sum(axis=0), 1e-300)).sum(axis=1)
            repeats = 2 + (_LOSS_PATTERNS * share / share.sum()).astype(int)
        group = np.repeat(np.arange(len(repeats)), repeats)
        noises = noises.pick(group)

        if self._spread:
            rng = np.random.default_rng(0)
            onsets = self._spread.onsets(noises.source, noises.time, cap, rng)
        else:
            onsets = Onsets(*(np.zeros((len(group), size), int) for size in self.problem.B.shape))
        late = (onsets.inputs == cap).sum(axis=1) > self._deaf[noises.source]
        last = np.where(late, cap, np.where(onsets.inputs < cap, onsets.inputs, 0).max(axis=1))
        complete = not (cap and late[noises.horizon > cap].any())

        costs, depths = np.zeros(len(group)), np.minimum(last, noises.horizon)
        keys = depths * len(self._tails) + self._reach[noises.source]
        for key in np.unique(keys):
            alike, depth = np.flatnonzero(keys == key), key // len(self._tails)
            size = (onsets.states[alike] <= depth).sum(axis=1).max()
            for some in np.array_split(alike, math.ceil(len(alike) * size**2 / _FLOATS_AT_ONCE)):
                theirs = Onsets(onsets.states[some], onsets.inputs[some])
                costs[some] = self._costs(noises.pick(some), theirs, depth)

        means = np.bincount(group, costs) / repeats
        if not self._random:
            return float(means.sum()), complete
        # Two standard errors less, so that the luck of the draw does not lift it above the truth.
        variance = np.bincount(group, (costs - means[group]) ** 2) / (repeats - 1) / repeats
        error = math.sqrt(variance.sum())
        return float(means.sum()) - 2 * error, complete

    def _merged(self, times: Ints, variances: Floats, cap: int) -> _Noises:
        """Return a noise per agent, horizon and phase, without those that have no variance."""
        horizons = np.full(len(times), self.memory + cap)
        if self._steps is not None:
            horizons = np.minimum(horizons, self._steps - times)
        if self._rounds_horizons:
            rounded = _HORIZON_STEP ** (np.log(horizons) // np.log(_HORIZON_STEP))
            horizons = np.where(horizons < horizons.max(), np.ceil(rounded).astype(int), horizons)
        labels = np.column_stack([times % self._links.period, horizons])
        labels, label = np.unique(labels, axis=0, return_inverse=True)
        summed = np.zeros((len(labels), variances.shape[1]))
        np.add.at(summed, label, variances)
        own = summed[:, None] * (self._owner == np.arange(self._agents)[:, None])
        which, source = np.nonzero(own.any(axis=2))
        return _Noises(source, labels[which, 0], labels[which, 1], own[which, source])

    def _costs(self, noises: _Noises, onsets: Onsets, depth: int) -> Floats:
        """Step the recursion back from `depth` steps after each noise, when all who will know do.

        States and inputs are sorted by onset, so that a step needs only the leading ones.
        """
        x, u = (np.argsort(onset, axis=1, kind="stable") for onset in onsets)
        moved, acting = (np.sort(onset, axis=1) for onset in onsets)
        n = [(moved <= step).sum(axis=1).max() for step in range(depth + 1)]
        x, u = x[:, : n[-1]], u[:, : (acting < depth).sum(axis=1).max()]
        A, B, Q, R = (
            matrix[rows[:, :, None], columns[:, None]]
            for matrix, rows, columns in zip(self.problem, (x, x, x, u), (x, u, x, u), strict=True)
        )
        place, values = self._tails[self._reach[noises.source[0]]]
        to_go = np.minimum(noises.horizon - depth, len(values) - 1)
        P = values[to_go[:, None, None], place[x][:, :, None], place[x][:, None]]
        for step in reversed(range(depth)):
            now, then, m = n[step], n[step + 1], (acting <= step).sum(axis=1).max()
            may = acting[:, None, :m] <= step
            price = np.where(may & may.mT, R[:, :m, :m], np.eye(m))
            allowed = Problem(A[:, :then, :now], B[:, :then, :m] * may, Q[:, :now, :now], price)
            P = allowed.step_back(P)
            self._work += len(P) * max(then, 20) ** 3
        variances = np.take_along_axis(noises.variances, x[:, : n[0]], axis=1)
        return (np.diagonal(P, axis1=1, axis2=2) * variances).sum(axis=1)
