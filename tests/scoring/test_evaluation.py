"""Scores, and all that may come between a policy and the plant."""

import copy

import numpy as np
import pytest
from helpers import damp, exact_env, lazy, mixed_network, shuffled_network
from pettingzoo.utils.wrappers import BaseParallelWrapper, MultiEpisodeParallelEnv
from scipy import sparse

import lqrnet
from lqrnet import Network, evaluate, make_lqr_network, train
from lqrnet.envs import LQRNetworkEnv
from lqrnet.exact.sparse_optimum import sparse_optimal_gain
from lqrnet.learners import LinearPolicy
from lqrnet.scoring.episodes import episode_seeds, play_all
from lqrnet.scoring.references import run_optimum
from lqrnet.wrappers import ViewSpec


def test_the_optimum_scores_exactly_one():
    env = lqrnet.GlobalState(make_lqr_network(dtype=np.float64))
    K = lqrnet.optimal_gain(env.network)
    score = evaluate(
        lambda seen: {a: -K[i] @ seen[a] for i, a in enumerate(seen)}, env, episodes=10
    )
    assert (score.ratio, *score.interval) == pytest.approx((1, 1, 1))
    assert (score.diverged, score.traffic) == (0, 1)


@pytest.mark.parametrize("name", ["st-q", "relay-q", "neighborhood-q"])
def test_a_policy_scores_alike_as_a_callable_and_in_the_batch(name):
    env = make_lqr_network(
        mixed_network(), message_size=1, link_loss=0.3, max_cycles=20, init_std=0.3
    )
    policy = train(name, env, 1000).policy
    fast = evaluate(policy, env, episodes=5)
    slow = evaluate(policy, BaseParallelWrapper(policy.wrap(env)), episodes=5)
    assert (slow.cost, slow.traffic) == pytest.approx((fast.cost, fast.traffic))
    with pytest.raises(ValueError, match=r"policy\.wrap\(env\)"):
        policy(env.reset()[0])
    with pytest.raises(ValueError, match="the policy is for 3 agents"):
        evaluate(policy, make_lqr_network())


def test_the_score_does_not_depend_on_the_reward():
    assert evaluate(lazy, make_lqr_network(), 5) == evaluate(
        lazy, make_lqr_network(reward="team"), 5
    )


def test_the_optimum_follows_a_change_of_max_cycles():
    env = make_lqr_network()
    policy = train("dqp", env, 1000).policy
    evaluate(policy, env, 5)
    env.max_cycles = 7
    assert evaluate(policy, env, 5) == evaluate(policy, make_lqr_network(max_cycles=7), 5)


@pytest.mark.slow
def test_the_interval_covers_the_true_ratio():
    env = make_lqr_network(max_cycles=10)
    policy = train("dqp", env, 1000).policy
    truth = evaluate(policy, env, episodes=20_000, seed=999).ratio
    intervals = [evaluate(policy, env, seed=seed).interval for seed in range(100)]
    assert 85 <= sum(low <= truth <= high for low, high in intervals) < 100


def test_a_stateful_policy_is_reset_before_each_episode():
    class Counter:
        def __init__(self):
            self.lengths = []

        def reset(self):
            self.lengths.append(0)

        def __call__(self, seen):
            self.lengths[-1] += 1
            return dict.fromkeys(seen, 0.0)

    counter = Counter()
    evaluate(counter, make_lqr_network(max_cycles=4), episodes=3)
    assert counter.lengths == [4, 4, 4]


@pytest.mark.parametrize("action", [1e300, np.inf, np.nan])
def test_a_diverging_agent_gets_a_finite_bad_score(action):
    score = evaluate(lambda seen: dict.fromkeys(seen, action), make_lqr_network(), episodes=3)
    assert score.diverged == 1
    assert 1000 < score.interval[0] <= score.ratio <= score.interval[1] < np.inf


def test_no_cost_gives_no_ratio():
    with pytest.raises(ValueError, match="optimal cost is zero"):
        evaluate(lambda seen: seen, exact_env(init_std=0))


def optimal_policy(network, *view, gain=None):
    gain = lqrnet.optimal_gain(network) if gain is None else gain
    return LinearPolicy(gain, network.states, network.inputs, ViewSpec(*view))


def says(score, words):
    return any(words in warning for warning in score.warnings)


def test_an_ordinary_score_has_no_warnings():
    score = evaluate(damp, make_lqr_network(link_delay=1))
    assert (score.local, score.warnings, score.traffic, score.bits) == (True, (), 1, 32)
    assert score.floor == pytest.approx(1.191, abs=0.002)
    assert score.gap == score.ratio / score.floor


def test_the_floor_follows_the_view():
    env = make_lqr_network("dispatch")
    views = [env, lqrnet.ZeroFill(env), lqrnet.Relay(env, 1), lqrnet.StateTracking(env)]
    views += [lqrnet.Relay(env, 2), lqrnet.GlobalState(env)]
    floors = [evaluate(lazy, view, 1).floor for view in views]
    assert floors[0] == floors[1] == floors[2] > floors[3] == floors[4] > 1 > floors[5] > 0.99
    assert evaluate(optimal_policy(env.network, "tracking"), env, 1).floor == floors[3]


