import collections
import itertools
import random

import numpy as np
import pytest
from helpers import damp
from pettingzoo.utils.wrappers import BaseParallelWrapper

import lqrnet
from lqrnet import evaluate, make_lqr_network
from lqrnet.learners.user_code.sources import Source

MEMORY = {"calls": 0, "past": 0.0}


def test_reading_the_whole_dict_is_found_out():
    env = make_lqr_network(link_loss=1)
    K = lqrnet.optimal_gain(env.network)
    score = evaluate(
        lambda seen: dict(zip(seen, -K @ [o[0] for o in seen.values()], strict=True)), env
    )
    assert score.ratio == pytest.approx(1)
    assert score.local is False
    assert "not local" in score.warnings[0]


@pytest.mark.parametrize(("reader", "source"), list(itertools.permutations(range(5), 2)))
def test_any_one_leak_is_found(reader, source):
    def peeking(seen):
        actions = damp(seen)
        actions[f"agent_{reader}"] += 1e-3 * seen[f"agent_{source}"][0]
        return actions

    assert evaluate(peeking, make_lqr_network("ring", 5, max_cycles=3), 5).local is False


class Late:
    """Agent 0 acts on what `source` saw 30 steps ago."""

    __slots__ = ("calls", "past", "source")

    def __init__(self, source):
        self.source, self.calls = source, 0

    def reset(self):
        self.past = collections.deque([0.0] * 30)

    def __call__(self, seen):
        self.calls += 1
        self.past.append(seen[self.source][0])
        return damp(seen) | {"agent_0": -0.01 * self.past.popleft()}


@pytest.mark.parametrize(("source", "local"), [("agent_0", True), ("agent_3", False)])
def test_memory(source, local):
    policy = Late(source)
    assert evaluate(policy, make_lqr_network(), 10).local is local
    assert policy.calls == 1000


def test_too_few_episodes_cannot_clear_a_policy_with_memory():
    assert evaluate(Late("agent_3"), make_lqr_network(), 1).local is None
    assert evaluate(damp, make_lqr_network(), 1).local is True


def test_memory_in_closures_and_globals_is_left_as_the_score_left_it():
    steps, log = 0, np.zeros(1)

    def policy(seen):
        nonlocal steps
        steps += 1
        log[0] += 1
        earlier = MEMORY["past"]
        MEMORY.update(calls=MEMORY["calls"] + 1, past=seen["agent_3"][0])
        return damp(seen) | {"agent_0": 0.1 * earlier}

    assert evaluate(policy, make_lqr_network(max_cycles=10), 10).local is False
    assert steps == log[0] == MEMORY["calls"] == 100


def test_memory_in_another_module_of_the_user(tmp_path):
    (tmp_path / "notes.py").write_text("calls, past = 0, 0.0")
    (tmp_path / "leaky.py").write_text(
        "import notes\n"
        "def policy(seen):\n"
        "    earlier, notes.past, notes.calls = notes.past, seen['agent_0'][0], notes.calls + 1\n"
        "    return dict.fromkeys(seen, -0.1 * earlier)\n"
    )
    policy = Source.read(f"{tmp_path}/leaky.py:policy").load()
    assert evaluate(policy, make_lqr_network(max_cycles=10), 10).local is False
    assert policy.__globals__["notes"].calls == 100


def dithered(draw):
    return lambda seen: {agent: u + 0.01 * draw(seen[agent]) for agent, u in damp(seen).items()}


def test_a_random_policy_is_never_accused():
    env, rng = make_lqr_network(max_cycles=10), np.random.default_rng(0)
    assert evaluate(dithered(lambda _: rng.normal()), env, 10).local is True
    assert rng.normal() == np.random.default_rng(0).normal(size=401)[-1]
    assert evaluate(dithered(lambda _: random.random()), env, 10).local is True

    as_seen = dithered(lambda row: rng.normal() if row[0] > 0 else 0)
    unseeded = dithered(lambda _: np.random.default_rng().normal())
    seldom = dithered(lambda _: random.SystemRandom().random() < 0.01)
    for policy in (as_seen, unseeded, *[seldom] * 10):
        assert evaluate(policy, env, 10).local is not False


def test_sampling_the_action_spaces():
    env = make_lqr_network(max_cycles=10)
    twin = make_lqr_network().action_space("agent_0")
    for space in (twin, *map(env.action_space, env.possible_agents)):
        space.seed(0)
    assert evaluate(lambda seen: {a: env.action_space(a).sample() for a in seen}, env, 10).local
    assert env.action_space("agent_0").sample() == [twin.sample() for _ in range(101)][-1]


def test_a_random_policy_that_leaks_is_found_out():
    rng = np.random.default_rng(0)

    def policy(seen):
        return dict.fromkeys(seen, 0.01 * rng.normal() - 0.1 * seen["agent_0"][0])

    assert evaluate(policy, make_lqr_network(max_cycles=10), 10).local is False


def test_state_that_cannot_be_put_back_is_not_touched():
    counter = itertools.count()
    score = evaluate(dithered(lambda _: next(counter) * 0), make_lqr_network(max_cycles=10), 10)
    assert (score.local, next(counter)) == (None, 400)
    assert "could not be told" in score.warnings[0]


def test_leaks_through_the_env_or_a_wrapper():
    env = make_lqr_network(max_cycles=10)
    assert evaluate(lambda seen: dict.fromkeys(seen, -0.1 * env.state().sum()), env).local is False

    class Pooling(BaseParallelWrapper):
        def step(self, actions):
            seen, *rest = self.env.step(actions)
            return dict.fromkeys(seen, sum(seen.values()) / 4), *rest

    assert evaluate(damp, Pooling(env), 10).local is False


def test_a_policy_may_write_to_its_observations():
    def policy(seen):
        for row in seen.values():
            row *= -0.3
        return {agent: row[:1] for agent, row in seen.items()}

    assert evaluate(policy, make_lqr_network(), 5) == evaluate(damp, make_lqr_network(), 5)


def test_unseeded_noise_hides_no_leak():
    def policy(seen):
        noise = np.random.default_rng().normal
        return {agent: 0.002 * noise() - 0.1 * seen["agent_0"][0] for agent in seen}

    assert evaluate(policy, make_lqr_network(max_cycles=10), 10).local is False


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_round_off_is_no_leak(dtype):
    def policy(seen):
        x = np.array([row[0] for row in seen.values()], dtype)
        return dict(zip(seen, -0.3 * ((x - x.mean()) + x.mean()), strict=True))

    assert evaluate(policy, make_lqr_network(), 10).local is True


def test_a_leak_shows_beside_an_agent_with_far_larger_actions():
    def policy(seen):
        return damp(seen) | {"agent_0": 1e3, "agent_1": 0.01 * seen["agent_3"][0]}

    assert evaluate(policy, make_lqr_network(action_limit=0.1, max_cycles=10), 10).local is False
