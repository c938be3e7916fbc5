import csv

import numpy as np
import pytest
from helpers import chain, mixed_network, run, run_json, sensed_network, slow

import lqrnet
from lqrnet.envs.controllers import LinearPolicy
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.scoring.evaluation import reference_scores
from lqrnet.scoring.long_run_cost import long_run_cost
from lqrnet.scoring.static import best_static_policy

NOISES = {"noise_std": [0.5, 0.2], "sensor_std": [0.3, 0, 1]}
GAIN = 0.05 * np.random.default_rng(0).normal(size=(4, 3))


@pytest.mark.parametrize("view", ["global", "zero-fill", "tracking"])
def test_the_long_run_cost_is_that_of_the_formula_and_of_long_episodes(view):
    net = sensed_network()
    env = lqrnet.make_lqr_network(net, max_cycles=1000, **NOISES)
    policy = LinearPolicy(GAIN, net.outputs, net.inputs, view)
    exact = lqrnet.stationary_cost(net, GAIN, view, **NOISES)
    assert long_run_cost(policy, env.settings, ViewSpec(view)) == pytest.approx(exact, rel=1e-5)
    assert lqrnet.evaluate(policy, env).cost / 1000 == pytest.approx(exact, rel=0.02)


def test_the_long_run_gap_is_held_against_the_floor_with_the_sensors_noise():
    env, noises = lqrnet.make_lqr_network(sensor_std=0.3), {"noise_std": 0.1, "sensor_std": 0.3}
    policy = best_static_policy(env.settings)
    cost = lqrnet.stationary_cost(env.network, policy.gain, "zero-fill", **noises)
    expected = cost / lqrnet.cost_floor(env.network, **noises)
    assert lqrnet.evaluate(policy, env, 10).long_run_gap == pytest.approx(expected)


def test_the_optimum_has_no_gap():
    scores = reference_scores(lqrnet.make_lqr_network("masses", 2), 20)
    assert scores["zero"].gap > 1
    assert (scores["optimum"].gap, scores["optimum"].below_floor) == (None, False)


@pytest.mark.parametrize("name", ["local-model", "neighborhood-q"])
def test_patches_that_hold_no_input_together_with_an_output(name):
    A = 0.5 * np.eye(7) + 0.1 * np.eye(7, k=1) + 0.1 * np.eye(7, k=-1)
    net = lqrnet.Network(A, np.eye(7)[0], action_dims=[1] + [0] * 6, C=np.eye(7)[6])
    assert not lqrnet.train(name, lqrnet.make_lqr_network(net), 400).gain.toarray().any()


@pytest.mark.parametrize("delay", [0, 2])
def test_the_best_static_gain_cannot_be_improved_by_a_small_change(delay):
    net = sensed_network()
    settings = lqrnet.make_lqr_network(net, link_delay=delay, init_std=0, **NOISES).settings
    best = best_static_policy(settings)

    def cost(gain):
        policy = LinearPolicy(gain, net.outputs, net.inputs, "zero-fill")
        return long_run_cost(policy, settings, policy.view)

    changes = 0.01 * np.random.default_rng(0).normal(size=(3, *GAIN.shape))
    assert cost(best.gain) < min(cost(best.gain + change) for change in (*changes, *-changes))


@pytest.mark.parametrize(("gain", "stable"), [(-0.5, True), (-3, False)])
def test_a_callable_gets_its_verdicts(gain, stable):
    env = lqrnet.make_lqr_network(sensor_std=0.1, max_cycles=20)
    score = lqrnet.evaluate(lambda seen: {a: gain * row[:1] for a, row in seen.items()}, env, 10)
    assert (score.stable, score.local) == (stable, True)


def test_a_policy_that_looks_at_the_true_state_is_not_local():
    env = lqrnet.make_lqr_network("masses", 2, max_cycles=20)
    score = lqrnet.evaluate(lambda seen: dict(zip(seen, -env.state()[1::2], strict=True)), env, 10)
    assert score.local is False


def test_a_policy_on_states_is_refused():
    states = mixed_network()
    policy = LinearPolicy(0, states.states, states.inputs)
    with pytest.raises(ValueError, match="with 6 outputs, but env has 3 agents with 3"):
        lqrnet.evaluate(policy, lqrnet.make_lqr_network(sensed_network()))


@pytest.mark.parametrize(
    "name",
    [
        *("local-model", "neighborhood-q", "st-q"),
        *map(slow, ("certainty-equivalence", "relay-q", "dqg", "dqp-safeguarded", "zeroth-order")),
    ],
)
def test_learners_run_with_a_single_sensor_and_say_what_they_take_it_for(name):
    A = 0.5 * np.eye(5) + 0.2 * np.eye(5, k=1)
    net = lqrnet.Network(A, np.eye(5), C=np.eye(5)[0], comm=chain(5))
    result = lqrnet.train(name, lqrnet.make_lqr_network(net, sensor_std=0.1), 1000)
    assert result.gain.shape == (5, 1)
    assert "takes the sensors' readings for exact states" in result.message
    assert not result.routine


def test_commands_hold_no_gain_on_readings_against_the_optimum(tmp_path):
    swapped = lqrnet.Network(np.diag([0.5, 0.8]), np.eye(2), C=[[0, 2], [1, 0]], comm=chain(2))
    swapped.save(tmp_path / "plant.json")
    given = ("--scenario", "plant.json", "--steps", 200, "--seeds", 1)
    rows = run_json("compare", "--learner", "team-model", *given, cwd=tmp_path)["learners"]
    (row,) = (row for row in rows if row["learner"] == "team-model")
    assert row["distance_to_optimal"] is row["runs"][0]["gain_error"] is None


def test_watch_shows_the_readings(tmp_path):
    env = lqrnet.make_lqr_network("masses", 2, max_cycles=10)
    result = lqrnet.train("dqp", env, 10)
    result.save(tmp_path / "run.npz")
    assert run("watch", "run.npz", cwd=tmp_path).returncode == 0
    with (tmp_path / "out/watch.csv").open() as file:
        shown = [float(row["y1"]) for row in csv.DictReader(file) if row["policy"] == "result"]
    np.testing.assert_allclose(shown, lqrnet.record(result.policy, env).readings[:-1, 1])
