"""Q-learning at a cost per agent that does not depend on the network's size."""

from typing import NamedTuple, Unpack

import numpy as np
from threadpoolctl import threadpool_limits

from lqrnet.envs.views.relay import Samples
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.fits.errors import NOT_EXCITED, FitError
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.lstdq import Bellman, optimal_gains, regression_table, regressor_count
from lqrnet.learners.fits.moments import blocks, column_sizes, regress, solve_each
from lqrnet.learners.fits.patch_plants import patch_dynamics, patch_gains
from lqrnet.learners.fits.quadratic import feature_count
from lqrnet.learners.protocol import Task
from lqrnet.learners.relayed.learner import RelayLearner, RelayOptions
from lqrnet.learners.relayed.patch_fitter import PatchFitter
from lqrnet.learners.relayed.patch_limits import checked_reach, require_memory
from lqrnet.learners.relayed.predictive import Parts
from lqrnet.links.patches import Patches
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.compiled import kernel

_BUFFERED_SAMPLES = 256


class _Group(NamedTuple):
    """The agents whose patches have n states and m inputs, with their normal equations."""

    agents: Ints
    n: int
    m: int
    quadratic: Floats  # (runs, agents, regressors, regressors + targets)


class PatchQFitter(PatchFitter):
    def __init__(self, task: Task, view: ViewSpec) -> None:
        super().__init__(task, view)
        entries = self.patches.states.counts + self.patches.inputs.counts
        self.notice_floats = task.states.sizes * entries
        self.unknowns = regressor_count(self.n, self.m)
        self._groups = _groups(self.patches, task.runs)
        width = 2 * self.n + self.m + 1
        self._buffer = np.zeros((task.runs, task.agents, _BUFFERED_SAMPLES, width))
        self._buffered = np.zeros((task.runs, task.agents), np.int64)

    def add(self, samples: Samples) -> None:
        super().add(samples)
        arguments = (samples.run, samples.agent, samples.rows, self._buffer, self._buffered)
        done = 0
        while (done := _append(*arguments, done)) < len(samples.rows):
            with threadpool_limits(1):  # the products are too small to gain from threads
                self._absorb(samples.run[done])

    def _absorb(self, run: int) -> None:
        """Move a run's buffered samples into its normal equations."""
        most_n, most_m = self.n, self.m
        length = self._buffered[run].max()
        for group in self._groups:
            n, m = group.n, group.m
            for block in blocks(len(group.agents), _BUFFERED_SAMPLES * group.quadratic.shape[-1]):
                agents = group.agents[block]
                filled = np.arange(length) < self._buffered[run, agents, None]
                rows = self._buffer[run, agents, :length] * filled[..., None]
                x, u = rows[..., :n], rows[..., most_n : most_n + m]
                next_x = rows[..., most_n + most_m : most_n + most_m + n]
                table = regression_table(x, u, next_x, rows[..., -1])
                table[..., 0] = filled
                group.quadratic[run, block] += table[..., : regressor_count(n, m)].mT @ table
        self._buffered[run] = 0

    def prepare(self, run: int, *, last: bool) -> None:
        steps = self.moments.steps
        rows = [self.own_dynamics(run, block) for block in blocks(self.task.agents, steps.size**2)]
        too_soon = steps.counts[run, :, None] < self.n + self.m
        self.board.post(run, np.where(too_soon, np.nan, np.vstack(rows)), self.notice_floats)

    def judged_plants(self, run: int, agents: slice, starts: Floats) -> FittedPlant:
        """Take each state's dynamics from its owner, where those have arrived.

        A state at the patch's edge is driven from outside. Within the patch that passes for a
        coupling, which misleads the Q-function and the patch's own regression alike.
        """
        plants = super().judged_plants(run, agents, starts)
        notices = self.board.read(run)[agents]
        told = np.concatenate(patch_dynamics(notices, self.patches, agents), axis=-1)
        told *= plants.units[:, None] / plants.units[:, : self.n, None]
        A, B = np.split(np.where(np.isnan(told), plants.model, told), [self.n], axis=-1)
        return plants._replace(A=A, B=B)

    def fit(self, run: int) -> tuple[Parts, FitError | None]:
        self._absorb(run)
        most_n, most_m = self.n, self.m
        gains = np.zeros((self.task.agents, most_m, most_n))
        models = np.zeros((self.task.agents, most_n, most_n + most_m))
        has_samples, is_unable = self.held(run) >= self.unknowns, np.zeros(self.task.agents, bool)
        for group in self._groups:
            n, m = group.n, group.m
            real = np.r_[:n, most_n : most_n + m]
            for block in blocks(len(group.agents), group.quadratic[0, 0].size // 4):
                agents, solutions = group.agents[block], _solve_normal(group.quadratic[run, block])
                is_able = np.isfinite(solutions).all(axis=(1, 2)) & has_samples[agents]
                is_unable[agents], agents = ~is_able, agents[is_able]
                if not len(agents):
                    continue
                bellman = Bellman.from_coefficients(solutions[is_able])
                self.keep_weights(run, agents, bellman.cost[:, :n, :n], bellman.cost[:, n:, n:])
                sums = self.moments.steps.sums(run, agents)
                models[agents] = regress(sums, most_n + most_m)
                # Policy iteration starts on a unit cost, which needs entries of like size.
                sizes = column_sizes(sums)[:, real]
                model = models[agents, :n][..., real] * sizes[:, None] / sizes[:, :n, None]
                gain = _gains(bellman.in_units(sizes), model)
                gains[agents, :m, :n] = gain * sizes[:, n:, None] / sizes[:, None, :n]
        gains[is_unable] = np.nan
        return (gains, models), FitError(NOT_EXCITED) if is_unable.any() else None

    def why_no_gain(self, run: int) -> str:
        return (
            "Noise, or influence from outside a patch, may have spoilt the fit: use "
            "local-model. If that fails too, check that the network is stabilisable"
        )


class NeighborhoodQ(RelayLearner):
    """Each agent learns the Q-function of its patch: the agents within `hops` links of it.

    It fits the sum of its patch's local costs by LSTDQ on the patch's states and actions, runs
    policy iteration on that fit, and keeps its own rows of the gain. States outside the patch act
    as noise, so the result is near the optimum where influence fades within `hops` links.
    """

    name = "neighborhood-q"
    fitter_class = PatchQFitter
    advice = "Use local-model, or team-model on a small network"
    default_steps = 5_000

    def __init__(self, **options: Unpack[RelayOptions]) -> None:
        super().__init__(**options)
        self.view = ViewSpec("relay", self.view.rounds, radius=self.view.rounds)

    def check(self, task: Task) -> None:
        super().check(task)
        reach = checked_reach(self.name, task, "hops", self.view.rounds)
        if task.team_reward and reach.nnz < task.agents**2:
            raise ValueError(f"{self.name} needs reward='local': the team's cost spans all patches")
        sizes = reach @ (task.states.sizes + task.inputs.sizes)
        regressors, values = feature_count(sizes) + 1, feature_count(reach @ task.states.sizes)
        require_memory(self.name, "hops", int((regressors * (regressors + 1 + values)).sum()))


def _groups(patches: Patches, runs: int) -> list[_Group]:
    sizes = np.column_stack([patches.states.counts, patches.inputs.counts])
    groups = []
    for n, m in np.unique(sizes[sizes.all(axis=1)], axis=0).tolist():  # else there is no gain
        agents = np.flatnonzero((sizes == (n, m)).all(axis=1))
        regressors = regressor_count(n, m)
        quadratic = np.zeros((runs, len(agents), regressors, regressors + 1 + feature_count(n)))
        groups.append(_Group(agents, n, m, quadratic))
    return groups


def _gains(bellman: Bellman, models: Floats) -> Floats:
    """Run policy iteration. Where that fails, run it on the next states that the models expect.

    What acts from outside a patch is strong noise in the sampled next states, and on a slow plant
    it swamps the Q-function. With expected ones, policy iteration ends at the Riccati gain.
    """
    gains, n = optimal_gains(bellman, models), models.shape[1]
    if (failed := np.isnan(gains.sum(axis=(1, 2)))).any():
        (A, B), cost = np.split(models[failed], [n], axis=-1), bellman.cost[failed]
        expected, discounted = patch_gains(A, B, cost[:, :n, :n], cost[:, n:, n:])
        gains[failed] = np.where(discounted[:, None, None], np.nan, expected)
    return gains


def _solve_normal(sums: Floats) -> Floats:
    """Solve a stack of normal equations [Y'Y, Y'T], scaled to a unit diagonal."""
    size = sums.shape[1]
    scale = np.sqrt(np.diagonal(sums, axis1=1, axis2=2))[..., None]
    with np.errstate(all="ignore"):
        return solve_each(sums[..., :size] / scale / scale.mT, sums[..., size:] / scale) / scale


@kernel
def _append(
    runs: Ints, agents: Ints, rows: Floats, buffer: Floats, counts: Ints, start: int
) -> int:
    """Buffer the samples from `start` on. Return the first whose buffer is full, or the end."""
    for sample in range(start, len(rows)):
        run, agent = runs[sample], agents[sample]
        if counts[run, agent] == buffer.shape[2]:
            return sample
        for k in range(rows.shape[1]):
            buffer[run, agent, counts[run, agent], k] = rows[sample, k]
        counts[run, agent] += 1
    return len(rows)
