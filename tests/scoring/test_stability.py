"""The verdict on stability, for every form that a policy can take."""

import itertools

import numpy as np
import pytest
from helpers import damp, exact_env, lazy
from pettingzoo.utils.wrappers import BaseParallelWrapper

import lqrnet
from lqrnet import Network, evaluate, make_lqr_network
from lqrnet.learners import LinearPolicy
from lqrnet.scoring.evaluation import reference_scores, score_episodes
from lqrnet.scoring.preparing import prepare
from lqrnet.scoring.stability import stabilities
from lqrnet.support.audit import Audit, watching

DISTORTIONS = {
    "linear": lambda u: u,
    "clipped": lambda u: np.clip(u, -1, 1),
    "squashed": np.tanh,
    "noisy": lambda u: u + 0.01 * np.random.default_rng().normal(),
    "biased": lambda u: u + 0.001,
}


def integrators(pole=1.0, **options):
    """Under u = -k x, both poles are at `pole` - k."""
    return make_lqr_network(Network(pole * np.eye(2), np.eye(2), comm=[(0, 1)]), **options)


def feedback(k, distort=DISTORTIONS["linear"]):
    return lambda seen: {agent: distort(-k * row[:1]) for agent, row in seen.items()}


def verdict(policy, env):
    score = evaluate(policy, env, 4)
    assert any("does not stabilise" in w for w in score.warnings) == (score.stable is False)
    return score.stable


@pytest.mark.parametrize("k", [-1e-3, -1e-5, 0, 1e-5, 1e-3, 1.9999, 2.0001])
def test_a_linear_policy_gets_the_exact_verdict(k):
    env = integrators()
    built_in = LinearPolicy(k * np.eye(2), [1, 1], [1, 1], "zero-fill")
    assert verdict(built_in, env) is verdict(feedback(k), env) is (0 < k < 2)


@pytest.mark.parametrize("distortion", DISTORTIONS)
@pytest.mark.parametrize("k", [-1e-3, 1e-3, 0.5])
def test_a_slow_instability_shows_through_a_nonlinearity(k, distortion):
    assert verdict(feedback(k, DISTORTIONS[distortion]), integrators()) is (k > 0)


@pytest.mark.parametrize(
    "distort",
    [lambda u: u * (abs(u) > 1), np.round, lambda u: 0.5 * np.sign(u), lambda u: u.clip(-1, 1)],
    ids=["dead zone", "levels", "bang-bang", "saturating"],
)
def test_a_sound_policy_need_not_be_stable_near_zero_or_far_from_it(distort):
    assert verdict(feedback(0.8, distort), integrators(1.1)) is True


@pytest.mark.parametrize("radius", [0.999, 1.001])
@pytest.mark.parametrize("angle", [0.01, 1, np.pi])
def test_a_slow_mode_that_swings(radius, angle):
    c, s = radius * np.cos(angle), radius * np.sin(angle)
    env = make_lqr_network(Network([[c + 0.1, s], [-s, c + 0.1]], np.eye(2)))
    assert verdict(feedback(0.1, DISTORTIONS["biased"]), env) is (radius < 1)


def test_a_slowly_unstable_plant_that_weak_inputs_hold():
    env = integrators(1.002, action_limit=0.1, noise_std=0.02)
    assert verdict(feedback(0.004, lambda u: 0.05 * np.tanh(u / 0.05)), env) is True


@pytest.mark.parametrize("k", [-0.003, -0.006, -0.01, -0.1])
@pytest.mark.parametrize("state_limit", [50, 1e9])
def test_growth_shows_whatever_the_limit(k, state_limit):
    env = integrators(state_limit=state_limit, action_limit=1e9)
    assert verdict(feedback(k, DISTORTIONS["biased"]), env) is False


class Summing:
    """u = -0.5 x - k Σx, whose slow pole is near 1 - 2k."""

    def __init__(self, k):
        self.k, self.calls = k, 0

    def reset(self):
        self.sums = {}

    def __call__(self, seen):
        self.calls += 1
        self.sums = {agent: self.sums.get(agent, 0) + float(row[0]) for agent, row in seen.items()}
        return {agent: -0.5 * row[0] - self.k * self.sums[agent] for agent, row in seen.items()}


