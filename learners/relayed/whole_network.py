"""Model-based learning where each agent collects the whole network's samples."""

from functools import cache, partial

import numpy as np

from lqrnet.envs.views.relay import Samples
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.fits.errors import FitError, require_samples
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.horizons import HORIZONS, episode_costs
from lqrnet.learners.fits.regression import (
    LARGE_STAGE_COST,
    MAX_REGRESSED,
    STAGE_COST,
    Summary,
    fitted_plant,
    summarise,
)
from lqrnet.learners.fits.safe_steps import Verdict, safe_shares
from lqrnet.learners.protocol import Task, TooLarge, require_at_most
from lqrnet.learners.relayed.archive import Archive, fit_each
from lqrnet.learners.relayed.caution import part_way
from lqrnet.learners.relayed.fitter import GainFitter
from lqrnet.learners.relayed.learner import RelayLearner
from lqrnet.learners.relayed.predictive import Parts, PredictivePolicy
from lqrnet.links.timing import Timing
from lqrnet.support.arrays import Floats, Ints

MAX_STATES_AND_INPUTS = 320
#: Agents × steps of history × (states + inputs)², which is about the work of one step.
MAX_WORK = 2**24
#: An agent's own sums and fits weigh as much as so many steps of history.
_LEAST_HISTORY = 8
_TOLERATED_UNEXPLAINED = 0.01
_TOLERATED_EXCESS = 1.05
#: Entries over the steps that news takes: what the check of old news prefers, and what it can do.
_QUICK_STACK, _LARGEST_STACK = 400, 1600


