"""The one place that decides how any policy is to be run on an env."""

from typing import NamedTuple

from pettingzoo import ParallelEnv

from lqrnet.envs.controllers import Controller, Policy
from lqrnet.envs.layers import is_plain, own_layer
from lqrnet.envs.parallel import base_env
from lqrnet.envs.settings import FREE_OPTIONS, Settings
from lqrnet.envs.views.view import ViewRecipe
from lqrnet.scoring.user_code.policies import SelfWrapping, declared_reach, is_built_in
from lqrnet.support.checks import whole_number


class Prepared(NamedTuple):
    """A policy that is known to fit its env.

    Attributes:
        batched: The policy, if a batch behind `view` can stand in for the env. Otherwise it is
            None, and the policy is called on `env`, which has any wrapper that it needs.
        reach: The links across which the policy itself mixes observations.
    """

    policy: Policy
    env: ParallelEnv
    view: ViewRecipe
    batched: Controller | None
    reach: int

    @property
    def settings(self) -> Settings:
        return base_env(self.env).settings

    @property
    def hops(self) -> float:
        """The links that news crosses in a step: through the view, and then within the policy."""
        return self.view.hops + self.reach

    @property
    def bypassed(self) -> list[str]:
        """The options of the links that the exchanges within the policy do not suffer from."""
        links = self.settings.links
        applies = {
            "link_delay": links.delays[links.delivers].any(),
            "link_jitter": links.jitter,
            "link_loss": links.losses[links.delivers].any(),
            "comm_schedule": not links.schedule[:, links.delivers].all(),
            "link_bits": links.bits is not None,
        }
        return [name for name, is_set in applies.items() if is_set and self.reach and links.count]


def prepare(policy: Policy, env: ParallelEnv, reach: int | None = None) -> Prepared:
    base = base_env(env)
    if not callable(policy):
        raise ValueError(
            f"policy must be callable, such as result.policy; got {type(policy).__name__}"
        )
    reach = declared_reach(policy) if reach is None else whole_number("reach", reach, high=10**6)
    if isinstance(policy, Controller):
        view = policy.view_on(env)
        if is_built_in(policy) and is_plain(env):
            return Prepared(policy, env, view, policy, reach)
    if isinstance(policy, Controller | SelfWrapping) and env is base:
        env = policy.wrap(base)
        _require_same_task(base_env(env).settings, base.settings)
    return Prepared(policy, env, own_layer(env).agent_view.recipe, None, reach)


def _require_same_task(found: Settings, task: Settings) -> None:
    ours, theirs = task.options(), found.options()
    changed = [k for k in ours | theirs if k not in FREE_OPTIONS and theirs.get(k) != ours.get(k)]
    if found.network.fingerprint != task.network.fingerprint:
        changed = ["the network"]
    if changed:
        raise ValueError(f"its wrap returns another task: it changes {', '.join(changed)}")
