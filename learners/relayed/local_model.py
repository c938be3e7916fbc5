"""Model-based learning at a cost per agent that does not depend on the network's size."""

from typing import Any

import numpy as np

from lqrnet.envs.views.patches import Entries, positions
from lqrnet.envs.views.relay import Samples
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.fits.moments import Moments, blocks, column_sizes, regress
from lqrnet.learners.fits.stacked_riccati import riccati_gains
from lqrnet.learners.protocol import Task, Transition, Update
from lqrnet.learners.relayed.off_policy import NOT_EXCITED, FitError, OffPolicyLearner
from lqrnet.learners.relayed.patch_limits import checked_reach, require_memory
from lqrnet.links.timing import Timing
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.compiled import kernel

#: Tried in turn on a patch that cannot be stabilised, as when its edge is steered from outside.
_DISCOUNTS = (1.0, 0.99, 0.95, 0.9, 0.8, 0.65, 0.5)
#: Feedback that moves one state by more typical sizes than this, for one of another, steers through
#: a coupling so faint that it is probably an error of the fit.
_MOST_FEEDBACK = 100.0
_LEAST_WEIGHT = 1e-9
_MOST_DRIFT = 0.2


class LocalModel(OffPolicyLearner):
    """Each agent fits its own rows of A, B, Q and R, and solves its patch's Riccati equation.

    A patch is the agents within `radius` links. An agent regresses its own next state and its own
    cost on its patch's states and inputs, which is unbiased once the patch holds all that drives
    them. It passes those rows on to its patch, puts the patch's plant together from the rows that
    it receives, and keeps its own rows of that plant's optimal gain.

    Args:
        radius: Of a patch, in links. News from its edge is fresh if `hops` is as large.
    """

    name = "local-model"
    advice = "Raise radius and hops together, or use team-model on a small network"
    default_steps = 5_000

    def __init__(self, *, radius: int = 2, **options: Any) -> None:
        super().__init__(**options)
        if radius is None:
            raise ValueError("radius must be a whole number; team-model takes the whole network")
        self.view = ViewSpec("relay", self.view.rounds, radius)

    def check(self, task: Task) -> None:
        super().check(task)
        reach = checked_reach(self.name, task, "radius", self.view.radius or 0)
        if task.team_reward:
            raise ValueError(f"{self.name} needs reward='local': each agent fits its own cost")
        n, m = (int((reach @ part.sizes).max()) for part in (task.states, task.inputs))
        products = task.states.widest * n + task.inputs.widest * m
        notices = int(np.diff(reach.indptr).max()) * (task.states.widest * (n + m) + products)
        each = (2 * n + m) ** 2 + products**2 // 2 + 2 * notices
        require_memory(self.name, "radius", task.agents * each)

    def lead_time(self, task: Task) -> int:
        return Timing.of(task.links, self.view.rounds, self.view.radius).patience

    def unknowns(self) -> int:
        n, m = self.patches.states.width, self.patches.inputs.width
        return self.task.states.widest * n + self.task.inputs.widest * m

    def start(self, task: Task) -> list[Update]:
        updates = super().start(task)
        states, inputs = self.patches.states, self.patches.inputs
        #: Where each agent's own entries are in its patch, padded with -1.
        self._own_states = task.states.pad(states.own(task.states)[1] + 1.0).astype(int) - 1
        own_inputs = task.inputs.pad(inputs.own(task.inputs)[1] + 1.0).astype(int) - 1
        self._factors = np.concatenate(
            [_factors(self._own_states, states, 0), _factors(own_inputs, inputs, states.width)],
            axis=1,
        )
        self._costs = Moments(task.runs, task.agents, self.unknowns() + 1)
        self._table = np.zeros((0, self._costs.size))
        self._notice_floats = (
            task.states.sizes * (2 * states.counts + inputs.counts)
            + task.inputs.sizes * inputs.counts
        )
        self._posting_steps = {max(step - self.lead_time(task), 1) for step in self.fit_steps}
        #: Per run and number of samples: each input's row of the gain.
        self._fitted: list[dict[int, Floats]] = [{} for _ in range(task.runs)]
        self._unexplained, self._discounted = np.zeros((2, task.runs, task.agents), bool)
        return updates

    def store(self, samples: Samples) -> None:
        self._board = samples.board
        if len(samples.rows) > len(self._table):
            self._table = np.zeros((len(samples.rows), self._costs.size))
        table = self._table[: len(samples.rows)]
        _cost_table(samples.agent, samples.rows, samples.own_cost, self._factors, table)
        self._costs.add(samples.run, samples.agent, table)

    def observe(self, transition: Transition) -> list[Update]:
        updates = super().observe(transition)
        if transition.step in self._posting_steps:
            for run in self.policies:
                self._board.post(run, self._own_rows(run), self._notice_floats)
        return updates

    def fit(self, run: int) -> tuple[Floats, Floats]:
        states, inputs, notices = self.patches.states, self.patches.inputs, self._board.read(run)
        n, m, agents = states.width, inputs.width, self.task.agents
        gains, models = np.full((agents, m, n), np.nan), np.zeros((agents, n, n + m))
        for block in blocks(agents, self.probing.moments.size**2):
            sums = self.probing.moments.sums(run, block)
            if (np.diagonal(sums, axis1=1, axis2=2)[:, :n] == 0)[states.number[block] >= 0].any():
                raise FitError(NOT_EXCITED)
            A, B, Q, R = self._patch_plants(notices[block], block)
            models[block] = np.concatenate([A, B], axis=-1)
            x, u = np.split(column_sizes(sums)[:, : n + m, None], [n], axis=1)
            gain, self._discounted[run, block] = _solve(
                A * x.mT / x, B * u.mT / x, Q * x * x.mT, R * u * u.mT
            )
            gains[block] = gain * u / x.mT
        self._fitted[run][self.probing.moments.counts[run].min()] = gains[
            inputs.own(self.task.inputs)
        ]
        return gains, models

    def why_no_gain(self, run: int) -> str:
        if np.isnan(self._board.read(run)[..., 0][self.patches.members >= 0]).any():
            return "Some fits never arrived: raise steps, or use better links"
        return "Check that the network is stabilisable, and raise radius"

    def doubt(self, run: int) -> str | None:
        if count := self._discounted[run, self.task.inputs.sizes > 0].sum():
            return (
                f"at {count:,} agents no gain stabilises the fitted patch, so they discount its "
                f"cost. Check that the network is stabilisable, and raise radius"
            )
        if count := self._unexplained[run].sum():
            return f"the costs of {count:,} agents depend on what their patches lack. Raise radius"
        if (drift := self._drift(run)) > _MOST_DRIFT:
            return (
                f"the gain is in doubt: the later samples changed it by {drift:.0%}. Raise steps, "
                f"or radius if agents are driven from beyond their patches"
            )
        return None

    def _drift(self, run: int) -> float:
        """Return the relative change of the actions since a fit on about half of the samples."""
        fitted, (agents, places) = self._fitted[run], self.patches.inputs.own(self.task.inputs)
        new = fitted[max(fitted)]
        old = fitted[min(fitted, key=lambda samples: abs(2 * samples - max(fitted)))]
        sizes, n = self.probing.moments.sizes(run)[agents], self.patches.states.width
        scale = sizes[:, :n] / sizes[np.arange(len(agents)), n + places, None]
        size = np.linalg.norm(new * scale)
        return float(np.linalg.norm(np.nan_to_num(new - old) * scale) / size) if size else 0.0

    def _own_rows(self, run: int) -> Floats:
        """Return each agent's notice: its rows of [A B], Q and R on its patch; NaN if too soon."""
        size = self.patches.states.width + self.patches.inputs.width
        notices = []
        for block in blocks(self.task.agents, self.probing.moments.size**2):
            models = regress(self.probing.moments.sums(run, block), size)
            dynamics = np.take_along_axis(models, self._own_states[block, :, None], axis=1)
            sums = self._costs.sums(run, block)
            weights = regress(sums, self.unknowns())[:, 0]
            explained = np.vecdot(weights, sums[:, -1, :-1])
            self._unexplained[run, block] = explained < (1 - 1e-6) * sums[:, -1, -1]
            notices.append(np.hstack([dynamics.reshape(len(models), -1), weights]))
        too_soon = self._costs.counts[run, :, None] < self.unknowns()
        return np.where(too_soon, np.nan, np.vstack(notices))

    def _patch_plants(self, notices: Floats, block: slice) -> tuple[Floats, Floats, Floats, Floats]:
        """Put A, B, Q and R together from the members' rows, less what lies outside the patch."""
        states, inputs = self.patches.states, self.patches.inputs
        n, m, own_n = states.width, inputs.width, self.task.states.widest
        dynamics, state_weights, input_weights = (
            part.reshape(*notices.shape[:2], -1, width)
            for part, width in zip(
                np.split(notices, [own_n * (n + m), own_n * (2 * n + m)], axis=-1),
                (n + m, n, m),
                strict=True,
            )
        )

        def matrix(sent: Floats, rows: Entries, columns: Entries) -> Floats:
            each, member = np.arange(len(sent))[:, None], rows.member[block]
            senders = columns.number[self.patches.members[block][each, member]]
            at = positions(
                senders.reshape(-1, columns.width),
                np.arange(member.size).reshape(*member.shape, 1),
                columns.number[block, None],
            )
            entries = np.take_along_axis(sent[each, member, rows.place[block]], at, axis=-1)
            return np.where((at >= 0) & (rows.number[block, :, None] >= 0), entries, 0)

        return (
            matrix(dynamics[..., :n], states, states),
            matrix(dynamics[..., n:], states, inputs),
            matrix(state_weights, states, states),
            matrix(input_weights, inputs, inputs),
        )


