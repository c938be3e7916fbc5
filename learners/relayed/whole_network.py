"""What the learners share whose agents each collect the whole network's samples."""

from typing import NamedTuple

import numpy as np

from lqrnet.envs.views.relay import Samples
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.protocol import Task, Update, require_at_most
from lqrnet.learners.relayed.archive import Archive
from lqrnet.learners.relayed.off_policy import (
    NOT_EXCITED,
    FitError,
    OffPolicyLearner,
    require_samples,
)
from lqrnet.links.timing import Timing
from lqrnet.support.arrays import Floats

MAX_STATES_AND_INPUTS = 64
_ROWS_AT_ONCE = 4096
_TOLERATED_EXCESS = 1.05


class Summary(NamedTuple):
    """An agent's samples as the triangular QR factors of two tables.

    Normal equations would be as small, but lose half the digits.
    """

    samples: int
    units: Floats  # of [x; u] in both tables
    linear: Floats  # of [x, u, x⁺]
    quadratic: Floats  # of the learner's own table


class WholeNetworkLearner(OffPolicyLearner):
    """Each agent fits the team's gain to the samples that reached it, and uses its own rows.

    The methods that a subclass fills in work in units in which all entries are of like size.
    """

    def table(self, x: Floats, u: Floats, next_x: Floats, cost: Floats) -> Floats:
        """Return weighted rows of `unknowns()` regressors, followed by their targets."""
        raise NotImplementedError

    def cost_weights(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Read Q and R from the table's regression."""
        raise NotImplementedError

    def solve(self, plant: FittedPlant, coefficients: Floats) -> Floats:
        """Return the gain, or NaN if there is none."""
        raise NotImplementedError

    def check(self, task: Task) -> None:
        require_at_most(self.name, task, MAX_STATES_AND_INPUTS)
        super().check(task)
        if not task.links.usable.connected:
            raise ValueError(
                f"{self.name} cannot learn: the communication graph is disconnected, "
                f"so no agent can collect a complete sample"
            )

    def start(self, task: Task) -> list[Update]:
        shape = (task.runs, task.agents, 2 * task.states.total + task.inputs.total + 1)
        lateness = Timing.of(task.links, self.view.rounds, None).depth
        self._archive = Archive(shape, lateness, self._summarise)
        #: Agent 0's last fit in each run, from which the messages are drawn.
        self.plants: dict[int, FittedPlant] = {}
        return super().start(task)

    def store(self, samples: Samples) -> None:
        self._archive.store(samples)

    def fit(self, run: int) -> tuple[Floats, ...]:
        summaries, fits = self._archive.summaries(run), {}
        for agent, summary in enumerate(summaries):
            require_samples(summary.samples if summary else 0, self.unknowns())
            if summary and id(summary) not in fits:
                coefficients = _coefficients(summary.quadratic, self.unknowns())
                plant = self._plant(summary, coefficients, run, agent)
                fits[id(summary)] = self.parts(plant, self.solve(plant, coefficients))
                if agent == 0:
                    self.plants[run] = plant
        return tuple(map(np.array, zip(*(fits[id(each)] for each in summaries), strict=True)))

    def parts(self, plant: FittedPlant, gain: Floats) -> tuple[Floats, ...]:
        """Return one agent's share of the policy, in the plant's own units."""
        states, inputs = np.split(plant.units, [len(plant.A)])
        return gain * inputs[:, None] / states, plant.model * states[:, None] / plant.units

    def why_no_gain(self, run: int) -> str:
        if np.isnan(self.plants[run].optimal_gain()).any():
            return "Check that the network is stabilisable; under noise, raise steps"
        return (
            "Its one-step model can be stabilised, so noise spoilt the Q-function: "
            "use certainty-equivalence, or raise steps"
        )

    def doubt(self, run: int) -> str | None:
        plant, gain = self.plants[run], self.policies[run].gains[0]
        states, inputs = np.split(plant.units, [len(plant.A)])
        excess = plant.likely_excess(gain * states / inputs[:, None])
        if excess <= _TOLERATED_EXCESS:
            return None
        outcome = f"cost {excess:.3g} times the optimum" if excess < np.inf else "not stabilise"
        return (
            f"the samples leave the gain in doubt: on plants that fit them, it may {outcome}. "
            f"{self.more_precision}"
        )

    more_precision = "Raise steps or episode_steps"

    def _summarise(self, rows: Floats, earlier: Summary | None) -> Summary | None:
        if not len(rows):
            return earlier
        n, size = self.task.states.total, self.task.states.total + self.task.inputs.total
        units = earlier.units if earlier else _typical_sizes(rows[:, :size])
        linear, quadratic = (earlier.linear, earlier.quadratic) if earlier else (None, None)
        for chunk in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE)):
            z, next_x = chunk[:, :size] / units, chunk[:, size:-1] / units[:n]
            linear = _triangle(linear, np.hstack([z, next_x]))
            table = self.table(z[:, :n], z[:, n:], next_x, chunk[:, -1])
            quadratic = _triangle(quadratic, table)[: self.unknowns()]
        assert linear is not None and quadratic is not None
        return Summary(len(rows) + (earlier.samples if earlier else 0), units, linear, quadratic)

    def _plant(self, summary: Summary, coefficients: Floats, run: int, agent: int) -> FittedPlant:
        n, size = self.task.states.total, len(summary.units)
        model = _coefficients(summary.linear, size).T
        residuals = (summary.linear[size:, size:] ** 2).sum(axis=0)
        return FittedPlant(
            model[:, :n],
            model[:, n:],
            *self.cost_weights(coefficients),
            noise=residuals / max(summary.samples - size, 1),
            starts=self.probing.start_variances(run)[agent] / summary.units[:n] ** 2,
            evidence=summary.linear[:size, :size],
            units=summary.units,
        )


def _typical_sizes(z: Floats) -> Floats:
    """Return each column's root mean square, once all rows are scaled to about one length."""
    rough = np.abs(z).mean(axis=0)
    if not rough.all():
        return np.where(rough > 0, rough, 1)
    lengths = np.linalg.norm(z / rough, axis=1, keepdims=True)
    lengths += np.quantile(lengths[lengths > 0], 0.05)
    return np.sqrt(np.mean((z / lengths) ** 2, axis=0))


def _triangle(earlier: Floats | None, table: Floats) -> Floats:
    stacked = table if earlier is None else np.vstack([earlier, table])
    return np.asarray(np.linalg.qr(stacked, mode="r"))


def _coefficients(triangle: Floats, regressors: int) -> Floats:
    """Regress a table's later columns on the first ones, given its triangular factor."""
    from scipy.linalg import solve_triangular

    left, right = triangle[:regressors, :regressors], triangle[:regressors, regressors:]
    if not (np.abs(np.diag(left)) > 1e-12 * np.linalg.norm(left, axis=0)).all():
        raise FitError(NOT_EXCITED)
    return solve_triangular(left, right)
