"""The baselines in JAX."""

import jax
import numpy as np
import pytest
from helpers import shuffled_network, steerable

import lqrnet
from lqrnet.experiments import benchmark
from lqrnet.wrappers.jax.stacked import StackedEnv

jax.config.update("jax_disable_most_optimizations", True)  # here, compiling takes all the time


@pytest.mark.parametrize("name", ["ippo", "mappo", "gnn"])
def test_it_learns_the_papers_plant_within_the_rules(name):
    *_, row = benchmark(name, scenarios=["paper"], seeds=1, episodes=20)
    assert row["marks"] == [] and row["gap"] < 1.05
    assert 19_000 < row["runs"][0]["counted_steps"] == row["samples"] <= 20_000


def test_dial_learns_messages_that_beat_any_static_gain():
    rows = benchmark("dial", "links", scenarios=["dispatch"], steps=200_000, seeds=1, episodes=20)
    gaps = {row["learner"]: row["gap"] for row in rows}
    assert rows[-1]["marks"] == [] and gaps["dial"] < 0.7 * gaps["static"]


def test_unlike_agents_train_and_their_policy_brings_its_messages():
    net = steerable(shuffled_network())
    env = lqrnet.make_lqr_network(net, action_limit=3, link_loss=0.2, sensor_std=0.1)
    result = lqrnet.train("dial", env, 4000, messages=2)
    score = lqrnet.evaluate(result.policy, env, 10)
    assert (score.local, score.stable, score.diverged) == (True, True, 0)
    assert score.traffic > 2 and result.steps <= 4000


@pytest.mark.parametrize("sensor_std", [0, 0.1])
def test_sending_again_repeats_the_links_and_takes_no_step(sensor_std):
    links = {"link_loss": 0.3, "link_burst": 3, "link_jitter": 2, "link_bits": 48}
    settings = lqrnet.make_lqr_network(message_size=2, sensor_std=sensor_std, **links).settings
    env, rng = StackedEnv(settings), np.random.default_rng(0)
    advance, resend = jax.jit(env.advance), jax.jit(env.resend)
    state = again = env.start(jax.random.key(0))[1]
    for key in jax.random.split(jax.random.key(1), 8):
        inputs, messages = rng.normal(size=(4, 1)), rng.normal(size=(4, 2))
        seen, state, *_ = advance(key, state, inputs, messages)
        repeated, again = resend(key, again, state.readings, messages)
        np.testing.assert_array_equal(repeated, seen)


@pytest.mark.parametrize(
    ("wrap", "arguments", "message"),
    [
        (lqrnet.Relay, {}, "takes no view"),
        (None, {"steps": 100}, "at least 304 steps"),
        (None, {"messages": 0}, "messages"),
        (None, {"rate": -1}, "rate"),
    ],
)
def test_what_cannot_work_is_refused(wrap, arguments, message):
    env = lqrnet.make_lqr_network()
    with pytest.raises(ValueError, match=message):
        lqrnet.train("dial", wrap(env) if wrap else env, **arguments)
