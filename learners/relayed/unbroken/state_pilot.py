"""Flying a plant whose states are read: on a cautious gain at first, then on the learner's fits."""

import numpy as np

from lqrnet.envs.controllers import LinearController
from lqrnet.envs.loop import Actor
from lqrnet.learners.fits.cautious import Cautious, cautious_gains
from lqrnet.learners.fits.moments import blocks, column_sizes
from lqrnet.learners.relayed.fitter import GainFitter
from lqrnet.learners.relayed.predictive import PredictivePolicy
from lqrnet.learners.relayed.unbroken.pilot import GROWTH, Course, Pilot
from lqrnet.support.arrays import Bools, Floats

#: Samples for each state and input: before the first cautious gain, since chance rules a fit to
#: fewer, and before the learner's fits take over.
_FEWEST, _AMPLE = 2.5, 50
#: They take over only once their errors are likely to add less than this share to the cost.
_NEGLIGIBLE = 0.15


class StatePilot(Pilot):
    """Each agent refits its patch's dynamics often, and takes their `cautious_gains`."""

    _fitter: GainFitter

    def __init__(self, fitter: GainFitter) -> None:
        self._size = fitter.n + fitter.m
        super().__init__(fitter, first_decision=self._size + 2)
        #: The learner's fit that acts in each run, once they have taken over.
        self._flown: dict[int, LinearController] = {}
        self._cautious_gains: dict[int, PredictivePolicy] = {}

    def begin(self, start: LinearController) -> Actor:
        return start.act

    def retreat(self, run: int, step: int) -> Course:
        self._flown.pop(run, None)
        return self._decided(run, step, None, is_urgent=True)

    def course(self, run: int, step: int, fit: LinearController | None) -> Course:
        return self._decided(run, step, fit, is_urgent=False)

    def _decided(
        self, run: int, step: int, fit: LinearController | None, *, is_urgent: bool
    ) -> Course:
        fitter, held = self._fitter, self._fitter.held(run)
        if held < self._size + 2:
            return Course()
        self._next[run] = np.inf if run in self._flown else held * GROWTH
        try:
            with np.errstate(all="ignore"):
                found = self._cautious(run)
                variances, excess = found.probing_variances(step)[self._own], found.likely_excess()
        except np.linalg.LinAlgError:
            return Course()
        if not (np.isfinite(found.gain).all() and (variances > 0).all()):
            return Course()
        is_sure = held >= _AMPLE * self._size and excess.max() < _NEGLIGIBLE
        if fit is not None and (is_sure or run in self._flown):
            self._flown[run], self._next[run] = fit, np.inf
            return Course(fit.act, variances)
        if run in self._flown or not (is_urgent or held >= _FEWEST * self._size):
            return Course(None, variances)
        cautious = PredictivePolicy(found.gain, found.model, fitter.patches, fitter.wiring)
        self._cautious_gains[run] = cautious
        return Course(cautious.act, variances)

    def _cautious(self, run: int) -> Cautious:
        moments, weights, parts = self._fitter.moments.steps, self._fitter.weights(run), []
        for block in blocks(self._fitter.task.agents, moments.size**2):
            sums = moments.sums(run, block)
            Q, R = self._guessed_weights(run, block, sums)
            if weights is not None:
                fitted_Q, fitted_R = (part[block] for part in weights)
                is_known = (_is_sound(fitted_Q) & _is_sound(fitted_R))[:, None, None]
                Q, R = np.where(is_known, fitted_Q, Q), np.where(is_known, fitted_R, R)
            parts.append(cautious_gains(sums, moments.counts[run, block], Q, R))
        return Cautious(*map(np.concatenate, zip(*parts, strict=True)))

    def _guessed_weights(self, run: int, agents: slice, sums: Floats) -> tuple[Floats, Floats]:
        """Share the cost evenly among the states, and take the highest prices that it allows."""
        n, m = self._fitter.n, self._fitter.m
        of_states = self._summed_costs[run, agents, None] / n / column_sizes(sums)[:, :n] ** 2
        prices = np.nan_to_num(self._most_prices[run, agents], posinf=0)
        return of_states[..., None] * np.eye(n), prices[..., None] * np.eye(m)

    def conclude(
        self, run: int, last: LinearController, *, fitted: bool
    ) -> tuple[LinearController, list[str]]:
        """Fits that have flown the plant need no test against a start that was left long ago."""
        cautious = self._cautious_gains.get(run)
        if run not in self._flown and not fitted and type(cautious) is type(last):
            assert cautious is not None
            return cautious, ["these are the cautious gains on which it ran"]
        if run not in self._flown:
            return self._fitter.conclude(run, fitted=fitted)
        assert isinstance(last, PredictivePolicy)
        doubt = self._fitter.doubt(run, last) if fitted else None
        return last, [doubt] if doubt else []


def _is_sound(weights: Floats) -> Bools:
    """Say which have been fitted, and charge nothing less than zero, as a poor fit may."""
    sizes = column_sizes(np.abs(weights))
    least = np.linalg.eigvalsh(weights / sizes[:, :, None] / sizes[:, None])[:, 0]
    return np.asarray(weights.any(axis=(1, 2)) & (least > -1e-6))
