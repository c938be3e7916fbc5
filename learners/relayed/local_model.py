"""Model-based learning at a cost per agent that does not depend on the network's size."""

from typing import Unpack

import numpy as np

from lqrnet.envs.views.relay import Samples
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.fits.errors import NOT_EXCITED, FitError
from lqrnet.learners.fits.moments import Moments, blocks, column_sizes, regress
from lqrnet.learners.fits.patch_plants import patch_gains, patch_plants
from lqrnet.learners.protocol import Task
from lqrnet.learners.relayed.learner import RelayLearner, RelayOptions
from lqrnet.learners.relayed.patch_fitter import PatchFitter
from lqrnet.learners.relayed.patch_limits import checked_reach, require_memory
from lqrnet.learners.relayed.predictive import Parts, PredictivePolicy
from lqrnet.links.patches import Entries
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.compiled import kernel

_MOST_DRIFT = 0.2


class PatchModelFitter(PatchFitter):
    def __init__(self, task: Task, view: ViewSpec) -> None:
        super().__init__(task, view)
        self.unknowns = task.states.widest * self.n + task.inputs.widest * self.m
        states, inputs = self.patches.states, self.patches.inputs
        own_inputs = task.inputs.pad(inputs.own(task.inputs)[1] + 1.0).astype(int) - 1
        self._factors = np.concatenate(
            [_factors(self.own_states, states, 0), _factors(own_inputs, inputs, states.width)],
            axis=1,
        )
        self._costs = Moments(task.runs, task.agents, self.unknowns + 1)
        self._table = np.zeros((0, self._costs.size))
        self.notice_floats = (
            task.states.sizes * (2 * states.counts + inputs.counts)
            + task.inputs.sizes * inputs.counts
        )
        #: Per run and number of samples: each input's row of the gain.
        self._fitted: list[dict[int, Floats]] = [{} for _ in range(task.runs)]
        self._unexplained, self._discounted = np.zeros((2, task.runs, task.agents), bool)

    def add(self, samples: Samples) -> None:
        super().add(samples)
        if len(samples.rows) > len(self._table):
            self._table = np.zeros((len(samples.rows), self._costs.size))
        table = self._table[: len(samples.rows)]
        _cost_table(samples.agent, samples.rows, samples.own_cost, self._factors, table)
        self._costs.add(samples.run, samples.agent, table)

    def prepare(self, run: int, *, last: bool) -> None:
        self.board.post(run, self._own_rows(run), self.notice_floats)

    def fit(self, run: int) -> tuple[Parts, FitError | None]:
        states, inputs, notices = self.patches.states, self.patches.inputs, self.board.read(run)
        n, m, agents = states.width, inputs.width, self.task.agents
        gains, models = np.full((agents, m, n), np.nan), np.zeros((agents, n, n + m))
        is_unexcited = np.zeros(agents, bool)
        for block in blocks(agents, self.moments.steps.size**2):
            sums = self.moments.steps.sums(run, block)
            is_still = np.diagonal(sums, axis1=1, axis2=2)[:, :n] == 0
            is_unexcited[block] = (is_still & (states.number[block] >= 0)).any(axis=1)
            A, B, Q, R = patch_plants(notices[block], self.patches, block, self.task.states.widest)
            models[block] = np.concatenate([A, B], axis=-1)
            self.keep_weights(run, block, Q, R)
            x, u = np.split(column_sizes(sums)[:, : n + m, None], [n], axis=1)
            gain, self._discounted[run, block] = patch_gains(
                A * x.mT / x, B * u.mT / x, Q * x * x.mT, R * u * u.mT
            )
            gains[block] = gain * u / x.mT
        gains[is_unexcited] = np.nan
        self._fitted[run][self.held(run).min()] = gains[inputs.own(self.task.inputs)]
        return (gains, models), FitError(NOT_EXCITED) if is_unexcited.any() else None

    def why_no_gain(self, run: int) -> str:
        if np.isnan(self.board.read(run)[..., 0][self.patches.members >= 0]).any():
            return "Some fits never arrived: raise steps, or use better links"
        return "Check that the network is stabilisable, and raise radius"

    def doubt(self, run: int, policy: PredictivePolicy) -> str | None:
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
        sizes, n = self.moments.steps.sizes(run)[agents], self.n
        scale = sizes[:, :n] / sizes[np.arange(len(agents)), n + places, None]
        size = np.linalg.norm(new * scale)
        return float(np.linalg.norm(np.nan_to_num(new - old) * scale) / size) if size else 0.0

    def _own_rows(self, run: int) -> Floats:
        """Return each agent's notice: its rows of [A B], Q and R on its patch; NaN if too soon."""
        notices = []
        for block in blocks(self.task.agents, self.moments.steps.size**2):
            sums = self._costs.sums(run, block)
            weights = regress(sums, self.unknowns)[:, 0]
            explained = np.vecdot(weights, sums[:, -1, :-1])
            self._unexplained[run, block] = explained < (1 - 1e-6) * sums[:, -1, -1]
            notices.append(np.hstack([self.own_dynamics(run, block), weights]))
        too_soon = self._costs.counts[run, :, None] < self.unknowns
        return np.where(too_soon, np.nan, np.vstack(notices))


class LocalModel(RelayLearner):
    """Each agent fits its own rows of A, B, Q and R, and solves its patch's Riccati equation.

    A patch is the agents within `radius` links. An agent regresses its own next state and its own
    cost on its patch's states and inputs, which is unbiased once the patch holds all that drives
    them. It passes those rows on to its patch, puts the patch's plant together from the rows that
    it receives, and keeps its own rows of that plant's optimal gain.

    Args:
        radius: Of a patch, in links. News from its edge is fresh if `hops` is as large.
    """

    name = "local-model"
    fitter_class = PatchModelFitter
    advice = "Raise radius and hops together, or use team-model on a small network"
    default_steps = 5_000

    def __init__(self, *, radius: int = 2, **options: Unpack[RelayOptions]) -> None:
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