class Coarse(lqrnet.StateTracking):
    def step(self, actions):
        seen, *rest = super().step(actions)
        return {agent: np.round(2 * row) / 2 for agent, row in seen.items()}, *rest


def test_a_subclass_of_a_view_is_run_or_refused():
    env = make_lqr_network()
    policy = optimal_policy(env.network, "tracking")
    assert evaluate(policy, Coarse(env), 20).ratio > 1.3 > evaluate(policy, env, 20).ratio
    with pytest.raises(ValueError, match="Coarse would be bypassed"):
        train("st-q", Coarse(env))

    class Preset(lqrnet.StateTracking):
        def __init__(self, env):
            super().__init__(env, 5)

    assert train("st-q", Preset(env), 5).learner_options["mixing_rounds"] == 5


def test_a_changed_env_is_run_with_a_warning_and_not_trained_on():
    class Numb(LQRNetworkEnv):
        def step(self, actions):
            return super().step(lazy(actions))

    patched = make_lqr_network()
    patched.step = lambda actions: LQRNetworkEnv.step(patched, lazy(actions))
    for env in (Numb(patched.settings), patched):
        score = evaluate(optimal_policy(env.network, "global"), env, 5)
        assert score.ratio == evaluate(lazy, make_lqr_network(), 5).ratio
        assert says(score, "changed one")
        with pytest.raises(ValueError, match="would be bypassed"):
            train("dqg", env)


def test_a_view_is_never_left_out():
    env = make_lqr_network("ring", 5)  # whose own observations happen to have 5 entries
    policy = optimal_policy(env.network, "global")
    with pytest.raises(ValueError, match=r"around policy.wrap\(env\)"):
        evaluate(policy, BaseParallelWrapper(env))
    assert evaluate(policy, BaseParallelWrapper(policy.wrap(env)), 5).ratio == pytest.approx(1)


def test_a_wrapper_that_goes_on_after_an_episode_changes_nothing():
    env = make_lqr_network()
    assert evaluate(damp, MultiEpisodeParallelEnv(env, 3), 10) == evaluate(damp, env, 10)


class Reseeding(BaseParallelWrapper):
    def reset(self, seed=None, options=None):
        return self.env.reset(seed=1)


class AtRest(BaseParallelWrapper):
    def reset(self, seed=None, options=None):
        return self.env.reset(seed=seed, options={"state": 0})


class Impatient(BaseParallelWrapper):
    @property
    def agents(self):
        return self.env.agents if self.env.simulator.channel.step[0] < 5 else []


class Shortening(BaseParallelWrapper):
    def reset(self, seed=None, options=None):
        self.env.max_cycles = 5
        return self.env.reset(seed=seed)


class Swapped(BaseParallelWrapper):
    unwrapped = make_lqr_network("building")


@pytest.mark.parametrize("wrapper", [Reseeding, AtRest, Impatient, Shortening, Swapped])
def test_a_wrapper_that_breaks_the_pairing_is_refused(wrapper):
    with pytest.raises(ValueError, match=f"a score needs .* {wrapper.__name__}"):
        evaluate(damp, wrapper(make_lqr_network()), 3)


def test_limits_that_bind_on_the_optimum():
    score = evaluate(lazy, make_lqr_network(noise_std=1, state_limit=0.5, action_limit=0.3))
    assert (score.diverged, score.gap, score.floor) == (1, None, None)
    assert says(score, "limits bind on the optimum too")
    assert says(evaluate(damp, make_lqr_network(action_limit=0.05), 5), "pass action_limit")


def test_no_gap_where_blowing_up_is_cheaper_than_the_floor():
    net = Network(np.diag([1.5, 0.5]), [[1], [0]], state_dims=[1, 1], action_dims=[0, 1], comm=[])
    score = evaluate(lambda seen: {"agent_1": 0.0}, make_lqr_network(net), 5)
    assert (score.diverged, score.gap) == (1, None)


def test_a_slow_plant_has_a_true_gap():
    score = evaluate(lazy, make_lqr_network(Network([[1, 0.1], [0, 1]], [[0], [0.001]])))
    assert score.ratio < 0.3
    assert 1 <= score.gap < 1.2
    assert says(score, "short for this plant")


def test_the_env_is_left_as_it_was_found():
    env = make_lqr_network()
    evaluate(damp, env, 2)
    assert not np.array_equal(*(copy.deepcopy(env).reset()[0]["agent_0"] for _ in range(2)))

    env = lqrnet.Relay(make_lqr_network(link_loss=0.3, link_delay=1))
    env.step(lazy(env.reset(seed=5)[0]))
    twin = copy.deepcopy(env)
    evaluate(lazy, env, 2)
    np.testing.assert_equal(env.step(lazy(env.agents)), twin.step(lazy(env.agents)))
    np.testing.assert_equal((env.traffic, env.reset()), (twin.traffic, twin.reset()))


