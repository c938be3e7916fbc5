"""The simulator, the environments over it, and the scenario library."""

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.make import make_batch_env, make_lqr_network, make_single_agent_env, register_ids
from lqrnet.envs.parallel import LQRNetworkEnv
from lqrnet.envs.scenarios import Scenario, power_grid
from lqrnet.envs.single_agent import SingleAgentEnv

__all__ = [
    "BatchEnv",
    "LQRNetworkEnv",
    "Scenario",
    "SingleAgentEnv",
    "make_batch_env",
    "make_lqr_network",
    "make_single_agent_env",
    "power_grid",
]

register_ids()
