import copy

import numpy as np
import pytest
from helpers import ONE_LINK_AT_A_TIME, damp, idle

import lqrnet
from lqrnet.envs.auditing import CHOSEN_STARTS, OTHER_PLANT, TaskAudit
from lqrnet.envs.scenarios import ring
from lqrnet.support import audit


def step(env, **options):
    env.reset(seed=0, options=options)
    env.step(idle(env))


def audited(train, scenario="paper", **options):
    env = lqrnet.make_lqr_network(scenario, **options)
    with audit.watching(watcher := TaskAudit(env.settings)):
        train(env)
    return watcher


@pytest.mark.parametrize(
    "change",
    [
        {"noise_std": 0},
        {"noise_std": [0.1, 0.1, 0.1, 0]},
        {"init_std": 7},
        {"init_mean": 1},
        {"action_limit": 1e4},
        {"state_limit": 1e6},
        {"link_loss": 0.0},
        {"link_delay": 1},
        {"comm_schedule": ONE_LINK_AT_A_TIME},
        {"max_cycles": 10_000},
    ],
)
def test_steps_under_other_options_are_noted_by_name(change):
    other = lqrnet.make_lqr_network(**{"link_loss": 0.3, **change})
    assert audited(lambda _: other.reset(), link_loss=0.3).differences == set()
    assert audited(lambda _: step(other), link_loss=0.3).differences == set(change)


def test_changes_to_the_env_that_was_handed_over_are_noted():
    def lengthen(env):
        step(env)
        env.max_cycles += 1
        step(env)

    assert audited(lengthen).differences == {"max_cycles"}
    assert audited(lambda env: step(env, state=np.ones(4))).differences == {CHOSEN_STARTS}


def test_what_is_the_same_task_is_counted_and_not_noted():
    def train(env):
        same = {"noise_std": env.settings.noise_stds, "max_cycles": 3}
        step(copy.deepcopy(env))
        step(lqrnet.make_lqr_network(message_size=2, reward="team", dtype=np.float64, **same))
        lqrnet.train_many("certainty-equivalence", env, range(2), steps=100)

    watcher = audited(train)
    assert (watcher.differences, watcher.steps) == (set(), 202)
    assert audited(lambda env: lqrnet.evaluate(damp, env, 5)).differences == set()


RING = ring().network
ALTERED = lqrnet.Network(**RING.parts() | {"A": 0.9 * RING.A})


@pytest.mark.parametrize("other", [lambda: ring(4), lambda: ring(seed=1), lambda: ALTERED])
def test_another_plant_is_noted_even_after_samples_of_the_task(other):
    def train(env):
        step(env)
        step(lqrnet.make_lqr_network(other()))

    assert audited(train, "ring").differences == {OTHER_PLANT}


def test_a_model_is_the_entrants_own_only_after_it_has_samples():
    def imagine(_):
        model = lqrnet.Network(0.5 * np.eye(4), np.eye(4))
        step(lqrnet.make_lqr_network(model, noise_std=0), state=np.ones(4))

    watcher = audited(lambda env: (step(env), imagine(env)))
    assert (watcher.differences, watcher.steps) == (set(), 1)
    assert audited(imagine).differences == {OTHER_PLANT}
