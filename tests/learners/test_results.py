"""What a result records, and its files."""

import json

import numpy as np
import pytest
from helpers import ROOT, assert_same_network, sensed_network, shuffled_network

import lqrnet
from lqrnet import Network, evaluate, load_result, make_lqr_network, train
from lqrnet.learners.specs import LEARNERS
from lqrnet.support.arrays import dense


@pytest.mark.parametrize("name", LEARNERS)
def test_a_loaded_result_acts_as_the_saved_one(name, tmp_path):
    env = make_lqr_network(message_size=1, link_delay=1)
    saved = train(name, env, 2000, seed=5)
    saved.save(tmp_path / "run")
    loaded = load_result(tmp_path / "run")
    assert repr(loaded) == repr(saved)
    for a, b in zip(loaded.history, saved.history, strict=True):
        assert (a.step, a.traffic) == (b.step, b.traffic)
        np.testing.assert_array_equal(dense(a.gain), dense(b.gain))
    assert evaluate(loaded.policy, env, 5) == evaluate(saved.policy, env, 5)
    observations, _ = saved.policy.wrap(env).reset(seed=0)
    np.testing.assert_equal(loaded.policy(observations), saved.policy(observations))


@pytest.mark.parametrize(
    ("name", "steps"), [("st-q", 5000), ("relay-q", 400), ("neighborhood-q", 400)]
)
def test_results_of_format_1_still_open(name, steps):
    result = load_result(ROOT / "tests" / "data" / f"result-v1-{name}.npz")
    assert (result.learner, result.steps, result.history[-1].step) == (name, steps, steps)
    assert evaluate(result.policy, make_lqr_network()).ratio < 1.05


@pytest.mark.parametrize("name", ["st-q", "team-model", "local-model"])
def test_results_of_format_2_still_open(name):
    result = load_result(ROOT / "tests" / "data" / f"result-v2-{name}.npz")
    assert (result.learner, result.release, result.stable) == (name, "0.2.0", True)
    score = evaluate(result.policy, result.make_env())
    assert (result.env_options["link_delay"], score.warnings) == (1, ())
    assert score.gap < 1.15


@pytest.mark.parametrize("name", ["st-q", "team-model"])
def test_results_of_format_3_still_open(name):
    result = load_result(ROOT / "tests" / "data" / f"result-v3-{name}.npz")
    assert_same_network(result.network, sensed_network())
    assert (result.gain.shape, result.env_options["sensor_std"]) == ((4, 3), [0.1, 0, 0.2])
    assert result.policy.states.sizes.tolist() == [1, 0, 2]
    assert evaluate(result.policy, result.make_env(), 5).diverged == 0


def test_a_policy_that_filters_still_opens_with_each_agents_plant():
    result = load_result(ROOT / "tests" / "data" / "result-v3-filter.npz")
    assert [len(design.plant.A) for design in result.policy.designs] == [22, 22, 6]
    assert evaluate(result.policy, result.make_env(), 5).cost == pytest.approx(14.89251)


def header_of(path):
    return json.loads(str(np.load(path)["header"]))


@pytest.mark.parametrize("name", LEARNERS)
def test_a_result_keeps_its_sensors(name, tmp_path):
    network = Network(**sensed_network().parts(), output_names=["a", "b", "c"])
    scenario = lqrnet.Scenario(network, initial_gain=np.full((4, 3), 0.01))
    env = make_lqr_network(scenario, sensor_std=[0.1, 0, 0.2], noise_std=[0.1, 0.3])
    saved = train(name, env, 600)
    saved.save(path := tmp_path / "run.npz")
    loaded = load_result(path)
    assert_same_network(loaded.network, network)
    assert (header_of(path)["version"], loaded.env_options) == (3, saved.env_options)
    np.testing.assert_array_equal(dense(loaded.gain), dense(saved.gain))
    np.testing.assert_array_equal(loaded.initial_gain, scenario.initial_gain)
    assert evaluate(loaded.policy, loaded.make_env(), 3) == evaluate(saved.policy, env, 3)


@pytest.mark.parametrize(
    ("parts", "sensor_std", "version"),
    [({}, 0, 2), ({}, 0.1, 3), ({"G": 2}, 0, 3), ({"C": 2}, 0, 3), ({"output_names": "y"}, 0, 3)],
)
def test_earlier_releases_open_only_what_they_understand(parts, sensor_std, version, tmp_path):
    saved = train("dqp", make_lqr_network(Network(0.5, 1, **parts), sensor_std=sensor_std), 1)
    saved.save(path := tmp_path / "run.npz")
    assert header_of(path)["version"] == version
    assert ("sensor_std" in header_of(path)["run"]["env_options"]) == bool(sensor_std)
    assert load_result(path).env_options == saved.env_options


