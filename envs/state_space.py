"""A linear controller and its view as one state-space system, found from their impulse responses.

The real view runs on the real links, so no protocol is written down twice. Only the plant is a
stand-in, whose readings are set by hand. Inputs are set by hand too, since views pass them on: the
responses then die out even where the controller is unstable on its own.
"""

from collections.abc import Callable

import numpy as np

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.loop import Actor
from lqrnet.envs.senses import Layout
from lqrnet.envs.settings import EnvOptions
from lqrnet.envs.stand_in import stand_in
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.envs.views.view import View
from lqrnet.exact.systems import System, least_system
from lqrnet.support import audit
from lqrnet.support.arrays import Floats

_MAX_SIGNALS = 300  # outputs and inputs
_MAX_STEPS = 20_000
_DIED_OUT = 1e-13  # of a response's peak
_TOO_LONG = "the controller remembers readings for too long to be written as a state space"


@audit.unwatched()
def realised(actor_for: Callable[[View], Actor], view: ViewSpec, layout: Layout) -> System:
    """Return the system from all readings to all inputs, on links that are lossless and fixed."""
    p, m = layout.outputs.total, layout.inputs.total
    if p + m > _MAX_SIGNALS:
        raise ValueError(f"state_space is limited to {_MAX_SIGNALS} outputs and inputs together")
    if (opened := least_system(_responses(actor_for, view, layout))) is None:
        raise ValueError(_TOO_LONG)
    A, B, C, D = opened
    # An input reaches the view only in the next step, so D has no part for the inputs.
    return System(A + B[:, p:] @ C, B[:, :p] + B[:, p:] @ D[:, :p], C, D[:, :p])


def _responses(actor_for: Callable[[View], Actor], view: ViewSpec, layout: Layout) -> Floats:
    """Return (lags, inputs, outputs + inputs): the answers to a unit reading or applied input."""
    inputs, links = layout.inputs, layout.links.unlimited()
    p, m = layout.outputs.total, inputs.total
    quiet: EnvOptions = {"max_cycles": 2**62, "noise_std": 0, "init_std": 0}
    quiet["message_size"] = layout.message_size
    agents, halving, deaf = (layout.outputs, inputs), np.eye(p) / 2, np.zeros((p, m))
    settings = stand_in(agents, links, layout.weights, quiet, A=halving, B=deaf, C=np.eye(p))
    env = BatchEnv(settings, p + m, view)
    actor, states, rest = actor_for(env.view), env.simulator.states, 0 * env.simulator.actions
    pushes = rest.copy()
    pushes[p + np.arange(m), inputs.owner, inputs.place] = 1

    def step(actions: Floats) -> Floats:
        planned = actor(env.step(actions, restart=False)[0])
        return planned[:, inputs.owner, inputs.place].T

    # Views act otherwise until the first packets have landed.
    crossing = 2 + (links.latency + 1) * links.longest_path(view.radius)
    actor(env.reset(0))
    for _ in range(crossing):
        step(rest)
    states[:p, :p] = 2 * np.eye(p)
    responses = [step(rest)]
    states[:] = 0
    responses.append(step(pushes))
    peaks, calm = np.abs(responses).max(axis=0), 0
    while calm < crossing:
        if len(responses) > _MAX_STEPS or not np.isfinite(peaks).all():
            raise ValueError(_TOO_LONG)
        responses.append(latest := step(rest))
        peaks = np.maximum(peaks, np.abs(latest))
        calm = calm + 1 if (np.abs(latest) <= _DIED_OUT * peaks.max(axis=0)).all() else 0
    return np.array(responses[:-calm])