def test_a_built_in_policy_that_overflows_is_charged():
    env = make_lqr_network(init_mean=20)
    assert evaluate(optimal_policy(env.network, "global", gain=1e308), env, 3).diverged == 1


def test_units_change_no_score():
    net = shuffled_network()
    units = np.array([1e3, 1, 1e-3, 1, 1e3, 1e-3]), np.array([1e-3, 1e3, 1, 1])
    split = {"state_owners": net.states.owner, "action_owners": net.inputs.owner, "comm": net.comm}
    scores = []
    for x, u in ((np.ones(6), np.ones(4)), units):
        A, B = net.A * x[:, None] / x, net.B * x[:, None] / u
        scaled = Network(A, B, np.diag(x**-2), np.diag(u**-2), **split)
        spreads = {
            "noise_std": 0.1 * x,
            "init_std": x,
            "state_limit": 50 * x,
            "action_limit": 9 * u,
        }
        env = make_lqr_network(scaled, link_delay=1, link_loss=0.2, **spreads)
        score = evaluate(optimal_policy(scaled, "tracking"), env, 10)
        scores.append((score.cost, score.ratio, score.floor))
    assert scores[0] == pytest.approx(scores[1], rel=1e-6)


@pytest.mark.parametrize("name", ["ring", "lattice", "building", "distant"])
def test_the_sparse_reference_agrees_with_the_dense_one(name):
    env = exact_env(name, n_agents=121, noise_std=0.1)
    policy = optimal_policy(env.network, "global", gain=sparse_optimal_gain(env.network))
    cost = lqrnet.stationary_cost(env.network, policy.gain)
    assert cost == pytest.approx(lqrnet.optimal_cost(env.network), rel=1e-6)
    seeds = episode_seeds(env.settings, 2, 0)
    played = play_all(env.settings, seeds, policy.actor, policy.view)
    np.testing.assert_allclose(played.cost, run_optimum(env.settings, seeds).cost, rtol=1e-4)


def test_scores_beyond_the_dense_solution():
    env = make_lqr_network("ring", 2500, max_cycles=20)
    small = evaluate(damp, make_lqr_network("ring", 30, max_cycles=20))
    score = evaluate(damp, env, 2)
    assert score.ratio == pytest.approx(small.ratio, rel=0.1)
    assert (score.floor, score.local) == (None, True)
    with pytest.raises(ValueError, match="only where influence fades"):
        evaluate(
            damp,
            make_lqr_network(
                Network(*[sparse.eye_array(2001)] * 2, R=1e8 * sparse.eye_array(2001))
            ),
        )


@pytest.mark.parametrize(("options", "episodes"), [({}, 10**9), ({"max_cycles": 10**9}, 1)])
def test_endless_scoring_is_refused(options, episodes):
    with pytest.raises(ValueError, match="000,000"):
        evaluate(damp, make_lqr_network(**options), episodes)


def test_scoring_and_recording_leave_the_picture_alone():
    env = make_lqr_network(render_mode="rgb_array", max_cycles=5)
    env.step(lazy(env.reset(seed=0)[0]))
    before = env.render()
    evaluate(damp, env, 2), lqrnet.record(damp, lqrnet.ZeroFill(env))
    np.testing.assert_array_equal(env.render(), before)


def test_a_wrapper_can_film_a_recorded_episode():
    frames = []

    class Filming(BaseParallelWrapper):
        def step(self, actions):
            frames.append(self.env.render())
            return self.env.step(actions)

    lqrnet.record(damp, Filming(make_lqr_network(render_mode="rgb_array", max_cycles=2)))
    assert frames[0].shape == (480, 960, 3)
    assert not np.array_equal(*frames)


def test_a_floor_that_may_be_out_of_reach_is_remarked_on():
    env = make_lqr_network("dense")
    assert "out of reach" in evaluate(lazy, env, 2).remarks[0]
    assert not evaluate(lazy, lqrnet.Relay(env, 8), 2).remarks
    assert not evaluate(lazy, make_lqr_network("partners"), 2).remarks


def test_a_policy_for_another_split_names_the_difference():
    policy = optimal_policy(mixed_network(), "global")
    with pytest.raises(ValueError, match="state 0 belong to agent_0, but in env .* agent_1"):
        evaluate(policy, make_lqr_network(shuffled_network()))
    with pytest.raises(ValueError, match="3 agents with 6 states, but env has 3 agents with 3"):
        evaluate(policy, make_lqr_network("ring", 3))


def test_a_policy_for_other_links_names_the_difference():
    slow = train("team-model", make_lqr_network(link_delay=2), 300).policy
    with pytest.raises(ValueError, match=r"the last \d+ steps, but news is faster .* only \d+"):
        evaluate(slow, make_lqr_network())
    near = train("local-model", make_lqr_network(), 300).policy
    with pytest.raises(ValueError, match="trained on another graph"):
        evaluate(near, make_lqr_network("ring", 4))
