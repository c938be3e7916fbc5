"""The one place that decides how any policy is to be run on an env."""

from typing import NamedTuple

from pettingzoo import ParallelEnv

from lqrnet.envs.controllers import Controller, Policy
from lqrnet.envs.layers import is_plain, own_layer
from lqrnet.envs.parallel import base_env
from lqrnet.envs.settings import FREE_OPTIONS, Settings
from lqrnet.envs.views.view import ViewRecipe
from lqrnet.scoring.user_code.policies import SelfWrapping, is_built_in


class Prepared(NamedTuple):
    """A policy that is known to fit its env.

    Attributes:
        batched: The policy, if a batch behind `view` can stand in for the env. Otherwise it is
            None, and the policy is called on `env`, which has any wrapper that it needs.
    """

    policy: Policy
    env: ParallelEnv
    view: ViewRecipe
    batched: Controller | None

    @property
    def settings(self) -> Settings:
        return base_env(self.env).settings


def prepare(policy: Policy, env: ParallelEnv) -> Prepared:
    base = base_env(env)
    if not callable(policy):
        raise ValueError(
            f"policy must be callable, such as result.policy; got {type(policy).__name__}"
        )
    if isinstance(policy, Controller):
        view = policy.view_on(env)
        if is_built_in(policy) and is_plain(env):
            return Prepared(policy, env, view, policy)
    if isinstance(policy, Controller | SelfWrapping) and env is base:
        env = policy.wrap(base)
        _require_same_task(base_env(env).settings, base.settings)
    return Prepared(policy, env, own_layer(env).agent_view.recipe, None)


def _require_same_task(found: Settings, task: Settings) -> None:
    ours, theirs = task.options(), found.options()
    changed = [k for k in ours | theirs if k not in FREE_OPTIONS and theirs.get(k) != ours.get(k)]
    if found.network.fingerprint != task.network.fingerprint:
        changed = ["the network"]
    if changed:
        raise ValueError(f"its wrap returns another task: it changes {', '.join(changed)}")
