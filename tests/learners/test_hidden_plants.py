"""`team-model` on readings: it finds the hidden plant, filters, and does no harm."""

import numpy as np
import pytest
from helpers import chain, sensed_network, slow
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import lqrnet
from lqrnet import Network, design, evaluate, make_lqr_network, train
from lqrnet.learners.fits import likelihood
from lqrnet.learners.fits.hidden_plant import HiddenPlant, Start, filtered
from lqrnet.learners.fits.stretches import Stretches


def order_of(policy):
    return len(policy.designs[0].plant.A)


def over(policy, other, env):
    ours, theirs = (evaluate(each, env, 30) for each in (policy, other))
    assert ours.stable
    assert ours.local
    return ours.cost / theirs.cost


def partly_read(seed, strength=1.0, **options):
    """Six coupled states, of which three mixtures are read."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(6, 6))
    A *= rng.uniform(0.9, 0.99) / np.abs(np.linalg.eigvals(A)).max()
    B, C = strength * rng.normal(size=(6, 3)), rng.normal(size=(3, 6))
    net = Network(A, B, state_dims=[2] * 3, comm=chain(3), C=C, output_dims=[1] * 3)
    return make_lqr_network(net, **{"noise_std": 0.1, "sensor_std": 0.1} | options)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["masses", "paper", "distant", "dispatch"])
def test_the_worst_of_five_seeds_is_within_five_percent_of_the_floor(scenario):
    env = make_lqr_network(scenario, sensor_std=0.1)
    assert env.settings.noise_std == 0.1
    for result in lqrnet.train_many("team-model", env, range(5), 20_000):
        assert evaluate(result.policy, env).gap <= 1.05
        assert order_of(result.policy) == env.network.n_states
        assert result.routine


@pytest.mark.parametrize("seed", [0, slow(1), slow(2), slow(3)])
def test_it_comes_near_the_design_with_fewer_sensors_than_states(seed):
    env = partly_read(seed)
    result = train("team-model", env, 4000, seed)
    assert over(result.policy, design(env, 2).policy, env) < 1.1
    assert "exact states" not in result.message
    assert result.gain is None


@pytest.mark.parametrize(
    "options",
    [
        {"noise_std": 0, "sensor_std": 0},
        slow({"sensor_std": 0}),
        slow({"link_delay": 2}),
        slow({"init_mean": 1.0, "reward": "team", "message_size": 1}),
    ],
    ids=str,
)
def test_other_noises_and_links(options):
    env = partly_read(4, **options)
    assert over(train("team-model", env, 4000).policy, design(env, 2).policy, env) < 1.15


def test_an_input_that_shows_only_after_two_steps():
    cart = np.array([[1, 1], [0, 0.9]])
    net = Network(block_diag(cart, cart), np.eye(4)[:, 1::2], state_dims=[2, 2], comm=chain(2))
    net = Network(**net.parts(), C=np.eye(4)[::2], output_dims=[1, 1])
    env = make_lqr_network(net, sensor_std=0.1)
    assert over(train("team-model", env, 3000).policy, design(env, 2).policy, env) < 1.1


def with_unseen_state(memory, push, seen=0.9):
    A, B = np.diag([seen, seen, memory]), [[1, 0], [0, 1], [push, push]]
    sensors = {"C": np.eye(3)[:2], "output_dims": [1, 1]}
    net = Network(A, B, state_dims=[1, 2], action_dims=[1, 1], comm=chain(2), **sensors)
    return make_lqr_network(net, sensor_std=0.1)


def test_it_allows_for_a_costly_state_that_no_sensor_shows():
    env = with_unseen_state(0.8, 3)
    for result in lqrnet.train_many("team-model", env, range(4), 4000):
        assert "states that no sensor shows" in result.message
        assert over(result.policy, result.history[0].policy, env) < 0.9
        # The cost of such a state is a noisy fit, so a run may settle for a cautious law.
        is_cautious = "acts as if inputs cost" in result.message
        assert is_cautious or over(result.policy, design(env, 2).policy, env) < 1.1


@pytest.mark.parametrize(
    ("memory", "push", "steps"), [(0.8, 3, 300), slow(0.9, 3, 2000), slow(0.99, 5, 2000)]
)
def test_such_a_state_does_no_harm_where_episodes_are_too_few_to_prove_it(memory, push, steps):
    env = with_unseen_state(memory, push)
    for result in lqrnet.train_many("team-model", env, range(3), steps):
        assert over(result.policy, result.history[0].policy, env) <= 1.1


def test_nor_does_one_that_the_inputs_move_as_they_move_the_seen_ones():
    env = with_unseen_state(0.93, 3, seen=0.93)
    for result in lqrnet.train_many("team-model", env, range(3), 1000):
        assert over(result.policy, result.history[0].policy, env) <= 1.1


def test_the_start_is_judged_on_the_news_that_agents_have():
    net = Network([[0.5, 1], [1, 0.5]], np.eye(2), R=0.01 * np.eye(2), comm=chain(2))
    env = make_lqr_network(net, sensor_std=0.01, link_delay=1, dtype="float64")
    gain = lqrnet.optimal_gain(net)  # it stabilises only with fresh news
    result = train("team-model", env, 1000, initial_gain=gain)
    np.testing.assert_allclose(result.history[0].policy.state_space().D, -np.diag(np.diag(gain)))
    assert over(result.policy, design(env, 2).policy, env) < 1.2


def test_it_says_if_large_starts_cost_it_the_long_run():
    sizes = {"noise_std": 0.003, "sensor_std": 0.1}
    for init_std, is_told in ((3, True), (0.003, False)):
        env = partly_read(7, init_std=init_std, **sizes)
        result = train("team-model", env, 2000)
        assert ("lower init_std" in result.message) == is_told
        assert (evaluate(result.policy, env, 2).long_run_gap > 1.15) == is_told


def test_it_names_a_state_limit_that_ends_episodes_at_once():
    result = train("team-model", partly_read(0, init_std=6, state_limit=6), 1000)
    assert "pass state_limit in their first step" in result.message


@pytest.mark.parametrize(
    ("strength", "steps"),
    [(1, 100), (1, 300), slow(1e-4, 1000), slow(1e-3, 3000), slow(1e-2, 1000)],
)
def test_it_does_no_harm_on_little_evidence(strength, steps):
    env = partly_read(5, strength, action_limit=10)
    for result in lqrnet.train_many("team-model", env, range(3), steps):
        assert over(result.policy, result.history[0].policy, env) <= 1.1
        if result.policy is result.history[0].policy:
            assert "keeps its start" in result.message


def test_under_loss_each_agent_has_its_own_plant_and_the_result_can_be_saved(tmp_path):
    env = make_lqr_network(sensed_network(), sensor_std=0.1, link_loss=0.3, max_cycles=30)
    result = train("team-model", env, 1500, hops=1, initial_gain=np.full((4, 3), 0.01))
    assert len({id(each) for each in result.policy.designs}) > 1
    assert "not made for lost packets" in result.message
    assert over(result.policy, result.history[0].policy, env) < 1
    with pytest.warns(match="every packet arrives"):
        assert over(result.policy, design(env).policy, env) < 1.1
    result.save(tmp_path / "run.npz")
    loaded = lqrnet.load_result(tmp_path / "run.npz")
    for ours, theirs in zip(result.history, loaded.history, strict=True):
        assert order_of(ours.policy) == order_of(theirs.policy)
        inputs = (lqrnet.record(point.policy, env).inputs for point in (ours, theirs))
        np.testing.assert_allclose(*inputs, atol=1e-12)


@pytest.mark.slow
def test_a_law_that_heavy_loss_would_destabilise_is_not_taken():
    rng = np.random.default_rng(7)
    A = rng.normal(size=(6, 6))
    A *= rng.uniform(0.9, 0.999) / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.normal(size=(6, 3)) * 10 ** rng.uniform(-1, 0.5), rng.normal(size=(3, 6))
    R = np.eye(3) * 10 ** rng.uniform(-2, 1)
    net = Network(A, B, R=R, state_dims=[2] * 3, comm=chain(3), C=C, output_dims=[1] * 3)
    sensor_std = [0, 0.01, 0.3][rng.integers(3)]
    env = make_lqr_network(net, sensor_std=sensor_std, link_loss=0.6, link_delay=1)
    result = train("team-model", env, 1200, 7, hops=1)
    assert over(result.policy, result.history[0].policy, env) <= 1.1
    assert "on these links it costs more than the start" in result.message


def test_a_batch_gives_each_seed_its_own_result():
    env = partly_read(6, max_cycles=30)
    alone, (_, together) = (
        train("team-model", env, 700, 1),
        lqrnet.train_many("team-model", env, [0, 1], 700),
    )
    assert evaluate(alone.policy, env, 4).cost == evaluate(together.policy, env, 4).cost


def test_too_many_sensors_are_refused():
    with pytest.raises(ValueError, match="behind sensors, team-model is limited to 64 outputs"):
        train("team-model", make_lqr_network("ring", n_agents=33, sensor_std=0.1), hops=16)


def small_problem():
    """Return a plant, two stretches of unequal length, and their rows [y, u, y⁺, g]."""
    rng = np.random.default_rng(0)
    A, B, C, root = (rng.normal(size=shape) / 2 for shape in [(3, 3), (3, 1), (2, 3), (3, 3)])
    start = Start(rng.normal(size=3), np.diag([1.0, 2, 3]))
    plant = HiddenPlant(A, B, C, root @ root.T + np.eye(3) / 10, np.diag([0.3, 0.2]), (start,))
    paths = [(rng.normal(size=(steps + 1, 2)), rng.normal(size=(steps, 1))) for steps in (2, 4)]
    rows = np.vstack([np.hstack([y[:-1], u, y[1:], 0 * u]) for y, u in paths])
    return plant, paths, Stretches.of(rows, np.isin(range(6), [0, 2]), outputs=2)


def test_the_likelihood_is_the_density_of_all_readings_at_once():
    plant, paths, data = small_problem()
    (start,), expected = plant.starts, 0.0
    for y, u in paths:
        steps = range(len(y))
        power = [np.linalg.matrix_power(plant.A, k) for k in steps]
        effect = np.block([[plant.C @ power[abs(t - s)] * (s <= t) for s in steps] for t in steps])
        mean = effect @ np.concatenate([start.mean, *(u @ plant.B.T)])
        spread = effect @ block_diag(start.covariance, *[plant.W] * len(u)) @ effect.T
        spread += block_diag(*[plant.V] * len(y))
        expected += multivariate_normal(mean, spread).logpdf(y.ravel())
        expected += y.size * np.log(2 * np.pi) / 2
    assert filtered(plant, start, data).log_likelihood == pytest.approx(expected)


def test_the_smoothed_moments_give_the_likelihoods_slope():
    plant, _, data = small_problem()
    moments, _ = likelihood._expected(plant, [data])
    regressions, rng = likelihood._as_regressions(plant), np.random.default_rng(1)
    for k, own in enumerate(moments):
        chart = likelihood._Chart(regressions[k], own)
        move = 1e-6 * rng.normal(size=chart.size)
        ends = [[*regressions[:k], chart.at(at), *regressions[k + 1 :]] for at in (move, -move)]
        up, down = (likelihood._expected(likelihood._as_plant(end), [data])[1] for end in ends)
        assert chart.slope(0 * move, own) @ move == pytest.approx((up - down) / 2, rel=1e-5)
