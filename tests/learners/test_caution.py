"""No learner ends worse than a stable start, and one that keeps its start says why."""

from runpy import run_path

import numpy as np
import pytest
from helpers import ROOT, slow

from lqrnet import Network, evaluate, make_lqr_network, train, train_many
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.horizons import HORIZONS, episode_costs
from lqrnet.learners.fits.slow_modes import slowest_decay

RELAYED = ["team-model", "certainty-equivalence", "relay-q", "local-model", "neighborhood-q"]


def rod(strengths, leak):
    """Heat that spreads slowly along a rod, with one heater for each segment."""
    size = len(strengths)
    A = np.eye(size) + leak * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))
    return Network(A, np.diag(strengths))


def over_start(result, env):
    end, start = (evaluate(policy, env, 30) for policy in (result.policy, result.history[0].policy))
    return end.ratio / start.ratio


@pytest.mark.parametrize("name", RELAYED)
def test_inputs_too_weak_to_measure_do_no_harm(name):
    env = make_lqr_network(rod([3e-6, 1e-5, 2e-6], leak=0.002))
    for result in train_many(name, env, range(3), 2000):
        assert result.stable
        assert over_start(result, env) <= 1.1
        assert "its start" in result.message or "stop short" in result.message
        assert "aise steps" in result.message or "raise max_cycles" in result.message


@pytest.mark.parametrize("name", RELAYED)
def test_a_strong_input_is_still_used_beside_weak_ones(name):
    env = make_lqr_network(rod([1e-4, 0.5, 1e-4], leak=0.05))
    result = train(name, env, 3000)
    assert result.stable
    assert over_start(result, env) < 0.8


def test_a_patch_that_only_seems_unstable_gets_no_huge_gain():
    env = make_lqr_network(rod([0.2, 1e-3, 1e-4, 0.6, 0.03, 1e-4], leak=0.02), noise_std=0.05)
    for result in train_many("neighborhood-q", env, range(4)):
        assert over_start(result, env) <= 1.1


@pytest.mark.parametrize("plant", [46, slow(82), 1031])
def test_what_drives_a_patch_from_outside_is_not_taken_for_a_coupling(plant):
    family = run_path(ROOT / "benchmarks/unseen_plants.py")
    env = family["random_env"](plant)
    result = train("neighborhood-q", env, seed=plant)
    assert family["cost_over_start"](result, env) <= 1.1
    assert "stop short" in result.message


def test_a_gain_that_needs_fresh_news_is_not_used_on_old_news():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(6, 6))
    net = Network(
        0.97 * A / np.abs(np.linalg.eigvals(A)).max(),
        np.eye(6),
        R=0.01 * np.eye(6),
        comm=[(i, i + 1) for i in range(5)],
    )
    env = make_lqr_network(net, link_delay=2)
    result = train("certainty-equivalence", env, 2000, hops=1)
    assert result.stable
    assert over_start(result, env) <= 1.1


def test_neighborhood_q_drives_a_platoon():
    env = make_lqr_network("platoon")
    results = train_many("neighborhood-q", env, range(5))
    assert all(result.stable for result in results)
    assert np.median([evaluate(result.policy, env, 20).gap for result in results]) < 1.74


@pytest.mark.parametrize("scenario", ["dispatch", slow("partners")])
def test_the_safeguard_leaves_no_slow_mode_unstable(scenario):
    env = make_lqr_network(scenario)
    for result in train_many("st-q-safeguarded", env, range(3), 60_000):
        assert result.stable
        assert over_start(result, env) < 0.9


def test_the_safeguard_says_why_it_keeps_its_start():
    result = train("dqp-safeguarded", make_lqr_network(), 1000)
    assert len(result.history) == 1
    assert "keeps its start: the budget ended before a new gain could be tried" in result.message


def test_episode_costs_of_a_scalar_loop():
    one = np.ones((1, 1, 1))
    plant = FittedPlant(0.9 * one, one, one, 2 * one, 0 * one[0], 3 * one[0], one, np.ones((1, 2)))
    loop, stage = 0.9 - 0.1, 1 + 2 * 0.1**2
    expected = 3 * stage * (1 - loop ** (2.0 * HORIZONS)) / (1 - loop**2)
    np.testing.assert_allclose(episode_costs(plant, 0.1 * one)[:, 0], expected)
    assert episode_costs(plant, -0.2 * one)[-1, 0] == np.inf


@pytest.mark.parametrize("factor", [0.5, 0.9, 1.02])
def test_the_slowest_decay_is_bounded_closely_from_above(factor):
    rng = np.random.default_rng(0)
    states = [rng.normal(size=(200, 2))]
    for _ in range(6):
        states.append(states[-1] * [factor, 0.2] + 0.1 * rng.normal(size=(200, 2)))
    assert factor <= slowest_decay(np.stack(states, axis=1)) < factor + 0.03


@pytest.mark.parametrize("name", ["team-model", "local-model"])
@pytest.mark.parametrize(
    ("decay", "strength", "options"),
    [(0.9999, 1e-3, {"noise_std": 0}), (0.99, 0.03, {"noise_std": 0.01, "max_cycles": 10})],
    ids=["no noise", "short episodes"],
)
def test_a_gain_that_pays_off_only_after_an_episode_says_so(name, decay, strength, options):
    net = Network(decay * np.eye(2), strength * np.eye(2), comm=[(0, 1)])
    env = make_lqr_network(net, **options)
    result = train(name, env, 1500)
    assert over_start(result, env) > 1.1
    assert f"may cost more than its start in an episode of {env.max_cycles} steps" in result.message


@pytest.mark.parametrize("name", ["team-model", "local-model"])
def test_endless_episodes_are_judged_too(name):
    assert train(name, make_lqr_network(max_cycles=10**9), 300).stable


def test_a_gain_that_cannot_be_checked_on_old_news_is_in_doubt():
    env = make_lqr_network(rod([1, 1], leak=0.1), link_delay=450)
    assert "news is too old to check" in train("certainty-equivalence", env, 1000).message


def test_the_safeguard_measures_a_rough_start_again():
    env = make_lqr_network(rod([1, 1, 1], leak=0.1), noise_std=0)
    for result in train_many("st-q-safeguarded", env, range(3), 12_000):
        assert over_start(result, env) < 0.5
        assert f"used {result.steps:,} " in result.message.replace("its budget of ", "")
