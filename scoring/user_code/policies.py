"""What a policy offers besides being callable. A user's own says so only by its attributes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeGuard

from pettingzoo import ParallelEnv

from lqrnet.envs.controllers import Controller, Policy
from lqrnet.scoring.user_code.resets import reset
from lqrnet.support.arrays import Matrix


@dataclass(frozen=True)
class SelfWrapping:
    """An entrant's policy, which needs the wrappers that its method `wrap` puts on an env."""

    policy: Policy
    wrap: Callable[[ParallelEnv], ParallelEnv]

    def __call__(self, observations: dict[str, Any]) -> Mapping[str, Any]:
        return self.policy(observations)

    def reset(self) -> None:
        reset(self.policy)


def with_own_wrap(policy: Policy) -> Policy:
    """Have a policy's `wrap` honoured. `evaluate` by itself calls only that of a controller."""
    wrap = getattr(policy, "wrap", None)
    if wrap is None or isinstance(policy, Controller | SelfWrapping):
        return policy
    return SelfWrapping(policy, wrap)


def declared_reach(policy: Policy) -> int:
    """Return the policy's attribute `reach`. Anything but a count of links does not count."""
    reach = getattr(policy.policy if isinstance(policy, SelfWrapping) else policy, "reach", 0)
    return max(int(reach), 0) if isinstance(reach, Integral) else 0


def is_built_in(policy: object) -> TypeGuard[Controller]:
    """Say whether it is a controller of our own, which gives each agent only its own row."""
    is_ours = isinstance(policy, Controller) and type(policy).__module__.startswith("lqrnet.")
    return is_ours and not vars(policy).keys() & {"act", "reset"}


def gain_of(policy: object, shape: tuple[int, int] | None = None) -> Matrix | None:
    """Return a policy's `gain`. Given a `shape`, anything else of that name does not count."""
    gain = getattr(policy.policy if isinstance(policy, SelfWrapping) else policy, "gain", None)
    return gain if shape in (None, getattr(gain, "shape", ())) else None
