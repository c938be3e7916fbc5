"""Controllers that send messages of a few numbers: designed, and learned over narrow links."""

import itertools
import json
import pickle

import control
import numpy as np
import pytest
from helpers import (
    ONE_LINK_AT_A_TIME,
    ROOT,
    chain,
    run_json,
    sensed_network,
    shuffled_network,
    slow,
)

import lqrnet
from lqrnet.envs import BatchEnv
from lqrnet.envs.loop import transitions
from lqrnet.envs.views.gathering import Gathering, outward, ticks_of
from lqrnet.exact.message_law import fitting_messages, message_loop
from lqrnet.exact.message_loop import NoisyPlant, Upsets
from lqrnet.experiments import benchmark
from lqrnet.links.channel import BITS
from lqrnet.links.courier import Courier
from lqrnet.scoring.long_run_cost import long_run_cost
from lqrnet.support.arrays import dense

make = lqrnet.make_lqr_network
ROUND = [(i, (i + 1) % 4) for i in range(4)]
#: Only agent 1 can move agent 0's unstable state.
OUT_OF_SIGHT = lqrnet.Network(
    np.diag([1.2, 0.5]), [[1], [0]], state_dims=[1, 1], action_dims=[0, 1]
)
UNEVEN = {"link_delay": {(0, 1): 2, (2, 1): 1}}


def loop_of(env, messages):
    net, settings = env.network, env.settings
    A, B, C, Q, R = map(dense, (net.A, net.B, net.C, net.Q, net.R))
    noises = dense(settings.noise_covariance), np.diag(settings.sensor_stds**2)
    plant = NoisyPlant(A, B, C, *noises, Q, R)
    return message_loop(plant, settings.links, net.outputs, net.inputs, messages)


@pytest.fixture(scope="module")
def designed():
    env = make(sensed_network(), sensor_std=0.1, dtype=np.float64, **UNEVEN)
    return env, lqrnet.design(env, messages=1)


@pytest.mark.parametrize(
    ("name", "messages", "gap"),
    [("dispatch", 1, 1.003), ("dispatch", 2, 1.003), ("distant", 1, 1.025), ("distant", 2, 1.003)],
)
def test_a_few_numbers_reach_the_floor(name, messages, gap):
    env = make(name)
    score = lqrnet.evaluate(lqrnet.design(env, messages=messages).policy, env, episodes=4)
    assert score.traffic == 1 + messages
    assert 1 - 1e-6 <= score.long_run_gap <= gap


def test_the_slope_is_the_costs():
    env = make(sensed_network(), sensor_std=0.1, link_loss={(0, 1): 0.3}, **UNEVEN)
    loop, rng = loop_of(env, 1), np.random.default_rng(0)
    free, places = loop.hearing.free, loop.hearing.places
    law, direction = 0.05 * rng.normal(size=(2, *free.shape)) * free
    upsets = Upsets(*(0.01 * np.eye(len(part)) for part in loop.no_upsets()))
    slope = np.take_along_axis(loop.slope(loop.solved(law, upsets, 0.9), 0.9), places, axis=1)
    above, below = (loop.solved(law + h * direction, upsets, 0.9).cost for h in (1e-5, -1e-5))
    assert np.vdot(slope, direction) == pytest.approx((above - below) / 2e-5, rel=1e-5)


def test_the_model_the_view_and_the_state_space_cost_the_same(designed):
    env, result = designed
    net, loop = env.network, loop_of(env, 1)
    cost = long_run_cost(result.policy, env.settings, result.policy.view)
    assert loop.solved(result.policy.law.gains, loop.no_upsets()).cost == pytest.approx(cost, 1e-6)

    A, B, C, D = result.policy.state_space()
    closed = np.block([[net.A + net.B @ D @ net.C, net.B @ C], [B @ net.C, A]])
    noise = np.block([[0.1 * net.G, 0.1 * net.B @ D], [np.zeros((len(A), 2)), 0.1 * B]])
    spread, u = control.dlyap(closed, noise @ noise.T), np.hstack([D @ net.C, C])
    effort = u @ spread @ u.T + 0.01 * D @ D.T
    assert np.vdot(net.Q, spread[:6, :6]) + np.vdot(net.R, effort) == pytest.approx(cost, 1e-6)


def test_the_model_of_independent_losses_is_exact():
    env = make("distant", 5, link_loss=0.25, max_cycles=1500, init_std=0)
    policy = lqrnet.design(env, messages=1).policy
    lossless = loop_of(make("distant", 5), 1).cost(policy.law.gains)
    expected = loop_of(env, 1).cost(policy.law.gains)
    batch = BatchEnv(env.settings, 200, policy.view)
    steps = itertools.islice(transitions(batch, policy.act, batch.reset(0)), 50, 1400)
    assert -np.mean([step.rewards.sum(axis=1) for step in steps]) == pytest.approx(expected, 0.02)
    assert expected > 1.1 * lossless


