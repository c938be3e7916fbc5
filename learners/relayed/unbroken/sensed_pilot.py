"""Flying a plant behind sensors: on the start, until a fitted law passes its trial."""

import contextlib
import math

import numpy as np

from lqrnet.envs.controllers import LinearController
from lqrnet.envs.loop import Actor
from lqrnet.learners.fits.cautious import lagged_effects
from lqrnet.learners.relayed.filter_fitter import FilterFitter
from lqrnet.learners.relayed.filtering import FilterPolicy
from lqrnet.learners.relayed.fitter import Refit
from lqrnet.learners.relayed.trails import Trail
from lqrnet.learners.relayed.unbroken.pilot import Course, Pilot, Post
from lqrnet.support.arrays import Bools, Floats

#: Hidden states need stronger probing than states that are read.
_STRENGTH = 8.0
_LAGS, _RECENT_SAMPLES = 3, 4000


class SensedPilot(Pilot):
    """Each agent tries its law on its own samples, and retreats to its law before, or its start."""

    _fitter: FilterFitter

    def __init__(self, fitter: FilterFitter) -> None:
        super().__init__(fitter, fewest=(_LAGS + 1) * (fitter.n + fitter.m), growth=0.21)
        #: For each run and agent, the start and the laws that have acted since without a runaway.
        self._flown = [
            [[fitter.static] for _ in range(fitter.task.agents)] for _ in fitter.task.seeds
        ]

    def _policy(self, run: int) -> FilterPolicy:
        return FilterPolicy([laws[-1] for laws in self._flown[run]], self._fitter.wiring)

    def begin(self, run: int) -> Actor:
        return self._policy(run).new_actor()

    def retreat(self, run: int, step: int, agents: Bools) -> Course:
        changing = agents & [len(laws) > 1 for laws in self._flown[run]]
        for agent in np.flatnonzero(changing):
            self._flown[run][agent].pop()
        return self._course(run, step, agents, changing)

    def course(self, run: int, step: int, agents: Bools, refit: Refit | None) -> Course:
        changing = np.zeros_like(agents)
        if refit is not None:
            for agent, law in self._fitter.passed_laws(run, ~refit.failed).items():
                self._flown[run][agent].append(law)
                changing[agent] = True
        return self._course(run, step, agents, changing)

    def _course(self, run: int, step: int, agents: Bools, changing: Bools) -> Course:
        """Only agents who change their law take a new actor, since that forgets the past."""
        posts = [Post(changing, self._policy(run).new_actor())] if changing.any() else []
        return Course(posts, self._variances(run, step, agents))

    def _variances(self, run: int, step: int, agents: Bools) -> Floats:
        """Each input's probing may add a share to the cost, which fades as 1 / √t."""
        fitter, variances = self._fitter, self._no_variances()
        share = min(_STRENGTH / math.sqrt(fitter.m * step), 1 / fitter.m)
        fits, trails, held = fitter.fits[run], fitter.trails.held(run), fitter.held(run)
        # Agents with the same samples would come to the same figures.
        prices: dict[tuple[int, int], Floats] = {}
        effects: dict[int, Floats] = {}
        for agent in np.flatnonzero(agents & (held >= self._fewest)).tolist():
            trail, law = trails[agent], self._flown[run][agent][-1]
            with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                if agent in fits:
                    if (key := (id(fits[agent]), id(law))) not in prices:
                        prices[key] = fits[agent].plant.probing_prices(law.state_space())
                    variances[agent] = share / prices[key]
                    continue
                if id(trail) not in effects:
                    effects[id(trail)] = self._effects(trail)
                effect, doubt = effects[id(trail)]
                price = self._most_prices[run, agent] * held[agent] / self._summed_costs[run, agent]
                variances[agent] = 1 / ((price + effect) / share + doubt)
        return variances

    def _effects(self, trail: Trail) -> Floats:
        """Before the first fit, go by a regression of the readings on the last few steps."""
        rows, n, m = trail.rows[-_RECENT_SAMPLES:], self._fitter.n, self._fitter.m
        ticks = rows[:, -2]
        ends = _LAGS - 1 + np.flatnonzero(ticks[_LAGS - 1 :] - ticks[: 1 - _LAGS] == _LAGS - 1)
        if len(ends) <= _LAGS * (n + m):
            return np.full((2, m), np.nan)
        past = np.stack([rows[ends - lag, : n + m] for lag in range(_LAGS)], axis=1)
        return lagged_effects(past, rows[ends, n + m : 2 * n + m])

    def conclude(
        self, run: int, last: LinearController, *, fitted: bool
    ) -> tuple[LinearController, list[str]]:
        law, remarks = self._fitter.conclude(run, fitted=fitted)
        if law is self._fitter.start and all(len(laws) > 1 for laws in self._flown[run]):
            return self._policy(run), ["its last fit failed its trial, so it keeps an earlier law"]
        return law, remarks
