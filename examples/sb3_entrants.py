"""Stable-Baselines3's PPO as entrants: `lqrnet benchmark examples/sb3_entrants.py:ppo`."""

from typing import Any

import lqrnet
from lqrnet.learners.baselines.sb3_ppo import sb3_ppo


def ppo(env: Any, steps: int, seed: int) -> Any:
    """Acts on an agent's own state and its neighbours'."""
    return sb3_ppo(env, steps, seed)


def ppo_relay(env: Any, steps: int, seed: int) -> Any:
    """Acts on all that a relay of one hop a step has delivered."""
    policy = sb3_ppo(_relayed(env), steps, seed)
    policy.wrap = _relayed
    return policy


def _relayed(env: Any) -> lqrnet.Relay:
    return lqrnet.Relay(env, hops=1)
