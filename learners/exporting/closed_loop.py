"""The poles and margins of a result's controller on the plant that it was made for."""

from typing import NamedTuple

import numpy as np

from lqrnet.envs import LQRNetworkEnv, make_lqr_network
from lqrnet.exact.margins import Margins, closed_loop, input_margins, slowest_first
from lqrnet.learners.exporting.relayed import steady_links
from lqrnet.learners.exporting.team import linear_policy
from lqrnet.learners.result import Result
from lqrnet.support.arrays import dense

_MAX_STATES = 1000  # of the plant and the controller together


class ClosedLoop(NamedTuple):
    """Limits and rounding are left out.

    Attributes:
        poles: Complex, the slowest first.
        margins: For each input, or none at all if the loop is unstable.
        is_idealised: Whether the env's links lose or hold up packets, as these do not.
    """

    poles: np.ndarray
    margins: list[Margins]
    action_names: list[str]
    dt: float | None
    is_idealised: bool


def closed_loop_of(result: Result, env: LQRNetworkEnv | None = None) -> ClosedLoop:
    """Close the loop, on links that deliver each signal at the age that an export gives it.

    Args:
        env: The result's own, with any options changed.
    """
    policy, own_env = linear_policy(result)
    env = own_env if env is None else env
    net, links, kind = env.network, env.settings.links, policy.spec.kind
    _require_small(max(net.n_states, net.n_inputs))
    if kind == "global":
        controller = policy.state_space()
    else:
        steady = steady_links(links, waiting=kind == "relay").options()
        controller = policy.state_space(make_lqr_network(net, **steady))
    _require_small(net.n_states + len(controller.A))
    loop = closed_loop(dense(net.A), dense(net.B), dense(net.C), controller)
    poles = slowest_first(np.linalg.eigvals(loop.A))
    names = [f"u{k}" for k in range(net.n_inputs)]
    if net.action_names:
        names = [f"{number} ({name})" for number, name in zip(names, net.action_names, strict=True)]
    margins = input_margins(loop) if abs(poles[0]) < 1 else []
    return ClosedLoop(poles, margins, names, net.dt, kind != "global" and not links.is_fixed)


def _require_small(size: int) -> None:
    if size > _MAX_STATES:
        raise ValueError(f"poles and margins are limited to loops of {_MAX_STATES:,} states")
