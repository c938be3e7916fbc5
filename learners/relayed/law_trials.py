"""Whether the samples support a law that was fitted behind sensors.

A law exploits the errors of the plant that it was made for. So each half of the episodes gives a
plant and a law, and each law is judged on the other plant.
"""

import contextlib
from typing import NamedTuple

from lqrnet.envs.controllers import Wiring
from lqrnet.exact.team_law import Design
from lqrnet.learners.fits.errors import FitError
from lqrnet.learners.fits.sensed_plant import SensedPlant, sensed_plant
from lqrnet.learners.protocol import Task
from lqrnet.learners.relayed.filtering import FilterPolicy, record_ages
from lqrnet.learners.relayed.rehearsal import rehearsed_costs
from lqrnet.learners.relayed.trails import Trail
from lqrnet.support.arrays import Floats

_LONG_EPISODE, _FOR_EVER = 1024, 2**24  # steps
#: A law may cost this many times the start. It is in doubt if it costs so many times the best.
_TOLERATED, _TOLERATED_EXCESS = 1.03, 1.15
#: A start is not worth keeping if 128 steps cost so many times as much as 8.
_BLOWN_UP = 1e6
TOLERATED_UNSEEN = 0.1
_REHEARSALS, _REHEARSED_STEPS = 32, 256

NOT_SHOWN = "the samples do not show that the fitted law is better. Raise steps"
UNSEEN = (
    "part of the cost seems to come from states that the inputs move but no sensor shows, and the "
    "fit misses those. Raise steps, or add sensors"
)
APPROXIMATED = (
    "part of the cost seems to come from states that no sensor shows, which it can only "
    "approximate. Check it with evaluate"
)
TOO_FEW = "half of the episodes are too few to check the fit. Raise steps, or lower episode_steps"
_BAD_LINKS = (
    "its law assumes that every packet arrives on time, and on these links it costs more than the "
    "start. Raise hops, or use better links"
)


class Tuning(NamedTuple):
    episode: int  # the filter expects a start once in so many steps
    price: float  # inputs count as so many times as dear


class LawTrial:
    """One agent's judgement of the laws for its plant.

    Attributes:
        nothing_to_keep: Whether all its fits show that the start blows up.
    """

    def __init__(
        self, task: Task, wiring: Wiring, start: Design, trail: Trail, plant: SensedPlant
    ) -> None:
        self._task, self._wiring, self._start, self._plant = task, wiring, start, plant
        self._ages = record_ages(task.links, wiring.view.rounds, task.states, task.inputs)
        try:
            self._halves = [sensed_plant(half.groups()) for half in trail.halves()]
        except FitError:
            self._halves = []
        self._plants = [plant, *self._halves]
        self.nothing_to_keep = bool(self._halves) and all(map(self._start_blows_up, self._plants))
        self._designs: dict[tuple[int, Tuning], Design] = {}

    def design(self, tuning: Tuning, plant: int = 0) -> Design:
        """Return the law from all samples, or from half 1 or 2. It may raise a ValueError."""
        if (key := (plant, tuning)) not in self._designs:
            self._designs[key] = self._plants[plant].design(self._ages, *tuning)
        return self._designs[key]

    def steps_between_starts(self) -> int:
        """Return how seldom the filter should expect a start, so as not to harm the long run."""
        episode, plant = self._task.max_cycles, self._plant
        with contextlib.suppress(ValueError):
            for steps in () if plant.is_exact else (episode, 10 * episode, 100 * episode):
                law = self.design(Tuning(steps, 1))
                if self._for_ever(law) <= _TOLERATED * self._for_ever(self._start):
                    return episode if self._harms(plant, law) else steps
        return episode

    def _for_ever(self, design: Design) -> float:
        return float(self._plant.at_rest().costs(design.state_space(), [_FOR_EVER])[0])

    def objection(self, tuning: Tuning) -> str | None:
        """Say why the law so tuned may be worse than the start, if it may."""
        if self._plant.unseen > TOLERATED_UNSEEN:
            return UNSEEN
        if not self._halves:
            return TOO_FEW
        if any(half.unseen > TOLERATED_UNSEEN for half in self._halves):
            return NOT_SHOWN
        try:
            for half, other in zip(self._halves, (2, 1), strict=True):
                if any(self._harms(half, self.design(tuning, plant)) for plant in (other, 0)):
                    return NOT_SHOWN
            if not self._task.links.is_fixed and self._harms_on_the_links(self.design(tuning)):
                return _BAD_LINKS
        except ValueError:  # there is no such law
            return NOT_SHOWN
        return None

    def remarks(self, tuning: Tuning) -> dict[str, str]:
        """Return what the user should know of a law without an objection, by its subject."""
        law, remarks = self.design(tuning), {}
        excess = max(
            self._costs(half, law)[-1] / self._costs(half, self.design(tuning, own))[-1]
            for own, half in enumerate(self._halves, 1)
        )
        if excess > _TOLERATED_EXCESS:
            remarks["fit"] = (
                f"the law is in doubt: on the plant of half of the samples, it costs {excess:.3g} "
                f"times the best. Raise steps"
            )
        if self._plant.added:
            remarks["unseen"] = APPROXIMATED
        if self._loses_in_the_long_run(tuning):
            remarks["starts"] = (
                "its filter is tuned to the starts, which are large beside the noise. In an "
                "endless episode it may cost much more than the best law, or even than its start. "
                "If the long run is what counts, lower init_std"
            )
        return remarks

    def _loses_in_the_long_run(self, tuning: Tuning) -> bool:
        if self._plant.is_exact:
            return False
        try:
            best = self.design(tuning._replace(episode=_FOR_EVER**2))
        except ValueError:
            return False
        ours, least, start = map(self._for_ever, (self.design(tuning), best, self._start))
        return ours > min(_TOLERATED_EXCESS * least, _TOLERATED * start)

    def _costs(self, plant: SensedPlant, design: Design) -> Floats:
        """Return the cost of an episode, of a quarter of a long one, and of a long one."""
        episode = self._task.max_cycles
        long = max(_LONG_EPISODE, 8 * episode)
        return plant.costs(design.state_space(), (episode, long // 4, long))

    def _harms(self, plant: SensedPlant, design: Design) -> bool:
        new, start = self._costs(plant, design), self._costs(plant, self._start)
        # In four times the steps, even a random walk costs only 16 times as much.
        return not (new[-1] < 20 * new[-2] and (new <= _TOLERATED * start).all())

    def _start_blows_up(self, plant: SensedPlant) -> bool:
        early, late = plant.costs(self._start.state_space(), (8, 128))
        return not late <= _BLOWN_UP * early

    def _harms_on_the_links(self, design: Design) -> bool:
        policies = (
            FilterPolicy([each] * self._task.agents, self._wiring) for each in (design, self._start)
        )
        new, start = rehearsed_costs(
            self._task, self._plant, policies, _REHEARSALS, _REHEARSED_STEPS
        )
        return not new <= _TOLERATED * start