class PlantFitter(GainFitter):
    """Each agent fits the whole plant to the samples that reached it, and designs a gain for it."""

    regression, large_regression = STAGE_COST, LARGE_STAGE_COST
    more_precision = "Raise steps or episode_steps"
    #: The likely cause of having no gain, although the fitted plant has an optimal one.
    why_no_design = "Raise steps"

    def __init__(self, task: Task, view: ViewSpec) -> None:
        super().__init__(task, view)
        if self.n + self.m > MAX_REGRESSED:
            self.regression = self.large_regression
        self.unknowns = self.regression.unknowns(self.n, self.m)
        self._archive: Archive[Summary] = Archive(
            shape=(task.runs, task.agents, 2 * self.n + self.m + 1),
            lateness=Timing.of(task.links, view.rounds, None).depth,
            summarise=partial(summarise, n=self.n, regression=self.regression),
        )
        #: Each agent's last fit in each run. Agents with the same samples share the object.
        self.plants: list[dict[int, FittedPlant]] = [{} for _ in task.seeds]
        self._unexplained = np.zeros(task.runs)

    def add(self, samples: Samples) -> None:
        super().add(samples)
        self._archive.store(samples)

    def fit(self, run: int) -> tuple[Parts, FitError | None]:
        starts, unexplained = self.moments.start_variances(run), []

        def fit_one(agent: int, summary: Summary | None) -> tuple[FittedPlant, Parts]:
            require_samples(summary.samples if summary else 0, self.unknowns)
            assert summary
            plant, cost = fitted_plant(summary, self.regression, starts[agent])
            unexplained.append(cost.unexplained)
            return plant, self.design(plant, cost.coefficients)

        fits, obstacle = fit_each(self._archive.summaries(run), fit_one)
        self._unexplained[run] = max(unexplained)
        self.plants[run] |= {agent: plant for agent, (plant, _) in fits.items()}
        unknown = tuple(part * np.nan for part in fits[min(fits)][1])
        each = (fits[agent][1] if agent in fits else unknown for agent in range(self.task.agents))
        return tuple(map(np.array, zip(*each, strict=True))), obstacle

    def design(self, plant: FittedPlant, coefficients: Floats) -> Parts:
        """Return one agent's share of the policy, in the plant's own units."""
        return plant.in_own_units(plant.optimal_gain())

    def weights(self, run: int) -> tuple[Floats, Floats]:
        Q, R = (np.zeros((self.task.agents, size, size)) for size in (self.n, self.m))
        for agent, plant in self.plants[run].items():
            x, u = np.split(plant.units[:, None], [self.n])
            Q[agent], R[agent] = plant.Q / x / x.T, plant.R / u / u.T
        return Q, R

    def all_plants(self, run: int) -> list[FittedPlant]:
        return [self.plants[run][agent] for agent in range(self.task.agents)]

    def judge(self, run: int, start: Parts, new: Parts) -> Verdict:
        plants, verdicts = self.all_plants(run), {}
        for agent, plant in enumerate(plants):
            if id(plant) not in verdicts:
                # An agent takes it that the others have come to the same policy.
                first, last = (tuple(p[[agent] * len(p)] for p in parts) for parts in (start, new))
                verdicts[id(plant)] = self._judge(plant, first, last)
        return Verdict.joined(verdicts[id(plant)] for plant in plants)

    def _judge(self, plant: FittedPlant, start: Parts, new: Parts) -> Verdict:
        one, (ages, steps) = FittedPlant(*(part[None] for part in plant)), self._usual_ages()

        @cache
        def staleness(share: float) -> Floats:
            policy = self.policy(part_way(start, new, np.full(len(ages), share)))
            if steps == 1 or self._is_news_too_old() or not policy.gains.any():
                return np.ones((len(HORIZONS), 1))
            fresh = episode_costs(one, one.scaled(policy.gains[:1]))
            stale = episode_costs(one, one.scaled(policy.law(ages, steps)[None]))
            return np.divide(
                stale, fresh, np.ones_like(fresh), where=(fresh > 0) & (fresh < np.inf)
            )

        gains = one.scaled(start[0][:1]), one.scaled(new[0][:1])
        return safe_shares(one, *gains, self.task.max_cycles, staleness)

    def _usual_ages(self) -> tuple[Ints, int]:
        """Return how old each agent's news of each tends to be, and the steps that cover it."""
        links, hops = self.task.links, self.wiring.view.rounds
        least = links.ages(hops, wait=links.period - 1).astype(np.int64)
        waiting = links.usable.distances(links.mean_lateness(hops)[links.delivers] + 1e-9)
        affordable = max(least.max() + 1, _QUICK_STACK // (self.n + self.m))
        steps = min(Timing.of(links, hops, None).history, affordable)
        return np.minimum(least + waiting.round(), steps - 1).astype(np.int64), int(steps)

    def cost_doubt(self, run: int) -> str | None:
        if self._unexplained[run] <= _TOLERATED_UNEXPLAINED:
            return None
        return (
            f"the fitted Q and R miss {min(self._unexplained[run], 1):.0%} of the cost of held-out "
            f"samples. Raise steps: a dense Q of this size takes many"
        )

    def _is_news_too_old(self) -> bool:
        """Whether `judge` cannot afford to check a gain on the news that agents have."""
        return self._usual_ages()[1] * (self.n + self.m) > _LARGEST_STACK

    def why_no_gain(self, run: int) -> str:
        if doubt := self.cost_doubt(run):
            return f"The cost is in doubt: {doubt}"
        if np.isnan(self.plants[run][0].optimal_gain()).any():
            return "Check that the network is stabilisable; under noise, raise steps"
        return self.why_no_design

    def doubt(self, run: int, policy: PredictivePolicy) -> str | None:
        if doubt := self.cost_doubt(run):
            return f"the gain is in doubt: {doubt}"
        if self._is_news_too_old():
            return (
                "the gain is in doubt: news is too old to check that it beats the start on a plant "
                "this large. Raise hops, or lower link_delay"
            )
        plant = self.plants[run][0]
        excess = plant.likely_excess(plant.scaled(policy.gains[0]))
        if excess <= _TOLERATED_EXCESS:
            return None
        outcome = f"cost {excess:.3g} times the optimum" if excess < np.inf else "not stabilise"
        return (
            f"the samples leave the gain in doubt: on plants that fit them, it may {outcome}. "
            f"{self.more_precision if self.task.resets else 'Raise steps'}"
        )


def require_round_trips(learner: str, task: Task) -> None:
    if unheard := task.links.unheard():
        cause, remedy = "the one-way links do not lead round", ". st-q, dqg and dqp run on them"
        if task.links.usable.is_two_way:
            cause, remedy = "the communication graph is disconnected", ""
        raise ValueError(
            f"{learner} cannot learn: {cause}, so {unheard}, and not every agent can collect a "
            f"complete sample{remedy}"
        )


class WholeNetworkLearner(RelayLearner):
    max_size = MAX_STATES_AND_INPUTS

    def check(self, task: Task) -> None:
        require_at_most(self.name, task, self.max_size)
        super().check(task)
        require_round_trips(self.name, task)
        size = task.states.total + task.inputs.total
        history = max(Timing.of(task.links, self.view.rounds, None).history, _LEAST_HISTORY)
        if size > MAX_REGRESSED and task.agents * history * size**2 > MAX_WORK:
            raise TooLarge(
                f"{self.name} is limited to {MAX_WORK // (history * size**2):,} agents with "
                f"{size:,} states and inputs on these links, and this network has {task.agents:,}",
                "hops",
                upward=True,
            )


class CertaintyEquivalence(WholeNetworkLearner):
    """A baseline: least squares for A, B, Q and R on relayed samples, then the Riccati equation."""

    name = "certainty-equivalence"
    fitter_class = PlantFitter
    advice = "Use team-model, which allows for the age of news, or raise hops"
