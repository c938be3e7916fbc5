"""The suites. Scores are comparable only within a version, and any change here makes a new one."""

import math
import zlib
from typing import NamedTuple

import numpy as np

from lqrnet.envs.scenarios import Scenario, ScenarioLike
from lqrnet.envs.settings import EnvOptions
from lqrnet.experiments.suites import families
from lqrnet.support.checks import one_of, whole_number

STEPS, SEEDS, EPISODES = 20_000, 3, 100
LONG_STEPS = 1_000_000
MAX_DRAW = 2**64 - 1


class SuiteTask(NamedTuple):
    scenario: ScenarioLike | families.Family
    options: EnvOptions
    #: Per link, direction and step, on average.
    max_bits: float = math.inf

    @property
    def is_drawn(self) -> bool:
        return callable(self.scenario)

    def plant(self, draw: int, seed: int) -> ScenarioLike:
        """Return the scenario that a seed meets in a draw. No two families share random numbers."""
        if not callable(self.scenario):
            return self.scenario
        family = zlib.crc32(self.scenario.__name__.encode())
        return self.scenario(np.random.default_rng([family, seed, draw]))


class Suite(NamedTuple):
    version: int
    tasks: dict[str, SuiteTask]
    #: Links that news may cross in a step. A suite that limits them is ranked.
    max_hops: int | None = None
    #: Further links across which a policy may exchange within itself.
    max_reach: float = math.inf
    #: The steps of a standard run. Each budget is ranked apart.
    budgets: tuple[int, ...] = (STEPS,)


SUITES = {
    "default": Suite(
        2,
        {
            "paper": SuiteTask("paper", {}),
            "paper-lossy": SuiteTask("paper", {"link_loss": 0.3}),
            "paper-delayed": SuiteTask("paper", {"link_delay": 2}),
            "ring": SuiteTask("ring", {"n_agents": 10}),
            "distant": SuiteTask("distant", {"n_agents": 6}),
            "four-area": SuiteTask("four-area", {}),
            "building": SuiteTask("building", {"n_agents": 4}),
            "platoon": SuiteTask("platoon", {"n_agents": 5}),
        },
    ),
    "links": Suite(
        2,
        {
            "distant": SuiteTask("distant", {"n_agents": 6}),
            "dispatch": SuiteTask("dispatch", {"n_agents": 8}),
            "partners": SuiteTask("partners", {"n_agents": 8}),
            "dense": SuiteTask("dense", {"n_agents": 8}),
            "dispatch-lossy": SuiteTask("dispatch", {"n_agents": 8, "link_loss": 0.3}),
            "partners-delayed": SuiteTask("partners", {"n_agents": 8, "link_delay": 1}),
            "dispatch-narrow": SuiteTask("dispatch", {"n_agents": 8}, max_bits=96),
            "distant-100": SuiteTask("distant", {"n_agents": 100}),
        },
        max_hops=1,
        max_reach=0,
    ),
    "field": Suite(
        1,
        {
            "news": SuiteTask(families.opposites, {}),
            "sensors": SuiteTask(families.springs, {}),
            "bursts": SuiteTask(families.bursty, {}),
            "delays": SuiteTask(families.uneven, {}),
            "one-way": SuiteTask(families.one_way, {}),
            "narrow": SuiteTask(families.narrow, {}),
            "unstable": SuiteTask(families.unstable, {}),
            "power": SuiteTask(families.power, {}),
            "hundred": SuiteTask(families.hundred, {}),
        },
        max_hops=1,
        max_reach=1,
        budgets=(STEPS, LONG_STEPS),
    ),
}


def field_scenario(task: str, draw: int = 0, seed: int = 0) -> Scenario:
    """Return the plant and the links that a seed meets on a task of the suite `field`."""
    tasks = SUITES["field"].tasks
    draw, seed = whole_number("draw", draw, high=MAX_DRAW), whole_number("seed", seed)
    scenario = tasks[one_of("task", task, tasks)].plant(draw, seed)
    assert isinstance(scenario, Scenario)
    return scenario
