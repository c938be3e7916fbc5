"""`result.learning`, and training without resets."""

import copy
import csv
import pickle

import numpy as np
import pytest
from helpers import ROOT, run, run_json, sensed_network

import lqrnet
from lqrnet import evaluate, load_result, make_lqr_network, train, train_many
from lqrnet.experiments import benchmark, compare, sweep
from lqrnet.experiments.runs import LEARNING_KEYS
from lqrnet.learners import LinearPolicy, Update
from lqrnet.support import audit


class Fixed:
    """Plays u = -K x + push on the global state, and notes what it sees."""

    view = lqrnet.DQG.view

    def __init__(self, gain, push=0.0, gives_up=False):
        self.gain, self.push, self.gives_up = gain, push, gives_up

    def start(self, task):
        self.task, self.seen = task, []
        policy = LinearPolicy(self.gain, task.states, task.inputs, self.view)
        return [Update(run, policy) for run in range(task.runs)]

    def act(self, observations):
        x = observations[:, 0, : self.task.states.total]
        return self.task.inputs.pad(self.push - x @ self.gain.T)

    def observe(self, transition):
        self.seen.append(transition)
        if self.gives_up and transition.terminated[0]:
            return [Update(0, None, "diverged", "gave up")]
        return None


class Idle(lqrnet.Agent):
    episode_steps = 10

    def __init__(self, push=0.0):
        self.push = push

    def act(self):
        return np.full(self.task.action_size, self.push)


def idle(observations):
    return {agent: np.zeros(1) for agent in observations}


def idling(env, steps, seed, options=None):
    observations, _ = env.reset(seed=seed, options=options)
    for _ in range(steps):
        observations = env.step(idle(observations))[0] if env.agents else None
        if not env.agents:
            observations, _ = env.reset()
    return idle


def exact_env(**options):
    return make_lqr_network("paper", dtype=np.float64, **options)


@pytest.mark.parametrize("resets", [True, False])
def test_the_optimum_has_no_regret_at_any_step(resets):
    env = exact_env(max_cycles=30, action_limit=100)
    best = Fixed(lqrnet.optimal_gain(env.network))
    learning = train(best, env, 1000, resets=resets).learning
    np.testing.assert_allclose(learning.curve.regret, 0, atol=1e-9)
    assert (learning.resets, learning.curve.steps[-1]) == (33 * resets, 1000)
    assert learning.gap == pytest.approx(1, abs=0.02)


def test_the_gap_is_that_of_a_score_on_such_episodes():
    env = exact_env(max_cycles=20, link_delay=2)
    learning = train(Idle, env, 200, push=0.1).learning
    floor = evaluate(idle, exact_env(max_cycles=10, link_delay=2), 5).floor
    assert learning.gap == pytest.approx(learning.cost / (learning.cost - learning.regret) / floor)


@pytest.mark.parametrize("reward", ["local", "team"])
def test_the_figures_are_those_of_the_transitions(reward):
    env = exact_env(reward=reward, state_limit=4, action_limit=2)
    learner = Fixed(np.zeros((4, 4)), push=5)
    learning = train(learner, env, 300).learning
    rewards = np.array([step.rewards[0] for step in learner.seen])
    assert learning.cost == pytest.approx(-(rewards[:, 0] if reward == "team" else rewards).sum())
    assert learning.blow_ups == sum(step.terminated[0] for step in learner.seen) > 1
    assert (learning.peak_state, learning.peak_input) == (4, 2)


def test_regret_follows_episodes_of_uneven_length():
    class Uneven(Fixed):
        episode_lengths = np.array([3])

        def observe(self, transition):
            self.episode_lengths[0] = 1 + transition.step // 7 % 5

    env = exact_env(action_limit=100)
    learning = train(Uneven(lqrnet.optimal_gain(env.network)), env, 400).learning
    np.testing.assert_allclose(learning.curve.regret, 0, atol=1e-9)


@pytest.mark.parametrize("resets", [True, False])
def test_blowing_up_early_costs_more_than_any_run_that_does_not(resets):
    env = exact_env(state_limit=4, action_limit=2)
    result = train(Fixed(np.zeros((4, 4)), 5, gives_up=True), env, 5000, resets=resets)
    worst_step = env.simulator.plant.worst_cost.sum()
    assert (result.status, result.learning.blow_ups) == ("diverged", 1)
    assert result.steps < 20 and "gave up" in result.message
    assert (5000 - result.steps) * worst_step < result.learning.cost < 5001 * worst_step


def test_a_seed_has_the_same_price_alone_and_in_a_batch():
    env = make_lqr_network(sensed_network(), sensor_std=0.1)
    batch, alone = train_many(Idle, env, [3, 4], 150)[1], train(Idle, env, 150, 4)
    assert batch.learning.stored() == alone.learning.stored()


def test_the_price_is_found_without_reading_the_plant_and_survives_pickling():
    env = make_lqr_network(noise_std=0.123)
    with audit.watching(watcher := audit.Audit(env.network.fingerprint)):
        learning = train("dqp", env, 100).learning
        assert pickle.loads(pickle.dumps(learning)).gap == learning.gap > 1
    assert (watcher.read_plant, watcher.steps) == (False, 100)


def test_a_large_network_has_a_cost_but_no_regret():
    learning = train(Idle, make_lqr_network("ring", n_agents=400), 3).learning
    assert learning.cost > 0 and (learning.regret, learning.gap) == (None, None)