def test_other_files_are_not_taken_for_results(tmp_path):
    path = tmp_path / "run.npz"
    good = dict(np.load(ROOT / "tests" / "data" / "result-v1-relay-q.npz"))
    newer = json.dumps(json.loads(str(good["header"])) | {"version": 5})
    for arrays, message in [
        ({"A": np.eye(2)}, "not a result"),
        (good | {"header": newer}, "Upgrade lqrnet"),
        (good | {"gains": good["gains"] * np.nan}, "damaged"),
        (good | {"steps": good["steps"][:1]}, "damaged"),
        (good | {"gains": np.array([{}])}, "pickled"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match=message):
            load_result(path)


def test_a_file_brings_its_env_and_options(tmp_path):
    options = {"noise_std": [0.1] * 5 + [0], "link_delay": 1, "comm_schedule": [[(0, 1)], [(2, 1)]]}
    env = make_lqr_network(shuffled_network(), max_cycles=20, init_mean=0.5, **options)
    train("certainty-equivalence", env, 300, hops=1).save(tmp_path / "run.npz")
    result = load_result(tmp_path / "run.npz")
    assert_same_network(result.network, env.network)
    assert (result.release, result.stable) == (lqrnet.__version__, True)
    assert (result.learner_options["hops"], result.learner_options["tolerance"]) == (1, 1e-7)
    score = evaluate(result.policy, result.make_env(), 20)
    assert score == evaluate(result.policy, env, 20)
    assert not score.warnings


def test_a_learner_objects_own_options_are_recorded():
    options = train(
        lqrnet.STQ(mixing_rounds=3, step_size=0.02), make_lqr_network(), 5
    ).learner_options
    assert (options["mixing_rounds"], options["step_size"]) == (3, 0.02)


def test_a_policy_scored_on_another_network_says_so(tmp_path):
    train("dqp", make_lqr_network(), 1000).save(tmp_path / "run.npz")
    score = evaluate(load_result(tmp_path / "run.npz").policy, make_lqr_network("building"))
    assert any("another network" in warning for warning in score.warnings)


def test_a_result_of_format_1_has_no_env():
    with pytest.raises(ValueError, match="does not record its env"):
        load_result(ROOT / "tests" / "data" / "result-v1-st-q.npz").make_env()


@pytest.mark.parametrize("name", ["dqg", "dqp", "st-q"])
@pytest.mark.parametrize("seed", range(4))
def test_stable_agrees_with_the_exact_loop(name, seed):
    rng = np.random.default_rng(seed)
    env = make_lqr_network("distant")
    view = {"dqg": "global", "dqp": "zero-fill", "st-q": "tracking"}[name]
    for _ in range(5):
        K = lqrnet.optimal_gain(env.network) + 0.25 * rng.normal(size=(6, 6))
        result = train(name, env, 1, initial_gain=K)
        assert result.stable is (lqrnet.stationary_cost(env.network, K, view) < np.inf)
        assert ("does not stabilise" in result.message) is not result.stable


@pytest.mark.parametrize(("pole", "stable"), [(0.99999, True), (1, False), (1.00001, False)])
def test_stable_tells_slow_modes_apart(pole, stable):
    env = make_lqr_network(Network([[pole, 1], [0, 0.5]], np.eye(2)))
    assert train("dqp", env, 1).stable is stable


def test_stable_is_for_the_envs_links():
    K = [[0.5, 2.0], [-2.0, 0.5]]
    net = Network(K, np.eye(2))
    links = [{}, {"link_delay": 3}, {"link_loss": 0.9}, {"link_loss": 0.01}]
    verdicts = [train("dqp", make_lqr_network(net, **o), 1, initial_gain=K).stable for o in links]
    assert verdicts == [True, False, False, True]


def test_too_many_seeds_are_refused():
    with pytest.raises(ValueError, match="limited to 100,000"):
        lqrnet.train_many("dqp", make_lqr_network(), range(10**12))


@pytest.mark.parametrize("n_agents", [4, 2001], ids=["dense", "sparse"])
def test_a_starting_gain_is_stored_without_a_new_version(n_agents, tmp_path):
    env = make_lqr_network("ring", n_agents)
    train("local-model", env, 1).save(path := tmp_path / "run.npz")
    assert header_of(path)["version"] == 2
    stored = load_result(path).make_env().settings.initial_gain
    np.testing.assert_array_equal(dense(stored), dense(env.settings.initial_gain))


@pytest.mark.parametrize("name", LEARNERS)
def test_what_a_result_records_repeats_its_run(name, tmp_path):
    first = train(name, make_lqr_network("ring", 4, link_loss=0.1), 1200, seed=3)
    first.save(tmp_path / "run.npz")
    for result in (first, load_result(tmp_path / "run.npz")):
        env, options = result.make_env(), result.learner_options
        again = train(result.learner, env, result.steps, result.seed, **options)
        assert (again.status, again.traffic) == (first.status, first.traffic)
        np.testing.assert_array_equal(dense(again.gain), dense(first.gain))


@pytest.mark.parametrize("ending", ["mat", "MAT", "json", "csv", "pkl", "npy"])
def test_a_name_that_promises_another_format_is_refused(ending, tmp_path):
    with pytest.raises(ValueError, match=r"end its name in \.npz"):
        train("dqp", make_lqr_network(), 1).save(tmp_path / f"run.{ending}")
    assert not list(tmp_path.iterdir())
