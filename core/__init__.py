"""Multi-agent reinforcement learning on networks of linear systems, scored against the optimum.

The public interface is the names in `__all__`, here and in `lqrnet.envs`, `lqrnet.envs.scenarios`,
`lqrnet.wrappers` with its adapters, and `lqrnet.learners`. Gains follow u = -K x.
"""

from lqrnet.envs import (
    Scenario,
    make_batch_env,
    make_lqr_network,
    make_single_agent_env,
    power_grid,
)
from lqrnet.envs.agents.agent import Agent
from lqrnet.envs.agents.packets import Packet
from lqrnet.exact.floor import cost_floor
from lqrnet.exact.optimum import nash_gain, optimal_cost, optimal_gain
from lqrnet.exact.stationary import stationary_cost
from lqrnet.files.loading import load_network
from lqrnet.learners import DQG, DQP, STQ, Result, Score, evaluate, load_result, train, train_many
from lqrnet.learners.designing import design
from lqrnet.learners.logs.fitting import PlantFit, fit_plant
from lqrnet.learners.team import Team
from lqrnet.network import Network
from lqrnet.scoring.recording import Recording, record
from lqrnet.version import VERSION as __version__
from lqrnet.wrappers import DiscreteActions, GlobalState, Relay, StateTracking, ZeroFill

__all__ = [
    "DQG",
    "DQP",
    "STQ",
    "Agent",
    "DiscreteActions",
    "GlobalState",
    "Network",
    "Packet",
    "PlantFit",
    "Recording",
    "Relay",
    "Result",
    "Scenario",
    "Score",
    "StateTracking",
    "Team",
    "ZeroFill",
    "__version__",
    "cost_floor",
    "design",
    "evaluate",
    "fit_plant",
    "load_network",
    "load_result",
    "make_batch_env",
    "make_lqr_network",
    "make_single_agent_env",
    "nash_gain",
    "optimal_cost",
    "optimal_gain",
    "power_grid",
    "record",
    "stationary_cost",
    "train",
    "train_many",
]