def _solve(A: Floats, B: Floats, Q: Floats, R: Floats) -> tuple[Floats, Floats]:
    """Return the gains, NaN where rows are missing, and whether each needed a discount."""
    gains, discounted = np.full(B.mT.shape, np.nan), np.zeros(len(A), bool)
    left = np.flatnonzero(np.isfinite(A).all(axis=(1, 2)))
    Q[left], R[left] = _positive(Q[left]), _positive(R[left])
    for discount in _DISCOUNTS:
        discounted[left], root = discount < 1, np.sqrt(discount)
        gains[left] = riccati_gains(root * A[left], root * B[left], Q[left], R[left])
        left = left[~(np.abs(B[left] @ gains[left]).max(axis=(1, 2)) < _MOST_FEEDBACK)]
        gains[left] = np.nan
        if not len(left):
            break
    return gains, discounted


def _positive(weights: Floats) -> Floats:
    """Make cost matrices symmetric and positive definite, which padding and noise can undo."""
    scale = column_sizes(np.abs(weights))[..., None]
    values, vectors = np.linalg.eigh((weights + weights.mT) / 2 / scale / scale.mT)
    vectors *= scale
    return (vectors * np.maximum(values, _LEAST_WEIGHT)[:, None]) @ vectors.mT


def _factors(own: Ints, patch: Entries, offset: int) -> Ints:
    """Return (agents, own entries × patch entries, 2): the columns whose products make up a cost.

    Padding is -1, and so is the second of two products of the same own entries.
    """
    a, b = np.broadcast_arrays(own[:, :, None], np.arange(patch.width))
    repeated = (a == b).any(axis=1, keepdims=True) & (b < a)
    real = (a >= 0) & (patch.number[:, None] >= 0) & ~repeated
    pairs = np.where(real[..., None], np.stack([a, b], axis=-1) + offset, -1)
    return pairs.reshape(len(own), -1, 2).astype(np.int8)


@kernel
def _cost_table(agents: Ints, rows: Floats, costs: Floats, factors: Ints, table: Floats) -> None:
    """Fill rows [z_a z_b for the agent's pairs (a, b), g], since g_i = Σ_(a own) z_a (W z)_a."""
    for sample in range(len(rows)):
        for k in range(factors.shape[1]):
            a, b = factors[agents[sample], k, 0], factors[agents[sample], k, 1]
            table[sample, k] = rows[sample, a] * rows[sample, b] if a >= 0 else 0.0
        table[sample, -1] = costs[sample]
