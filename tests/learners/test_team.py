"""One object per agent: what it gets, what it costs, and its mistakes."""

from typing import ClassVar

import numpy as np
import pytest
from helpers import ONE_LINK_AT_A_TIME, ROOT, exact_env, run_example, shuffled_network
from pettingzoo.utils.wrappers import BaseParallelWrapper

import lqrnet
from lqrnet import Agent, Team, evaluate, make_lqr_network, train, train_many
from lqrnet.learners.user_code.sources import Source

ST_Q = f"{ROOT}/examples/agents/st_q.py:STQAgent"


class Damp(Agent):
    def observe(self, state, first):
        self.x = state

    def act(self):
        return -0.3 * np.resize(self.x, self.task.action_size)


class Diary(Damp):
    rounds = 2

    def start(self, task):
        self.calls = []

    def observe(self, state, first):
        super().observe(state, first)
        self.calls.append(("observe", state, first))

    def send(self, turn):
        return self.x if turn == 0 else {self.task.neighbors[0]: np.int8([1, 2, 3])}

    def receive(self, turn, packets):
        self.calls.append(("receive", turn, {j: packet.copy() for j, packet in packets.items()}))
        for packet in packets.values():
            packet[...] = 0

    def learn(self, reward, ended):
        self.calls.append(("learn", reward, ended))


def test_an_agent_gets_its_own_state_and_reward_in_order():
    env = exact_env(shuffled_network(), max_cycles=2, message_size=1)
    calls = train(Team(Diary), env, steps=3, seed=4).policy.agents[0].calls
    one = ["observe", "receive", "receive"]
    assert [call[0] for call in calls] == one + [*one, "learn"] * 2 + one + [*one, "learn"]
    assert [call[2] for call in calls if call[0] == "learn"] == [False, True, False]

    env.reset(seed=4)
    x = env.state()
    np.testing.assert_equal(
        calls[:2], [("observe", x[[1, 4]], True), ("receive", 0, {1: x[[0, 3, 5]]})]
    )
    assert calls[6][1] == pytest.approx(-1.09 * (x[[1, 4]] ** 2).sum())


def test_a_team_is_scored_as_the_same_policy_on_the_env():
    env = make_lqr_network(link_delay=1)
    result = train(Damp, env, steps=1)
    score = evaluate(result.policy, env, 10)
    plain = evaluate(lambda seen: {a: -0.3 * row[:1] for a, row in seen.items()}, env, 10)
    assert (score.cost, score.floor) == pytest.approx((plain.cost, plain.floor))
    assert (score.traffic, score.bits, result.traffic, score.local) == (0, 0, 0, True)
    assert (result.learner, result.stable, result.gain) == ("Damp", None, None)

    wrapped = result.policy.wrap(env)
    seen, _ = wrapped.reset(seed=0)
    np.testing.assert_allclose(result.policy(seen)["agent_1"], -0.3 * env.state()[1])
    with pytest.raises(ValueError, match="would be bypassed"):
        evaluate(result.policy, BaseParallelWrapper(wrapped))
    with pytest.raises(ValueError, match="but env links it to"):
        evaluate(result.policy, make_lqr_network("building"))


def test_traffic_is_what_is_sent_and_scoring_leaves_the_agents_alone():
    env = make_lqr_network(link_loss=0.5)
    policy = train(Team(Diary), env, steps=1).policy
    before, score = len(policy.agents[0].calls), evaluate(policy, env, 3)
    assert (score.traffic, score.bits) == pytest.approx((1 + 4 * 3 / 6, 32 + 4 * 24 / 6))
    assert len(policy.agents[0].calls) == before
    assert score.floor == evaluate(lqrnet.train("st-q", env, 1).policy, env, 1).floor

    env = make_lqr_network(comm_schedule=[[(0, 1)], []], max_cycles=9)
    assert evaluate(policy, env, 1).traffic == pytest.approx((2 + 2 * 3) / 6 / 2)