def test_a_function_is_priced_as_a_learner_that_acts_alike():
    env = make_lqr_network(max_cycles=10)
    assert train(idling, env, 95).learning.stored() == train(Idle, env, 95).learning.stored()


def test_what_cannot_be_known_of_a_function_is_none():
    def on_a_copy(env, steps, seed):
        idling(copy.deepcopy(env), 5, seed)
        return idling(env, 5, seed)

    def best_of_two(env, steps, seed):
        return train_many("dqp", env, [0, 1], steps)[0]

    env = make_lqr_network()
    for function in (on_a_copy, best_of_two, lambda env, steps, seed: idle):
        assert train(function, env, 20).learning is None
    chosen = train(idling, env, 20, options={"state": 1.0}).learning
    assert chosen.cost > 0 and (chosen.regret, chosen.gap) == (None, None)
    assert train(lambda env, steps, seed: train("dqp", env, steps), env, 20).learning.regret > 0


def test_files_keep_the_price_the_mode_and_the_physical_facts(tmp_path):
    physical = {"dt": 3.0, "operating_inputs": [1.0] * 4, "operating_outputs": [2.0] * 4}
    network = lqrnet.Network(**make_lqr_network().network.parts(), **physical)
    saved = train("dqp", make_lqr_network(network), 200, resets=False)
    saved.save(tmp_path / "run.npz")
    loaded = load_result(tmp_path / "run.npz")
    assert loaded.learning.figures() == saved.learning.figures()
    np.testing.assert_array_equal(loaded.learning.curve, saved.learning.curve)
    assert (loaded.resets, loaded.network.physical_parts()) == (False, physical)
    older = load_result(ROOT / "tests" / "data" / "result-v2-st-q.npz")
    assert (older.learning, older.resets) == (None, True)


@pytest.mark.parametrize("learner", ["st-q", "dqg", "dqp", Idle, idling])
def test_learners_run_on_one_trajectory(learner):
    result = train(learner, make_lqr_network(), 350, resets=False)
    assert (result.steps, result.learning.resets, result.resets) == (350, 0, False)
    assert result.make_env().max_cycles == 100


def test_a_team_that_blows_up_without_resets_still_has_a_policy():
    result = train(Idle, exact_env(state_limit=4), 500, resets=False, push=3)
    assert (result.status, result.history[-1].step) == ("diverged", result.steps)


def test_a_function_that_resets_anyway_is_reported():
    def twice(env, steps, seed):
        idling(env, 5, seed)
        return idling(env, 5, seed)

    result = train(twice, make_lqr_network(), 10, resets=False)
    assert result.resets and "it reset the plant 1 time" in result.message


@pytest.mark.parametrize("learner", ["zeroth-order", "st-q-safeguarded"])
def test_learners_that_need_episodes_refuse(learner):
    with pytest.raises(ValueError, match="needs resets, since"):
        train(learner, make_lqr_network(), resets=False)


@pytest.mark.parametrize("value", ["no", 0, None])
def test_resets_must_be_a_bool(value):
    with pytest.raises(ValueError, match="resets must be True or False"):
        train("dqp", make_lqr_network(), 10, resets=value)
    with pytest.raises(ValueError, match="resets must be True or False"):
        compare("dqp", resets=value)


@pytest.mark.parametrize("value", [3, False, True])
def test_a_learners_own_option_named_resets_stays_its_own(value):
    class Own(Idle):
        def __init__(self, resets=7):
            self.push, self.resets = 0.0, resets

    result = train(Own, make_lqr_network(), 30, resets=value)
    assert (result.policy.agents[0].resets, result.learning.resets) == (value, 2)
    assert train(Own, make_lqr_network(), 30).policy.agents[0].resets == 7


def test_commands_show_and_draw_the_price(tmp_path):
    common = ("--steps", 300, "--seeds", 2, "--episodes", 3, "--no-resets")
    report = run_json("compare", "--learner", "dqp,zeroth-order", *common, cwd=tmp_path)
    (row,) = report["learners"]
    assert row["learning_resets"] == 0 and "needs resets" in report["refused"]["zeroth-order"]
    assert row["runs"][0]["regret_curve"]["regret"][-1] == row["runs"][0]["learning_regret"]
    assert (tmp_path / report["regret_figure"]).exists()
    done = run("train", "dqp", *common, "--plot", "regret.svg", cwd=tmp_path)
    assert "learning gap" in done.stdout and (tmp_path / "regret.svg").exists()


def test_the_benchmark_prices_learners_and_functions_alike():
    rows = benchmark([Idle, idling], scenarios="paper", steps=10, seeds=1, episodes=3)
    team, function = ([row[key] for key in LEARNING_KEYS] for row in rows[-2:])
    assert team == function and None not in team


@pytest.mark.slow
def test_a_sweep_takes_resets_as_an_axis(tmp_path):
    grid = 'scenarios = ["paper"]\nlearners = ["dqp"]\nsteps = 300\nepisodes = 3\nresets = {}'
    (tmp_path / "grid.toml").write_text(grid.format("[true, false]"))
    sweep(tmp_path / "grid.toml", tmp_path, workers=1)
    rows = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    found = [(row["with_resets"], row["learning_resets"]) for row in rows]
    assert found == [("True", "2"), ("False", "0")]
    assert (tmp_path / "regret-1-paper.png").exists()
    (tmp_path / "grid.toml").write_text(grid.format(1))
    with pytest.raises(ValueError, match="line 5: resets must be True or False"):
        sweep(tmp_path / "grid.toml", tmp_path)
