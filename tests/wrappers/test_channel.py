import numpy as np
import pytest
from helpers import ONE_LINK_AT_A_TIME, chain, exact_env, idle

import lqrnet
from lqrnet import Network, Relay, StateTracking, ZeroFill

#: Nothing moves these states, so an agent can learn of another's only over the channel.
STILL = Network(np.eye(9), np.eye(9), comm=chain(9))


def test_a_non_neighbour_does_not_show_in_an_observation():
    env = exact_env()
    before = env.reset(seed=0, options={"state": [1, 2, 3, 4]})[0]
    after = env.reset(seed=0, options={"state": [1, 2, 3, -9]})[0]
    unchanged = [np.array_equal(before[agent], after[agent]) for agent in env.agents]
    assert unchanged == [True, True, False, False]


@pytest.mark.parametrize(
    ("wrapper", "delay", "reach"),
    [
        (lambda env: env, 0, [1, 1, 1, 1, 1]),
        (lambda env: env, 2, [0, 0, 1, 1, 1]),
        (ZeroFill, 1, [0, 1, 1, 1, 1]),
        (StateTracking, 0, [2, 3, 4, 5, 6]),
        (lambda env: StateTracking(env, 3), 0, [4, 7, 8, 8, 8]),
        (lambda env: StateTracking(env, 3), 2, [0, 0, 1, 1, 2]),
        (Relay, 0, [2, 4, 6, 8, 8]),
        (Relay, 2, [0, 0, 1, 1, 2]),
        (lambda env: Relay(env, hops=1), 0, [1, 2, 3, 4, 5]),
        (lambda env: Relay(env, hops=1, radius=3), 0, [1, 2, 3, 3, 3]),
    ],
)
def test_information_moves_as_fast_as_the_channel_and_no_faster(wrapper, delay, reach):
    def observe(first_state):
        env = wrapper(exact_env(STILL, link_delay=delay))
        seen = [env.reset(seed=0, options={"state": [first_state] + [1] * 8})[0]]
        return seen + [env.step(idle(env))[0] for _ in range(4)]

    furthest = [
        max(i for i, agent in enumerate(a) if not np.array_equal(a[agent], b[agent]))
        for a, b in zip(observe(1), observe(2), strict=True)
    ]
    assert furthest == reach


def test_messages_reach_neighbours_only_and_after_the_delay():
    env = exact_env(STILL, message_size=2, link_delay=1)
    env.reset(options={"state": np.zeros(9)})
    early = env.step(idle(env) | {"agent_0": [0, 7, 8]})[0]
    late = env.step(idle(env))[0]
    assert early["agent_1"][1:5].tolist() == [0, 0, 0, 0.5]
    assert late["agent_1"][1:5].tolist() == [0, 7, 8, 0.5]
    assert 7 not in late["agent_2"]
    assert not env.state().any()


def test_freshness_tells_missing_and_stale_from_zero():
    env = exact_env(comm_schedule=ONE_LINK_AT_A_TIME)
    seen = [env.reset(options={"state": np.zeros(4)})[0]]
    seen += [env.step(idle(env))[0] for _ in range(5)]
    assert [step["agent_3"][2] for step in seen] == pytest.approx([0, 0, 1, 1 / 2, 1 / 3, 1])


def test_a_lost_packet_leaves_the_last_value():
    env = exact_env(link_loss=0.5, noise_std=0.1)
    env.reset(seed=0)
    history, ages = [env.state()], set()
    while env.agents:
        _, value, freshness = env.step(idle(env))[0]["agent_0"][:3]
        history.append(env.state())
        if freshness:
            age = round(1 / freshness) - 1
            ages.add(age)
            assert value == history[-1 - age][1]
    assert {0, 1, 2} <= ages


