"""Flying a plant whose states are read: on a cautious gain at first, then on the learner's fits."""

from collections.abc import Iterator

import numpy as np

from lqrnet.envs.controllers import LinearController
from lqrnet.envs.loop import Actor
from lqrnet.learners.fits.cautious import Cautious, cautious_gains
from lqrnet.learners.fits.moments import blocks, column_sizes
from lqrnet.learners.relayed.fitter import GainFitter, Refit
from lqrnet.learners.relayed.predictive import PredictivePolicy
from lqrnet.learners.relayed.unbroken.pilot import Course, Pilot, Post
from lqrnet.support.arrays import Bools, Floats, Ints

#: Samples for each state and input: before the first cautious gain, since chance rules a fit to
#: fewer, and before the learner's fits take over.
_FEWEST, _AMPLE = 2.5, 50
#: They take over only once their errors are likely to add less than this share to the cost.
_NEGLIGIBLE = 0.15


class StatePilot(Pilot):
    """Each agent refits its patch's dynamics often, and takes their `cautious_gains`."""

    _fitter: GainFitter

    def __init__(self, fitter: GainFitter, start: PredictivePolicy) -> None:
        self._size, task = fitter.n + fitter.m, fitter.task
        super().__init__(fitter, fewest=self._size + 2, growth=0.1)
        self._start = start
        #: The agents who act on the learner's fits.
        self._is_on_fits = np.zeros((task.runs, task.agents), bool)
        #: The others act on these, whose rows are each agent's start or its last cautious gain.
        self._cautious = [self._policy(start.gains.copy(), start.models.copy()) for _ in task.seeds]

    def _policy(self, gains: Floats, models: Floats) -> PredictivePolicy:
        return PredictivePolicy(gains, models, self._fitter.patches, self._fitter.wiring)

    def begin(self, run: int) -> Actor:
        return self._cautious[run].act

    def deciding(self, run: int) -> Bools:
        return super().deciding(run) & ~self._is_on_fits[run]

    def retreat(self, run: int, step: int, agents: Bools) -> Course:
        self._is_on_fits[run, agents] = False
        variances, _ = self._reconsider(run, step, agents, trusted=self._fewest)
        return Course([Post(~self._is_on_fits[run], self._cautious[run].act)], variances)

    def course(self, run: int, step: int, agents: Bools, refit: Refit | None) -> Course:
        variances, excess = self._reconsider(run, step, agents, trusted=_FEWEST * self._size)
        if refit is None:
            return Course([], variances)
        is_sure = (self._fitter.held(run) >= _AMPLE * self._size) & (excess < _NEGLIGIBLE)
        self._is_on_fits[run] |= is_sure & ~refit.failed
        return Course([Post(self._is_on_fits[run].copy(), refit.policy.act)], variances)

    def _reconsider(
        self, run: int, step: int, agents: Bools, trusted: float
    ) -> tuple[Floats, Floats]:
        """Renew the cautious gains of those agents who hold `trusted` samples.

        Returns:
            The variances of the probing, and each agent's `likely_excess`. Both are NaN if unknown.
        """
        held, weights = self._fitter.held(run), self._fitter.weights(run)
        variances, excess = self._no_variances(), np.full(len(held), np.nan)
        able = np.flatnonzero(agents & (held >= self._fewest))
        with np.errstate(all="ignore"):
            for block in blocks(len(able), self._fitter.moments.steps.size**2):
                for some, found in self._found(run, able[block], weights):
                    is_finite = np.isfinite(found.gain).all(axis=(1, 2))
                    variances[some[is_finite]] = found.probing_variances(step)[is_finite]
                    excess[some[is_finite]] = found.likely_excess()[is_finite]
                    is_taken = is_finite & (held[some] >= trusted)
                    self._cautious[run].gains[some[is_taken]] = found.gain[is_taken]
                    self._cautious[run].models[some[is_taken]] = found.model[is_taken]
        return variances, excess

    def _found(
        self, run: int, agents: Ints, weights: tuple[Floats, Floats]
    ) -> Iterator[tuple[Ints, Cautious]]:
        """Leave out the agents whose equations are singular, and only those."""
        moments = self._fitter.moments.steps
        sums = moments.sums(run, agents)
        guessed, fitted = self._guessed_weights(run, agents, sums), [w[agents] for w in weights]
        try:
            is_known = (_is_sound(fitted[0]) & _is_sound(fitted[1]))[:, None, None]
            Q, R = (np.where(is_known, *pair) for pair in zip(fitted, guessed, strict=True))
            yield agents, cautious_gains(sums, moments.counts[run, agents], Q, R)
        except np.linalg.LinAlgError:
            for half in np.array_split(agents, 2) if len(agents) > 1 else ():
                yield from self._found(run, half, weights)

    def _guessed_weights(self, run: int, agents: Ints, sums: Floats) -> tuple[Floats, Floats]:
        """Share the cost evenly among the states, and take the highest prices that it allows."""
        n, m = self._fitter.n, self._fitter.m
        of_states = self._summed_costs[run, agents, None] / n / column_sizes(sums)[:, :n] ** 2
        prices = np.nan_to_num(self._most_prices[run, agents], posinf=0)
        return of_states[..., None] * np.eye(n), prices[..., None] * np.eye(m)

    def conclude(
        self, run: int, last: LinearController, *, fitted: bool
    ) -> tuple[LinearController, list[str]]:
        """Fits that have flown the plant need no test against a start that was left long ago."""
        assert isinstance(last, PredictivePolicy)
        is_on_fits, cautious = self._is_on_fits[run], self._cautious[run]
        if is_on_fits[self._fitter.task.inputs.sizes > 0].all():
            doubt = self._fitter.doubt(run, last) if fitted else None
            return last, [doubt] if doubt else []
        has_moved = not np.array_equal(cautious.gains, self._start.gains)
        if has_moved and not fitted and type(cautious) is type(last):
            pairs = zip(last.parts, cautious.parts, strict=True)
            flown = self._policy(*(np.where(is_on_fits[:, None, None], *pair) for pair in pairs))
            return flown, ["its agents end on the gains on which they ran, cautious ones included"]
        return self._fitter.conclude(run, fitted=fitted)


def _is_sound(weights: Floats) -> Bools:
    """Say which have been fitted, and charge nothing less than zero, as a poor fit may."""
    sizes = column_sizes(np.abs(weights))
    least = np.linalg.eigvalsh(weights / sizes[:, :, None] / sizes[:, None])[:, 0]
    return np.asarray(weights.any(axis=(1, 2)) & (least > -1e-6))
