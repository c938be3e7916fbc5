"""Flying a plant behind sensors: on the start, until a fitted law passes its trial."""

import math

import numpy as np

from lqrnet.envs.controllers import LinearController
from lqrnet.envs.loop import Actor
from lqrnet.learners.fits.cautious import lagged_effects
from lqrnet.learners.fits.sensed_plant import SensedPlant
from lqrnet.learners.relayed.filter_fitter import FilterFitter
from lqrnet.learners.relayed.filtering import FilterPolicy
from lqrnet.learners.relayed.trails import Trail, distinct
from lqrnet.learners.relayed.unbroken.pilot import GROWTH, Course, Pilot
from lqrnet.support.arrays import Floats

#: Hidden states need stronger probing than states that are read.
_STRENGTH = 8.0
_LAGS, _RECENT_SAMPLES = 3, 4000


class SensedPilot(Pilot):
    """Retreats to the law before, or to the start."""

    _fitter: FilterFitter

    def __init__(self, fitter: FilterFitter) -> None:
        super().__init__(fitter, first_decision=(_LAGS + 1) * (fitter.n + fitter.m))
        #: For each run, the start and the laws that have acted since without a runaway.
        self._flown: list[list[LinearController]] = [[] for _ in fitter.task.seeds]

    def begin(self, start: LinearController) -> Actor:
        self._start = start
        return _fresh_actor(start)

    def retreat(self, run: int, step: int) -> Course:
        flown = self._flown[run]
        actor = _fresh_actor([self._start, *flown][-2]) if flown else None
        del flown[-1:]
        return Course(actor, self._variances(run, step))

    def course(self, run: int, step: int, fit: LinearController | None) -> Course:
        actor = None
        if fit is not None:
            law = self._fitter.conclude(run, fitted=True)[0]
            if law is not self._start:
                self._flown[run].append(law)
                actor = _fresh_actor(law)
        self._next[run] = max(self._next[run], self._fitter.held(run) * GROWTH**2)
        return Course(actor, self._variances(run, step))

    def _variances(self, run: int, step: int) -> Floats | None:
        """Each input's probing may add a share to the cost, which fades as 1 / √t."""
        m, plants = self._fitter.m, self._fitter.plants(run)
        share = min(_STRENGTH / math.sqrt(m * step), 1 / m)
        try:
            with np.errstate(all="ignore"):
                prices, doubts = self._fitted_prices(run, plants) if plants else self._guesses(run)
                variances = 1 / (prices / share + doubts)[self._own]
        except np.linalg.LinAlgError:
            return None
        return variances if (variances > 0).all() else None

    def _fitted_prices(self, run: int, plants: list[SensedPlant]) -> tuple[Floats, Floats]:
        """Return (agents, inputs): the cost of a unit of probing, in steps' costs; and no doubt."""
        law, prices = [self._start, *self._flown[run]][-1], {}
        assert isinstance(law, FilterPolicy)
        for plant, design in zip(plants, law.designs, strict=True):
            if id(plant) not in prices:
                prices[id(plant)] = plant.probing_prices(design.state_space())
        each = np.array([prices[id(plant)] for plant in plants])
        return each, 0 * each

    def _guesses(self, run: int) -> tuple[Floats, Floats]:
        """Before the first fit, go by a regression of the readings on the last few steps."""
        trails = self._fitter.trails.held(run)
        found = {id(trail): self._effects(trail) for trail in distinct(trails)}
        effects, doubts = np.stack([found[id(trail)] for trail in trails], axis=1)
        return self._most_prices[run] / self._mean_costs(run)[:, None] + effects, doubts

    def _effects(self, trail: Trail) -> Floats:
        rows, n, m = trail.rows[-_RECENT_SAMPLES:], self._fitter.n, self._fitter.m
        ticks = rows[:, -2]
        ends = _LAGS - 1 + np.flatnonzero(ticks[_LAGS - 1 :] - ticks[: 1 - _LAGS] == _LAGS - 1)
        past = np.stack([rows[ends - lag, : n + m] for lag in range(_LAGS)], axis=1)
        return lagged_effects(past, rows[ends, n + m : 2 * n + m])

    def conclude(
        self, run: int, last: LinearController, *, fitted: bool
    ) -> tuple[LinearController, list[str]]:
        law, remarks = self._fitter.conclude(run, fitted=fitted)
        if law is self._start and self._flown[run]:
            return self._flown[run][-1], [
                "its last fit failed its trial, so it keeps an earlier law"
            ]
        return law, remarks


def _fresh_actor(law: LinearController) -> Actor:
    """Return an actor with a memory of its own, since the law is also the user's."""
    assert isinstance(law, FilterPolicy)
    return law.new_actor()
