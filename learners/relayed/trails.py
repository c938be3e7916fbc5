"""Samples in the order of time, as a fit behind sensors needs them, and probing tuned on them."""

from typing import NamedTuple

import numpy as np

from lqrnet.envs.views.relay import Samples
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.fits.errors import FitError
from lqrnet.learners.fits.moments import StepMoments, regress
from lqrnet.learners.fits.stretches import Stretches
from lqrnet.learners.probing import Probing
from lqrnet.learners.protocol import Task
from lqrnet.learners.relayed.archive import Archive
from lqrnet.links.patches import Patches
from lqrnet.links.timing import Timing
from lqrnet.support.arrays import Bools, Floats

_KEPT_FLOATS = 2**22
_RESPONSE_STEPS = 5
#: An unbroken run is cut into stretches of so many steps, which stand in for episodes.
_STRETCH = 100
_GENTLE, _MEDIAN_DRAW = 0.03, 0.6745


class Trail(NamedTuple):
    """The newest samples that an agent holds, as rows [y, u, y⁺, g, tick, began an episode]."""

    rows: Floats
    outputs: int

    @property
    def begins(self) -> Bools:
        """Marks the rows that follow a restart, or a sample that was lost."""
        return np.diff(self.rows[:, -2], prepend=-np.inf) > 1

    def groups(self) -> list[Stretches]:
        """Return the stretches that begin an episode, and then any others."""
        begins = self.begins
        from_start = self.rows[begins, -1][np.cumsum(begins) - 1] > 0
        if not from_start.any():
            raise FitError("no episode's first sample arrived. Raise steps, or use better links")
        return [
            Stretches.of(self.rows[some, :-2], begins[some], self.outputs)
            for some in (from_start, ~from_start)
            if some.any()
        ]

    def halves(self) -> list["Trail"]:
        """Deal the episodes out in turn, so that both halves have early and late ones."""
        odd = np.cumsum(self.rows[:, -1]) % 2 > 0
        return [self._replace(rows=self.rows[some]) for some in (odd, ~odd)]


def distinct(trails: list[Trail]) -> list[Trail]:
    return list({id(trail): trail for trail in trails}.values())


class Trails:
    """Each agent's trail, in every run of a task."""

    def __init__(self, task: Task, view: ViewSpec) -> None:
        self._has_resets = task.resets
        width = 2 * task.states.total + task.inputs.total + 3
        self._empty = Trail(np.zeros((0, width)), task.states.total)
        lateness = Timing.of(task.links, view.rounds, None).depth
        self._archive: Archive[Trail] = Archive(
            (task.runs, task.agents, width), lateness, self._extended
        )

    def _extended(self, rows: Floats, earlier: Trail | None) -> Trail:
        rows = np.vstack([(earlier or self._empty).rows, rows])
        return self._empty._replace(rows=rows[-(_KEPT_FLOATS // rows.shape[1]) :])

    def store(self, samples: Samples) -> None:
        tick, first = samples.tick, samples.first
        if not self._has_resets:  # the fit steps all stretches together, and a trial halves them
            tick, first = tick + tick // _STRETCH, first | (tick % _STRETCH == 0)
        rows = np.column_stack([samples.rows, tick, first])
        self._archive.store(samples._replace(rows=rows))

    def held(self, run: int) -> list[Trail]:
        """Return each agent's trail. Agents with the same samples get the same object."""
        return [trail or self._empty for trail in self._archive.summaries(run)]


class SensedProbing(Probing):
    """An input may take some steps to show in a reading, so this goes by an episode's first few.

    One that hardly shows is then probed so hard that its cost drowns that of the others. Unless the
    deviation is fixed, each input is therefore probed only gently in half of the episodes.
    """

    def __init__(
        self,
        task: Task,
        patches: Patches,
        moments: StepMoments,
        push: float,
        fixed: float | None,
        trails: Trails,
    ) -> None:
        super().__init__(task, patches, moments, push, fixed)
        self._trails, self._inputs = trails, task.inputs
        self._shares = np.ones(self.amplitudes.shape)

    def noise(self, draws: Floats, starting: Bools) -> Floats:
        if starting.any() and not self.is_fixed:  # an episode's first draw serves as the coin
            self._shares[starting] = np.where(np.abs(draws[starting]) < _MEDIAN_DRAW, _GENTLE, 1)
        return self._shares * super().noise(draws, starting)

    def pushes(self, run: int) -> Floats:
        trails = self._trails.held(run)
        by_trail = {id(trail): self._effects(trail) for trail in distinct(trails)}
        each = np.array([by_trail[id(trail)] for trail in trails])
        return each[self._inputs.owner, np.arange(self._inputs.total)] * self.amplitudes[run]

    def _effects(self, trail: Trail) -> Floats:
        """Return how far a unit of each input moves the readings, over their unprobed sizes."""
        m, unknown = self._inputs.total, np.full(self._inputs.total, np.nan)
        try:
            data = trail.groups()[0]
        except FitError:
            return unknown
        rows = data.later(1)[: data.counts[1 : _RESPONSE_STEPS + 1].sum()]
        if len(rows) < 3 * _RESPONSE_STEPS * m:
            return unknown
        past = np.zeros((len(rows), _RESPONSE_STEPS, m))
        for lag in range(_RESPONSE_STEPS):
            reached = rows >= data.counts[: lag + 1].sum()
            past[reached, lag] = data.inputs[data.before(rows[reached], lag + 1)]
        inputs, readings = past.reshape(len(rows), -1), data.readings[rows]
        table = np.hstack([inputs, readings])
        responses = regress((table.T @ table)[None], inputs.shape[1])[0]
        free, probed = (np.mean(y**2, axis=0) for y in (readings - inputs @ responses.T, readings))
        scaled = responses / self._yardsticks(free, probed)[:, None]
        return np.linalg.norm(scaled.reshape(-1, m), axis=0)
