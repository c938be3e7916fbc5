"""Finding our own layers among a user's wrappers, and whether the user has changed them."""

import inspect

from pettingzoo import AECEnv, ParallelEnv

from lqrnet.envs.parallel import LQRNetworkEnv, base_env
from lqrnet.envs.settings import Settings
from lqrnet.envs.viewed import ViewWrapper
from lqrnet.envs.views.view import ViewRecipe


def own_layer(env: ParallelEnv) -> LQRNetworkEnv | ViewWrapper:
    """Return our view among the wrappers of `env`, or else our env itself."""
    base, waiting, seen = base_env(env), [env], set()
    while waiting:
        layer = waiting.pop()
        if isinstance(layer, ViewWrapper) and layer.env is base:
            return layer
        seen.add(id(layer))
        within = (value for value in vars(layer).values() if id(value) not in seen)
        waiting += [value for value in within if isinstance(value, ParallelEnv | AECEnv)]
    return base


def is_changed(layer: LQRNetworkEnv | ViewWrapper) -> bool:
    """Say whether a subclass, or an attribute, replaces a method that affects a run."""
    ours = LQRNetworkEnv if isinstance(layer, LQRNetworkEnv) else ViewWrapper
    harmless = {"render", "close"}
    return any(
        getattr(getattr(layer, name), "__func__", None) is not method
        for name, method in vars(ours).items()
        if inspect.isfunction(method) and name not in harmless and not name.startswith("__")
    )


def is_plain(env: ParallelEnv) -> bool:
    """Say whether `env` is ours, under at most a view, so that a batch can stand in for it."""
    return own_layer(env) is env and not is_changed(base_env(env)) and not is_changed(env)


def describe_env(env: ParallelEnv) -> tuple[Settings, ViewRecipe]:
    """Return what it takes to build batches that behave as `env` does."""
    if not is_plain(env):
        raise ValueError(
            f"{type(env).__name__} would be bypassed, since this runs on the batch simulator: "
            f"pass the env itself, or the env under one of lqrnet's wrappers, with no "
            f"method replaced"
        )
    return base_env(env).settings, own_layer(env).agent_view.recipe
