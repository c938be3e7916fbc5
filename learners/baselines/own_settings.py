"""The env on which a baseline trains: the given one, with the options that any entrant may set."""

from typing import Unpack

from pettingzoo import ParallelEnv

from lqrnet.envs.layers import describe_env
from lqrnet.envs.settings import EnvOptions, Settings, resolve_settings
from lqrnet.envs.views.view import PLAIN


def own_settings(env: ParallelEnv, **chosen: Unpack[EnvOptions]) -> Settings:
    settings, view = describe_env(env)
    if view != PLAIN:
        raise ValueError("this baseline takes no view: give it the env without a wrapper")
    return resolve_settings(settings.network, settings.options() | chosen)
