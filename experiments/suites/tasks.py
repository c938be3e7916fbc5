"""The suites. Scores are comparable only within a version, and any change here makes a new one."""

import math
from typing import NamedTuple

from lqrnet.envs.scenarios import ScenarioLike
from lqrnet.envs.settings import EnvOptions

STEPS, SEEDS, EPISODES = 20_000, 3, 100


class SuiteTask(NamedTuple):
    scenario: ScenarioLike
    options: EnvOptions
    #: Per link, direction and step, on average.
    max_bits: float = math.inf


class Suite(NamedTuple):
    version: int
    tasks: dict[str, SuiteTask]
    #: Links that news may cross in a step. A suite that limits them is ranked.
    max_hops: int | None = None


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
    ),
}