@pytest.mark.parametrize("k", [-1e-4, 1e-4])
def test_a_slow_mode_in_the_policys_memory(k):
    policy = Summing(k)
    assert verdict(policy, integrators()) is (k > 0)
    assert policy.calls == 400


def test_wrappers_and_the_view_at_hand_are_part_of_the_loop():
    class Flipping(BaseParallelWrapper):
        def step(self, actions):
            return self.env.step({agent: -1e-3 * u for agent, u in actions.items()})

    assert verdict(feedback(0.5), Flipping(integrators())) is False
    env = make_lqr_network("dense")
    best = LinearPolicy(lqrnet.optimal_gain(env.network), env.network.states, env.network.inputs)
    assert (verdict(best, env), verdict(best, lqrnet.ZeroFill(env))) == (True, False)


@pytest.mark.parametrize("k", [-1e-4, 1e-4])
def test_a_team_on_lossy_links(k):
    class Steady(lqrnet.Agent):
        acted = 0

        def observe(self, state, first):
            self.x = state

        def act(self):
            Steady.acted += 1
            return -k * self.x

    env = integrators(link_loss=0.3)
    policy = lqrnet.train(Steady, env, 1).policy
    assert verdict(policy, env) is (k > 0)
    assert Steady.acted == 2 * (1 + 400)


def test_no_verdict_is_said_so():
    class Planned:
        def reset(self):
            self.gains = [0.3] * 100

        def __call__(self, seen):
            return feedback(self.gains.pop(), np.tanh)(seen)

    counter = itertools.count()
    for policy in (Planned(), lambda seen: (next(counter), damp(seen))[1]):
        score = evaluate(policy, make_lqr_network(), 4)
        assert score.stable is None
        assert any("could not be told whether the policy stab" in w for w in score.warnings)
    assert next(counter) == 400


def test_the_verdict_is_no_part_of_an_audit_and_can_be_left_out():
    env = make_lqr_network()
    with watching(audit := Audit(env.network.fingerprint)):
        assert evaluate(feedback(0.3, np.tanh), env, 4).stable
    assert (audit.steps, audit.read_plant) == (400, False)
    score, _ = score_episodes(prepare(damp, env), 4, 0, verdict=False)
    assert (score.stable, score.warnings) == (None, ())


def test_doing_nothing():
    for pole in (0.999, 1.0):
        env = integrators(pole)
        assert reference_scores(env, 2)["zero"].stable is verdict(lazy, env) is (pole < 1)


def test_doing_nothing_is_judged_without_a_dict_for_each_step(monkeypatch):
    monkeypatch.delattr(lqrnet.envs.LQRNetworkEnv, "step")
    for n_agents in (3, 2001):
        env = make_lqr_network("ring", n_agents, max_cycles=2, message_size=1)
        assert reference_scores(env, 2)["zero"].stable is False


def test_no_run_is_added_that_could_not_be_undone(monkeypatch):
    monkeypatch.setattr("lqrnet.scoring.user_code.snapshot._ROOM", 0)
    buffer = np.zeros(2**21 + 1)

    def filling(seen):
        buffer[0] += 1
        return damp(seen)

    assert evaluate(filling, make_lqr_network(max_cycles=5), 2).stable is None
    assert buffer[0] == 10


@pytest.mark.parametrize("delay", [2, 8, 12])
@pytest.mark.parametrize("seed", range(3))
def test_the_memory_of_a_view_is_not_taken_for_growth(seed, delay):
    env = exact_env(link_delay=delay, max_cycles=1500)
    gain = 0.2 * np.eye(4) + np.random.default_rng(seed).uniform(0, 0.2, (4, 4))
    policy = LinearPolicy(gain, env.network.states, env.network.inputs, "tracking")
    assert np.abs(lqrnet.record(policy, env).states[-100:]).max() < 1e-4
    assert stabilities([policy], env.settings) == [True]