def test_it_acts_alike_in_a_loop_of_ones_own_and_from_a_file(designed, tmp_path):
    env, result = designed
    result.save(tmp_path / "run.npz")
    assert json.loads(str(np.load(tmp_path / "run.npz")["header"]))["version"] == 4
    loaded = lqrnet.load_result(tmp_path / "run.npz")
    wrapped, policy = (
        pickle.loads(pickle.dumps(result.policy.wrap(loaded.make_env()))),
        loaded.policy,
    )
    seen = wrapped.reset(seed=3)[0]
    while wrapped.agents:
        seen = wrapped.step(policy(seen))[0]
    np.testing.assert_allclose(wrapped.state(), lqrnet.record(result.policy, env, 3).states[-1])
    assert lqrnet.evaluate(lambda seen: policy(seen), wrapped, episodes=5).local


def test_a_stored_result_of_version_4_opens():
    result = lqrnet.load_result(ROOT / "tests" / "data" / "result-v4-messages.npz")
    assert result.env_options["link_delay"] == {"0->1": 1}
    score = lqrnet.evaluate(result.policy, result.make_env(), episodes=4)
    assert (score.bits, score.long_run_gap) == (96, pytest.approx(1, abs=0.03))


@pytest.mark.parametrize(
    ("bits", "messages"), [(4, 0), (8, 1), (16, 1), (24, 2), (96, 2), (128, 3), (1000, 4)]
)
def test_by_default_a_message_has_the_most_numbers_that_fit(bits, messages):
    layout = make("dispatch", link_bits=bits, init_std=1).settings.layout
    assert fitting_messages(layout.links, layout.outputs, layout.inputs, None) == messages


def test_links_that_are_wide_enough_keep_the_relay():
    for bits, hops, kind in [(544, 1, "relay"), (543, 1, "zero-fill"), (1055, 2, "zero-fill")]:
        learned = lqrnet.train("team-model", make(link_bits=bits), 300, hops=hops)
        assert learned.policy.spec.kind == kind
    assert lqrnet.design(make(link_bits=544)).policy.spec.kind == "relay"


def test_short_numbers_suit_any_units():
    net, gaps = make("dispatch", 4).network, []
    for unit in (1, 1e4):
        scaled = lqrnet.Network(net.A, net.B * unit, net.Q / unit**2, net.R, comm=chain(4))
        options = {"noise_std": 0.1 * unit, "init_std": 0.3 * unit, "state_limit": 50 * unit}
        env = make(scaled, link_bits=16, **options)
        score = lqrnet.evaluate(lqrnet.design(env).policy, env, episodes=20)
        assert (score.bits, score.long_run_gap, score.stable) == (16, None, True)
        gaps.append(score.gap)
    assert gaps[0] == pytest.approx(gaps[1], abs=0.01)
    assert max(gaps) < 1.06