@pytest.mark.parametrize(
    "links",
    [
        {},
        {"link_loss": 0.4},
        {"link_delay": 2},
        {"link_loss": 0.2, "link_delay": 1, "comm_schedule": ONE_LINK_AT_A_TIME},
    ],
    ids=str,
)
def test_the_example_tracks_as_state_tracking_does(links):
    class Watched(Source.read(ST_Q).load()):
        def start(self, task):
            super().start(task)
            self.log = []

        def act(self):
            self.log.append((self.Z, super().act()))
            return self.u

    env = exact_env(noise_std=0.1, max_cycles=15, **links)
    agents = train(Team(Watched), env, steps=40, seed=3).policy.agents
    tracked = lqrnet.StateTracking(env)
    seen, _ = tracked.reset(seed=3)
    for step in zip(*(agent.log for agent in agents), strict=True):
        np.testing.assert_allclose([Z for Z, _ in step], list(seen.values()), atol=1e-13)
        seen = tracked.step(dict(zip(seen, (u for _, u in step), strict=True)))[0]
        seen = seen if tracked.agents else tracked.reset()[0]


def test_the_example_learns_as_st_q_does():
    env = make_lqr_network()
    theirs = np.array([result.gain for result in train_many("st-q", env, range(30), 6000)])
    ours = np.vstack([agent.K for agent in train(ST_Q, env, 6000).policy.agents])
    distances = np.linalg.norm(theirs - theirs.mean(axis=0), axis=(1, 2))
    assert np.linalg.norm(ours - theirs.mean(axis=0)) < distances.max()
    assert np.linalg.norm(env.settings.initial_gain - theirs.mean(axis=0)) > 5 * distances.max()


def test_a_seed_gives_one_result_alone_or_in_a_batch():
    env, options = make_lqr_network(link_loss=0.2, max_cycles=30), {"evaluation_steps": 200}
    batch, alone = (
        train_many(ST_Q, env, [1, 5], 200, **options),
        train(ST_Q, env, 200, 5, **options),
    )
    np.testing.assert_array_equal(batch[1].policy.agents[2].K, alone.policy.agents[2].K)
    assert batch[1].traffic == alone.traffic
    assert alone.learner_options == {"step_size": 0.01, "evaluation_steps": 200}


def test_agents_that_share_a_class_attribute_are_not_local():
    class Board(Damp):
        board: ClassVar = {}

        def observe(self, state, first):
            self.board[self.task.number] = state

        def act(self):
            return -0.1 * sum(self.board.values())

    env = make_lqr_network()
    assert evaluate(train(Board, env, 1).policy, env, 5).local is False


@pytest.mark.parametrize(
    ("method", "wrong", "message"),
    [
        ("send", lambda: {0: [1.0]}, r"0 is not among its neighbours, \[1, 3\]"),
        ("send", lambda: "hello", "must be an array of numbers"),
        ("act", lambda: [1, 2], r"shape \(1,\), got int64 of shape \(2,\)"),
        ("act", lambda: None, "got None"),
        ("act", lambda: np.nan, "not finite"),
        *[
            (m, lambda: 1 / 0, "ZeroDivisionError at test_team.py")
            for m in ("observe", "receive", "learn")
        ],
    ],
)
def test_a_mistake_names_the_agent_and_the_step(method, wrong, message):
    class Faulty(Damp):
        step = -1

        def observe(self, state, first):
            super().observe(state, first)
            self.step += 1

    def faulty(self, *arguments):
        answer = right(self, *arguments)
        return wrong() if (self.task.number, self.step) == (2, 7) else answer

    right = getattr(Faulty, method)
    setattr(Faulty, method, faulty)
    with pytest.raises(ValueError, match=f"agent_2, at step 7, in {method}: .*{message}"):
        train(Team(Faulty), make_lqr_network())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Team(Damp()), "subclass of lqrnet.Agent"),
        (lambda: Team(Agent), "needs a method act"),
        (lambda: Team(Damp, k=1), "cannot make Damp"),
        (lambda: train(ST_Q, make_lqr_network(), stepsize=1), "did you mean 'step_size'"),
        (lambda: train(Damp, lqrnet.Relay(make_lqr_network())), "pass the bare env"),
    ],
)
def test_bad_teams_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_partial_sums_come_near_the_floor(tmp_path):
    assert run_example("agents/partial_sums.py", cwd=tmp_path) < 1.7


