"""The learners on links that are uneven, one-way, jittery, bursty or narrow."""

import pickle

import numpy as np
import pytest
from helpers import slow

import lqrnet
from lqrnet.experiments import compare

make = lqrnet.make_lqr_network
ROUND = [(i, (i + 1) % 4) for i in range(4)]
BACKWARDS = [(0, 1), (1, 2), (2, 3)]
ROUGH = {"link_delay": {(0, 1): 1}, "link_loss": 0.2, "link_burst": 4, "link_jitter": 2}


def gap(policy, env):
    return lqrnet.evaluate(policy, env, episodes=20).gap


@pytest.mark.parametrize("learner", ["st-q", "dqg", "dqp"])
def test_the_papers_learners_improve_on_all_such_links_at_once(learner):
    env = make(one_way=BACKWARDS, link_bits=96, **ROUGH)
    result = lqrnet.train(learner, env, 5000)
    assert result.stable
    assert gap(result.policy, env) < 0.9 * gap(result.history[0].policy, env)
    assert ("State tracking is biased" in result.message) == (learner == "st-q")


@pytest.mark.parametrize(
    "learner",
    [
        "team-model",
        *map(slow, ["certainty-equivalence", "relay-q", "local-model", "neighborhood-q"]),
    ],
)
def test_relay_learners_work_where_news_gets_round(learner):
    env = make("ring", 4, one_way=ROUND, **ROUGH)
    assert gap(lqrnet.train(learner, env, 1500).policy, env) < 1.06


@pytest.mark.parametrize(
    "learner", ["team-model", "certainty-equivalence", "relay-q", "local-model", "dqp-safeguarded"]
)
def test_they_name_the_agents_between_which_it_cannot(learner):
    with pytest.raises(ValueError, match=r"agent_1 .* agent_0"):
        lqrnet.train(learner, make(one_way=BACKWARDS))


def test_a_patch_that_news_cannot_go_round_asks_for_a_larger_one():
    env = make("ring", 8, one_way=[(i, (i + 1) % 8) for i in range(8)])
    with pytest.raises(ValueError, match="Raise radius, or use team-model"):
        lqrnet.train("local-model", env)
    assert gap(lqrnet.train("local-model", env, 1000, radius=4).policy, env) < 1.03


@pytest.mark.parametrize(
    ("learner", "bits", "what"),
    [
        ("relay-q", 96, "the relay's records"),
        ("local-model", 3000, "that the learner passes on"),
        ("dqp-safeguarded", 96, "that the learner passes on"),
        ("st-q", 16, "the tracker's estimates"),
    ],
)
def test_a_learner_that_does_not_fit_refuses_before_it_starts(learner, bits, what):
    (row, _) = compare([learner, "dqp"], make(link_bits=bits), 1, 10, episodes=2)[::-1]
    assert what in row["refused"]


def test_a_patch_learner_that_fits_learns_as_without_a_limit():
    gains = [lqrnet.train("local-model", make(link_bits=b), 300).gain for b in (None, 5000)]
    np.testing.assert_allclose(*(gain.toarray() for gain in gains), atol=1e-9)


def test_zeroth_order_says_that_one_way_links_bias_its_consensus():
    assert "biased" in lqrnet.train("zeroth-order", make(one_way=[(0, 1)]), 40).message
    assert "biased" not in lqrnet.train("zeroth-order", make(link_loss=0.2), 40).message


@pytest.mark.slow
def test_under_jitter_team_model_chooses_the_age_to_plan_for():
    """A law for the earliest news has a gap above 5 here."""
    env = make("dense", link_jitter=1)
    assert gap(lqrnet.train("team-model", env, 1000).policy, env) < 1.4


@pytest.mark.slow
def test_team_model_on_dispatch_with_bursts_and_jitter():
    env = make("dispatch", link_loss=0.2, link_burst=4, link_jitter=2)
    assert lqrnet.evaluate(lqrnet.train("team-model", env).policy, env).gap <= 1.15


class Chatty(lqrnet.Agent):
    def send(self, turn):
        return np.ones(1)

    def act(self):
        return 0.0


def test_a_teams_env_pickles_with_packets_in_flight():
    env = make(**ROUGH)
    wrapped = lqrnet.train(Chatty, env, 5).policy.wrap(env)
    wrapped.reset(seed=0)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(wrapped)).state(), wrapped.state())