def test_on_a_one_way_link_the_design_meets_the_two_player_floor():
    net = lqrnet.Network([[1.1, 0], [1, 0.9]], np.eye(2), R=np.diag([0.1, 10]), comm=[(0, 1)])
    env = make(net, one_way=[(0, 1)], init_std=0.1)
    score = lqrnet.evaluate(lqrnet.design(env).policy, env, episodes=4)
    assert score.long_run_gap == pytest.approx(1, abs=2e-3)
    assert lqrnet.cost_floor(net, one_way=[(0, 1)]) > 1.1 * lqrnet.optimal_cost(net)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lqrnet.design(make(), messages=-1), "messages must be at least 0"),
        (lambda: lqrnet.design(make(), 2, messages=1), "leave hops out"),
        (lambda: lqrnet.design(lqrnet.Relay(make(), 1), messages=1), "pass the bare env"),
        (lambda: lqrnet.design(make(link_bits=16), messages=4), "link_bits is 16.*needs 20"),
        (lambda: lqrnet.design(make("ring", 200), messages=2), "messages are limited"),
        (lambda: lqrnet.design(make(OUT_OF_SIGHT, link_loss=1), messages=1), "no controller"),
        (lambda: lqrnet.train("team-model", make(link_bits=7)), "it needs 8"),
        (lambda: lqrnet.train("team-model", make(link_bits=8), 500), "Raise steps or link_bits"),
        (lambda: lqrnet.train("team-model", make(one_way=[(0, 1)]), messages=1), "lead round"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


GATHERINGS = {
    "unlimited": {},
    "narrow": {"link_bits": 40},
    "a byte": {"link_bits": 15},
    "uneven": {"link_bits": 96, "link_jitter": 2, **UNEVEN},
    "lossy": {"link_bits": 96, "link_loss": 0.3, "link_burst": 3},
    "schedule": {"link_bits": 96, "comm_schedule": [[(0, 1)], [(1, 2)]]},
    "blow-ups": {"link_bits": 96, "state_limit": 2.5, "init_std": 1},
}


@pytest.mark.parametrize("name", GATHERINGS)
def test_the_leader_gets_true_samples_and_each_agent_its_notice(name):
    env = make(shuffled_network(), max_cycles=10, **{"init_std": 1} | GATHERINGS[name])
    net, links, rng = env.network, env.settings.links, np.random.default_rng(0)
    batch = BatchEnv(env.settings, 2, Gathering(11))
    steps = transitions(batch, lambda _: rng.normal(size=(2, 3, 2)), batch.reset(0), training=True)
    truth, rows, x = {}, [], batch.state()
    for _ in range(1500):
        ticks, step = batch.simulator.channel.tick + 1, next(steps)
        for run in np.flatnonzero(~step.terminated):
            u = step.actions[run][net.inputs.owner, net.inputs.place]
            reached = step.next_observations[run][net.states.owner, net.states.place]
            truth[run, ticks[run]] = np.hstack([x[run], u, reached, -step.rewards[run].sum()])
        x, samples = batch.state(), step.delivered
        rows += zip(samples.run, samples.tick, samples.rows, strict=True)
    assert len(rows) > (2800 if name == "unlimited" else 60)
    for run, tick, row in rows:
        np.testing.assert_allclose(row, truth[run, tick], rtol=1e-6)

    floats, notices = np.array([3, 1, 5]), rng.normal(size=(3, 5)).astype(np.float32)
    batch.view.post(1, notices, floats)
    for _ in range(ticks_of(outward(links, floats)) + 1):
        next(steps)
    expected = np.where(np.arange(5) < floats[:, None], notices, np.nan)
    np.testing.assert_array_equal(batch.view.read(1)[:, 0], expected)


def test_the_limit_binds_in_every_step_of_training(monkeypatch):
    carry, largest = Courier.carry, []

    def watched(courier, copy, turn, parcels, widths):
        largest.append(max((8 * piece.nbytes for piece in parcels.values()), default=0))
        return carry(courier, copy, turn, parcels, widths)

    monkeypatch.setattr(Courier, "carry", watched)
    env = make("ring", 4, link_bits=52, one_way=ROUND)
    result = lqrnet.train("team-model", env, 2000)
    assert max(largest) == 48
    assert 0 < 32 * result.traffic <= 4 * sum(largest)
    batch = BatchEnv(env.settings, 1, result.policy.view)
    batch.reset(0)
    assert batch.simulator.channel.traffic[0, BITS] == 4 * 51
    assert lqrnet.evaluate(result.policy, env, episodes=20).gap < 1.05


def test_a_seed_learns_the_same_alone_as_in_a_batch():
    env = make(link_bits=96, link_loss=0.1)
    alone = lqrnet.train("team-model", env, 900, seed=5, messages=1)
    batched = lqrnet.train_many("team-model", env, [4, 5], 900, messages=1)[1]
    np.testing.assert_array_equal(alone.policy.law.gains, batched.policy.law.gains)
    assert alone.policy.law.gains.any()


def test_inputs_that_hardly_act_leave_it_at_its_start():
    faint = lqrnet.Network(0.9 * np.eye(2), 1e-6 * np.eye(2), comm=[(0, 1)])
    result = lqrnet.train("team-model", make(faint), 600, messages=1)
    assert lqrnet.evaluate(result.policy, make(faint), episodes=10).ratio < 1.03


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dispatch", "distant"])
def test_team_model_learns_within_96_bits(name):
    env = make(name, link_bits=96)
    scores = [
        lqrnet.evaluate(r.policy, env)
        for r in lqrnet.train_many("team-model", env, range(5), 20_000)
    ]
    assert max(score.gap for score in scores) <= 1.05
    assert {(score.traffic, score.bits, score.stable) for score in scores} == {(3, 96, True)}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        slow("masses", {}),
        slow("platoon", {}),
        slow("paper", {"comm_schedule": ONE_LINK_AT_A_TIME}),
        ("building", {"link_delay": 1}),
    ],
)
def test_it_learns_on_other_scenarios(name, options):
    env = make(name, link_bits=96, **options)
    result = lqrnet.train("team-model", env, 20_000 if name == "masses" else 5000)
    assert lqrnet.evaluate(result.policy, env).gap < 1.06


@pytest.mark.slow
def test_it_solves_dispatch_narrow():
    rows = benchmark("team-model", "links", scenarios=["dispatch-narrow"], seeds=1)
    by_learner = {row["learner"]: row for row in rows}
    assert by_learner["team-model"]["gap"] <= 1.05
    assert by_learner["team-model"]["marks"] == []
    assert by_learner["floor"]["design_ratio"] < 1.05 * by_learner["floor"]["floor"]


def test_the_command_designs_messages(tmp_path):
    facts = run_json("design", "paper", "--messages", 1, "--episodes", 4, cwd=tmp_path)
    assert (facts["messages"], facts["hops"], facts["traffic"]) == (1, 1, 2)


@pytest.mark.parametrize("pole", [0.98, 1.02])
def test_short_numbers_do_not_make_a_stable_loop_look_unstable(pole):
    net = lqrnet.Network(np.diag([pole, 0]), [[1], [0]], None, None, [1, 1], [0, 1], [(0, 1)])
    env = make(net, link_bits=6, init_std=0.2)
    score = lqrnet.evaluate(lqrnet.design(env, messages=0).policy, env, episodes=5)
    assert (score.stable, score.long_run_gap) == (True, None)
