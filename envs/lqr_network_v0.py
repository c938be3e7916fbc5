"""The environment under PettingZoo's customary names."""

from typing import Any

from pettingzoo import AECEnv
from pettingzoo.utils.conversions import parallel_to_aec

from lqrnet.envs.make import make_lqr_network as parallel_env

__all__ = ["env", "parallel_env"]


def env(scenario: Any = "paper", **options: Any) -> AECEnv:
    """Return the turn-based (AEC) form of `make_lqr_network(scenario, **options)`."""
    return parallel_to_aec(parallel_env(scenario, **options))
