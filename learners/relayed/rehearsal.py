"""Trying policies on a fitted plant, over links like the task's."""

import itertools
from collections.abc import Iterable

import numpy as np

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.controllers import LinearController
from lqrnet.envs.loop import transitions
from lqrnet.envs.stand_in import stand_in
from lqrnet.learners.fits.likelihood import positive
from lqrnet.learners.fits.sensed_plant import SensedPlant
from lqrnet.learners.protocol import Task
from lqrnet.support import audit


@audit.unwatched()
def rehearsed_costs(
    task: Task, plant: SensedPlant, policies: Iterable[LinearController], copies: int, steps: int
) -> list[float]:
    """Return each policy's cost, with the same starts, noise and luck on the links for all."""
    A, B, C, W, V, (start, *_) = plant.hidden
    settings = stand_in(
        (task.states, task.inputs),
        task.links.unlimited(),
        task.weights,
        {"max_cycles": steps, "noise_std": 1, "sensor_std": np.sqrt(np.diag(V))},
        A=A,
        B=B,
        C=C,
        G=np.linalg.cholesky(positive(W)),
        Q=plant.Q,
        R=plant.R,
    )
    draws = np.random.default_rng(0).normal(size=(copies, len(A)))
    states = start.mean + draws @ np.linalg.cholesky(positive(start.covariance)).T
    options, costs = {"state": np.pad(states, [(0, 0), (0, task.agents)])}, []
    for policy in policies:
        env = BatchEnv(settings, copies, policy.view)
        played = transitions(env, policy.actor(env.view), env.reset(0, options))
        costs.append(-sum(float(step.rewards.sum()) for step in itertools.islice(played, steps)))
    return costs
