"""What the leader makes of the samples that reach it: a plant, and others that fit them too."""

import dataclasses
from typing import NamedTuple

import numpy as np

from lqrnet.blocks import Blocks
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.exact.message_loop import NoisyPlant
from lqrnet.exact.systems import System
from lqrnet.graphs import Graph
from lqrnet.learners.fits.errors import FitError
from lqrnet.learners.fits.safe_steps import judged_steps
from lqrnet.learners.fits.sensed_plant import SensedPlant, as_sensed, sensed_plant
from lqrnet.learners.protocol import Task
from lqrnet.learners.relayed.filter_fitter import FilterFitter
from lqrnet.learners.relayed.law_trials import NOT_SHOWN, TOLERATED_UNSEEN, TOO_FEW, UNSEEN
from lqrnet.learners.relayed.whole_network import PlantFitter
from lqrnet.links import Links
from lqrnet.support.arrays import Floats

_DRAWS, _WIDENING = 16, 2.0
#: A law may cost this many times the start, and more on this share of the plausible plants.
_TOLERATED, _DISSENT = 1.03, 0.125
#: How many times the law's cost in an episode the start's is.
_GREAT_SAVING, _BLOWN_UP = 2.0, 100.0
_LONG_RUN = 2**14  # steps


class Evidence(NamedTuple):
    plant: SensedPlant
    plausible: list[SensedPlant]
    doubt: str | None  # a reason to trust no law for this plant

    def noisy_plant(self, episode: int) -> NoisyPlant:
        A, B, C = self.plant.hidden[:3]
        return NoisyPlant(A, B, C, *self.plant.covariances(episode), self.plant.Q, self.plant.R)

    @np.errstate(over="ignore")
    def judge(self, new: System, start: System, episode: int) -> tuple[bool, str | None]:
        """Say whether `new` is to replace `start`, and what the user should know of that."""
        plants = (self.plant, *self.plausible)
        ours, theirs = (
            np.array([_costs(p, each, episode) for p in plants]) for each in (new, start)
        )
        harms = np.asarray((ours > _TOLERATED * theirs).any(axis=1))
        doubt = self.doubt or (NOT_SHOWN if harms[0] or harms[1:].mean() > _DISSENT else None)
        if doubt is None:
            return True, None
        # A fit can put a slow mode just past 1, so only a start that soon blows up is given up.
        if (theirs[:, -1] == np.inf).all() and (_BLOWN_UP * ours[:, 0] < theirs[:, 0]).all():
            return True, f"its start blows up, and its law is in doubt: {doubt}"
        # Few samples leave slow modes in doubt, which should not forfeit a great saving.
        if not (self.doubt or harms[0]) and (_GREAT_SAVING * ours[:, 0] < theirs[:, 0]).all():
            return True, "the samples leave in doubt whether its law is stable. Raise steps"
        return False, f"it keeps its start: {doubt}"


def leaders_fitter(task: Task) -> PlantFitter | FilterFitter:
    """Return the fitter of the whole plant, for a task in which one agent has all of it."""
    no_links = Links(
        Graph(1, np.zeros((0, 2), int)), 0, 0.0, np.ones((1, 0), bool), np.ones(0, bool)
    )
    states, inputs = Blocks([task.states.total]), Blocks([task.inputs.total])
    alone = dataclasses.replace(task, states=states, inputs=inputs, links=no_links, weights=None)
    return (FilterFitter if task.has_sensors else PlantFitter)(alone, ViewSpec("relay"))


def evidence_of(fitter: PlantFitter | FilterFitter, run: int) -> Evidence:
    """Fit again, or raise a FitError."""
    if isinstance(fitter, PlantFitter):
        fitter.fit(run)
        (plant,) = fitter.all_plants(run)
        draws = plant.doubted().draw(_DRAWS, _WIDENING)
        return Evidence(as_sensed(plant), list(map(as_sensed, draws)), fitter.cost_doubt(run))
    trail, sensed = fitter.fit(run)[0][0]
    try:
        halves = [sensed_plant(half.groups()) for half in trail.halves()]
    except FitError:
        return Evidence(sensed, [], TOO_FEW)
    if sensed.unseen > TOLERATED_UNSEEN:
        return Evidence(sensed, halves, UNSEEN)
    is_shaky = any(half.unseen > TOLERATED_UNSEEN for half in halves)
    return Evidence(sensed, halves, NOT_SHOWN if is_shaky else None)


def _costs(plant: SensedPlant, controller: System, episode: int) -> Floats:
    """Return the cost of an episode, and that of a long run or inf if the loop is unstable."""
    in_episode, half, whole = plant.costs(
        controller, (judged_steps(episode), _LONG_RUN // 2, _LONG_RUN)
    )
    # Twice the steps cost a stable loop twice as much, and a random walk four times.
    return np.array([in_episode, whole if whole < 3.5 * half else np.inf])
