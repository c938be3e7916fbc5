"""The environment under PettingZoo's customary names."""

from typing import Unpack

from pettingzoo import AECEnv
from pettingzoo.utils.conversions import parallel_to_aec

from lqrnet.envs.make import make_lqr_network as parallel_env
from lqrnet.envs.scenarios import ScenarioLike
from lqrnet.envs.settings import EnvOptions

__all__ = ["env", "parallel_env"]


def env(
    scenario: ScenarioLike = "paper",
    *,
    render_mode: str | None = None,
    **options: Unpack[EnvOptions],
) -> AECEnv:
    """Return the turn-based (AEC) form of `make_lqr_network(scenario, **options)`."""
    return parallel_to_aec(parallel_env(scenario, render_mode=render_mode, **options))