def test_links_lose_packets_independently_at_the_given_rate():
    arrived = lqrnet.make_batch_env(num_envs=20_000, link_loss=0.3).reset(seed=0)[:, 1:3, [2, 4]]
    arrived = arrived.reshape(20_000, 4)
    np.testing.assert_allclose(arrived.mean(axis=0), 0.7, atol=0.015)
    np.testing.assert_allclose(np.corrcoef(arrived.T), np.eye(4), atol=0.03)


@pytest.mark.parametrize("wrapper", [lambda env: env, StateTracking, Relay])
def test_nothing_of_an_episode_shows_in_the_next(wrapper):
    env = wrapper(exact_env(STILL, link_delay=2, message_size=1))
    env.reset(seed=0, options={"state": np.full(9, 7.0)})
    for _ in range(5):
        env.step({agent: [0, 7] for agent in env.agents})
    seen = [env.reset(options={"state": np.zeros(9)})[0]]
    seen += [env.step(idle(env))[0] for _ in range(5)]
    assert max(row.max() for step in seen for row in step.values()) <= 1


@pytest.mark.parametrize(
    ("wrapper", "options", "floats"),
    [
        (lambda env: env, {}, 6),
        (lambda env: env, {"message_size": 2, "link_loss": 1.0}, 18),
        (lambda env: env, {"comm_schedule": ONE_LINK_AT_A_TIME}, 2),
        (lambda env: StateTracking(env, 3), {}, 6 * (1 + 3 * 4)),
        (Relay, {}, 6 * (1 + 2 * 4 * 4)),
    ],
)
def test_traffic_counts_every_float_sent(wrapper, options, floats):
    env = wrapper(exact_env(**options))
    for seed in (0, None):
        env.reset(seed)
        env.step(idle(env))
        assert env.traffic == 2 * floats


def test_global_state_and_zero_fill():
    start = {"state": [1, 2, 3, 4]}
    assert lqrnet.GlobalState(exact_env()).reset(options=start)[0]["agent_0"].tolist() == [
        1,
        2,
        3,
        4,
    ]
    assert ZeroFill(exact_env()).reset(options=start)[0]["agent_2"].tolist() == [0, 2, 3, 4]


def test_a_view_keeps_messages():
    env = ZeroFill(exact_env(message_size=1))
    env.reset(options={"state": np.zeros(4)})
    observation = env.step(idle(env) | {"agent_1": [0, 5]})[0]["agent_0"]
    assert observation.tolist() == [0, 0, 0, 0, 0, 5, 1, 0, 0, 0]


def test_views_do_not_stack():
    with pytest.raises(ValueError, match="must wrap the env itself"):
        ZeroFill(StateTracking(exact_env()))


@pytest.mark.parametrize(
    ("hops", "delay", "reach"),
    [(1, 0, [1, 2, 3, 3]), (2, 0, [2, 3, 3, 3]), (1, 1, [0, 1, 1, 2, 2, 3])],
)
def test_notices_move_as_records_do_and_are_counted(hops, delay, reach):
    def batch():
        env = lqrnet.make_batch_env(Relay(exact_env(STILL, link_delay=delay), hops, radius=3), 2)
        env.reset(seed=0)
        return env

    env, silent, furthest = batch(), batch(), []
    board = env.view.collect().board
    board.post(1, np.arange(9.0)[:, None], np.ones(9, int))
    for _ in reach:
        for each in (env, silent):
            each.step(np.zeros((2, 9, 1)))
        furthest.append(np.nanmax(board.read(1)[0]))
    assert furthest == reach
    assert not board.is_busy(1)
    assert np.isnan(board.read(0)).all()
    assert (env.traffic > silent.traffic).tolist() == [False, True]


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("hops", [1, 3])
def test_the_formula_for_ages_is_what_the_relay_takes(hops, delay):
    env = Relay(exact_env(STILL, link_delay=delay), hops)
    env.reset(seed=0)
    for _ in range(30):
        seen = env.step(idle(env))[0]
    arrived = np.array(list(seen.values())).reshape(9, -1, 3 * 9)[..., -9:]
    np.testing.assert_array_equal(arrived.argmax(axis=1), env.settings.links.ages(hops))