def test_event_triggered_packets_save_bits():
    env = make_lqr_network()
    result = train(f"{ROOT}/examples/agents/event_triggered.py:Thrifty", env, 5000)
    score = evaluate(result.policy, env, 10)
    assert score.bits == pytest.approx(8 * score.traffic)
    assert score.bits < 0.9 * 5 * 8  # than if it always sent its five numbers
    assert score.ratio < 1.1


class Resting(lqrnet.Agent):
    def start(self, task):
        self.known, self.ends = task, []

    def act(self):
        return 0.0

    def learn(self, reward, ended):
        self.ends += [self.blew_up] * ended


def test_blow_ups_in_training_are_told_to_the_agent_and_in_the_result():
    result = lqrnet.train(Resting, lqrnet.make_lqr_network("distant"), 300)
    ends = result.policy.agents[0].ends
    assert len(ends) > 3
    assert all(ends)
    assert f"{len(ends)} of its {len(ends)} training episodes blew up" in result.message
    assert not result.routine
    result = lqrnet.train(Resting, lqrnet.make_lqr_network("building"), 300)
    assert (result.policy.agents[0].ends, result.routine) == ([False] * 3, True)


def test_a_policys_agents_are_told_the_links_at_hand():
    class Telling(Resting):
        def act(self):
            return self.task.link_delay + self.known.link_loss + self.task.action_limit / 100

    policy = lqrnet.train(Telling, lqrnet.make_lqr_network(), 1).policy
    env = lqrnet.make_lqr_network(link_delay=2, link_loss=0.5, action_limit=4, max_cycles=1)
    np.testing.assert_allclose(lqrnet.record(policy, env).inputs, 2.54)
    assert policy.agents[0].task.link_delay == 0


@pytest.mark.parametrize(
    ("name", "method", "meant"),
    [
        ("recieve", lambda self, k, inbox: None, "receive"),
        ("recv", lambda self, turn, packets: None, "receive"),
        ("Send", lambda self, k: None, "send"),
        ("on_start", lambda self, task: None, "start"),
        ("action", lambda self: 0.0, "act"),
    ],
)
def test_a_misspelt_method_is_refused(name, method, meant):
    members = {name: method} | ({} if meant == "act" else {"act": lambda self: 0.0})
    with pytest.raises(ValueError, match=f"a method {name}, .* Rename it to {meant}"):
        lqrnet.Team(type("Mine", (lqrnet.Agent,), members))


@pytest.mark.parametrize(
    ("name", "member", "advice"),
    [
        ("lern", lambda self, r, done: None, "Rename it to learn"),
        ("observes", lambda self, x, first: None, "Rename it to observe"),
        ("end", lambda self, episode: None, "or to _end if it is something else"),
        ("n_rounds", 2, "Rename it to rounds"),
        ("episode_step", 10, "Rename it to episode_steps"),
        ("reset", lambda self: None, "observe"),
    ],
)
def test_what_other_code_may_use_is_warned_of_and_still_runs(name, member, advice):
    agent = type("Mine", (lqrnet.Agent,), {name: member, "act": lambda self: 0.0})
    with pytest.warns(UserWarning, match=f" {name}, which nothing .*{advice}"):
        assert lqrnet.train(agent, lqrnet.make_lqr_network(), 1).steps == 1


@pytest.mark.filterwarnings("error")
def test_other_methods_are_not_taken_for_misspelt_ones():
    class Mine(lqrnet.Agent):
        bounds, ROUNDS, rounds = (0, 1), 1, 1

        def act(self):
            self.reset()
            return self.learns(0.0, False)

        @classmethod
        def joined(cls, agent):
            agent.on_start(None)

        def on_start(self, task): ...
        def ends(self): ...

        def learns(self, reward, ended):
            return reward

        def seed(self, seed): ...
        def state(self): ...
        def received(self): ...
        def reset(self): ...

    lqrnet.Team(Mine)


def test_a_misfit_names_the_difference():
    env = lqrnet.make_lqr_network()
    policy = lqrnet.train(Resting, env, 1).policy
    with pytest.raises(ValueError, match=r"linked to agents \[1\], but env links it to \[1, 3\]"):
        lqrnet.evaluate(policy, lqrnet.make_lqr_network("ring", 4))
    with pytest.raises(ValueError, match="but env has the exchange of a trained policy's agents"):
        lqrnet.train(Resting, policy.wrap(env), 1)
