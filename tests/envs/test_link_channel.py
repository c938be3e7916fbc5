"""Uneven, one-way, jittery and bursty links, against formulas and a plain model."""

import itertools
import warnings

import numpy as np
import pytest
from helpers import ONE_LINK_AT_A_TIME, chain, exact_env, idle

import lqrnet
from lqrnet import Network, Relay, StateTracking, ZeroFill
from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.links.channel import NOTHING, LossStream, open_port, transmit
from lqrnet.links.courier import Courier
from lqrnet.links.widths import ShortFloat

pytestmark = pytest.mark.filterwarnings("ignore:State tracking is biased")

PAIR = Network(np.zeros((2, 2)), np.eye(2), comm=[(0, 1)])
#: In the order of the links: 1 -> 0, then 0 -> 1.
LOSS, LOSS_BY_LINK = np.array([0.2, 0.5]), {(1, 0): 0.2, (0, 1): 0.5}
OPTIONS = {
    "link_delay": {(0, 1): 3, (2, 1): 1, (3, 2): 2},
    "link_loss": {(1, 0): 0.5, (2, 1): 0.3, (1, 2): 0.2},
    "link_jitter": 2,
    "link_burst": 3,
    "one_way": [(3, 2)],
}
RING = [*chain(5), (4, 0)]


def plain(env):
    return env


def still(comm):
    """Nothing moves these states, so an agent can learn of another's only over the channel."""
    size = np.max(comm) + 1
    return Network(np.eye(size), np.eye(size), comm=comm)


def play(batch, steps, seed=0, **options):
    """Return (steps + 1, copies, agents, features), without inputs or messages."""
    seen = [batch.reset(seed, options)]
    return np.array(seen + [batch.step(0 * batch.simulator.actions)[0] for _ in range(steps)])


def freshness_in_a_pair(copies, steps, **options):
    """Return (steps + 1, copies, links)."""
    return play(lqrnet.make_batch_env(PAIR, copies, **options), steps)[..., -1]


def random_links(rng):
    """Return options for a ring of five. Each is absent, alike on all links, or uneven."""
    one_way = [link[:: rng.choice([1, -1])] for link in RING if rng.random() < 0.2]
    left = [(a, b) for link in RING for a, b in (link, link[::-1]) if (b, a) not in one_way]
    delays = {link: int(rng.integers(4)) for link in left}
    losses = {link: rng.choice([0, 0.2, 0.5, 1], p=[0.3, 0.3, 0.3, 0.1]) for link in left}
    schedule = [[link for link in RING if rng.random() < 0.7] for _ in range(rng.integers(1, 4))]
    forms = {
        "link_delay": [0, 2, delays, delays],
        "link_loss": [0, 0.3, losses],
        "link_jitter": [0, 0, 1, 4],
        "link_burst": [None, 2.5],
        "comm_schedule": [None, None, schedule],
        "one_way": [None, one_way],
    }
    return {name: values[rng.integers(len(values))] for name, values in forms.items()}


@pytest.mark.parametrize("burst", [None, 1, 4])
def test_losses_follow_each_links_own_chain_from_the_first_step(burst):
    """The third step ends an episode. The chain takes a step for it and one for the new start."""
    options = {"link_loss": LOSS_BY_LINK, "link_burst": burst, "max_cycles": 3}
    lost = freshness_in_a_pair(40_000, 4, **options) < 1
    np.testing.assert_allclose(lost.mean(axis=1), np.tile(LOSS, (5, 1)), atol=0.012)
    memory, ticks = 1 - 1 / burst / (1 - LOSS) if burst else 0 * LOSS, [0, 1, 2, 4, 5]
    expected = np.block([[np.diag(memory ** abs(s - t)) for s in ticks] for t in ticks])
    found = np.corrcoef(lost.transpose(0, 2, 1).reshape(10, -1))
    np.testing.assert_allclose(found, expected, atol=0.025)


@pytest.mark.parametrize("burst", [1.5, 5])
def test_bursts_have_geometric_lengths_and_make_up_the_loss(burst):
    options = {"link_loss": LOSS_BY_LINK, "link_burst": burst, "max_cycles": 1000}
    lost = freshness_in_a_pair(2000, 300, **options) < 1
    np.testing.assert_allclose(lost.mean(axis=(0, 1)), LOSS, atol=0.008)
    for link in range(2):
        # Bursts that begin early are not cut off by the end.
        step, copy = np.nonzero(lost[1:200, :, link] & ~lost[:199, :, link])
        lengths = lost[step[:, None] + 1 + np.arange(100), copy[:, None], link].argmin(axis=1)
        assert lengths.mean() == pytest.approx(burst, rel=0.03)
        longer = (lengths[:, None] > np.arange(10)).mean(axis=0)
        np.testing.assert_allclose(longer, (1 - 1 / burst) ** np.arange(10), atol=0.015)


def test_links_that_lose_all_or_nothing_do_so_under_bursts_too():
    freshness = freshness_in_a_pair(50, 20, link_loss={(0, 1): 1}, link_burst=3)
    assert (freshness == [1, 0]).all()


@pytest.mark.parametrize(("burst", "correlation"), [(3, 1), (None, 0)])
def test_all_ports_and_rounds_meet_the_same_outage_but_lose_single_packets_apart(
    burst, correlation
):
    batch = lqrnet.make_batch_env(PAIR, 20_000, link_loss=0.3, link_burst=burst)
    simulator = batch.simulator
    play(batch, 3)
    lost = [simulator.senses.exchange.ages[:, 0] == NOTHING]
    for stream in (LossStream.FURTHER_ROUNDS, LossStream.RECORDS):
        port = open_port(simulator.channel, np.ones(2, int), stream, ShortFloat.of(32), rounds=2)
        for turn in range(2):
            transmit(port, turn, simulator.everyone)
            lost.append(port.ages[:, 0] == NOTHING)
    np.testing.assert_allclose(np.corrcoef(lost), np.maximum(np.eye(5), correlation), atol=0.03)


@pytest.mark.parametrize("loss", [0, 0.3])
def test_ages_under_jitter_have_their_law(loss):
    options = {"link_delay": {(0, 1): 2}, "link_jitter": 3, "link_loss": loss}
    freshness, beyond = freshness_in_a_pair(40_000, 20, **options)[-1], np.arange(8)
    # News is older than delay + k if none of the k + 1 packets that could have landed has.
    expected = np.cumprod(1 - (1 - loss) * np.minimum((beyond + 1) / 4, 1))
    ages = np.rint(1 / freshness - 1) - [0, 2]
    assert ages.min() == 0
    for link in range(2):
        older = (ages[:, link, None] > beyond).mean(axis=0)
        np.testing.assert_allclose(older, expected, atol=0.01)
    assert abs(np.corrcoef(ages.T)[0, 1]) < 0.02


@pytest.mark.parametrize(
    "options", [{"link_jitter": 4}, {"link_loss": 0.3}, {"link_loss": 0.3, "link_burst": 4}]
)
def test_the_mean_lateness_is_that_of_the_simulator(options):
    ages = 1 / freshness_in_a_pair(20_000, 60, **options)[-1] - 1
    expected = lqrnet.make_lqr_network(PAIR, **options).settings.links.mean_lateness()
    np.testing.assert_allclose(ages.mean(axis=0), expected, rtol=0.06)


class PlainLink:
    """One round of one link, as the docs describe it."""

    def __init__(self):
        self.on_the_way, self.newest = [], -1

    def carry(self, now, packet, takes):
        """Return the packet that is delivered and its age, or None."""
        if takes != NOTHING:
            self.on_the_way.append((now, now + takes, packet))
        for sent, lands, content in reversed(self.on_the_way):
            if lands == now and sent > self.newest:
                self.newest = sent
                return content, now - sent
        return None


@pytest.mark.parametrize("outlives", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_ports_and_the_courier_deliver_what_a_plain_model_does(seed, outlives):
    rng, rounds = np.random.default_rng(seed), 2
    simulator = lqrnet.make_batch_env(still(RING), 2, **random_links(rng)).simulator
    links, channel, form = simulator.settings.links, simulator.channel, ShortFloat.of(32)
    floats, stream = np.array([1, 2, 2, 1, 2]), LossStream.FURTHER_ROUNDS
    port = open_port(channel, floats, stream, form, rounds=rounds, outlives_episodes=outlives)
    courier = Courier(channel, 1 + rounds, outlives_episodes=outlives)  # its first is the env's
    for tick in range(45):
        if tick in (0, 30):
            simulator.reset(seed + tick)
        elif rng.random() < 0.1:
            simulator.reset(None)
        else:
            simulator.advance()
        step = channel.step[0]
        if (now := channel.tick[0] if outlives else step) == 0:
            model = [[PlainLink() for _ in links.exists] for _ in range(rounds)]
        for turn in range(rounds):
            port.packets[:] = rng.normal(size=port.packets.shape)
            sent = dict(enumerate(port.packets[0, links.graph.sender]))
            transmit(port, turn, simulator.everyone)
            courier.begin_round(1 + turn, simulator.everyone)
            parcels, ages = courier.carry(0, 1 + turn, sent, {})
            for link, takes in enumerate(port.fates[turn].tolist()):
                is_up, loss = links.schedule[step % links.period, link], links.losses[link]
                if takes == NOTHING:
                    assert loss > 0 or not is_up
                else:
                    assert is_up and loss < 1 and 0 <= takes - links.delays[link] <= links.jitter
                expected = model[turn][link].carry(now, sent[link].tolist(), takes)
                packet, age = port.inbox[0, port.rows[link]].tolist(), port.ages[0, link]
                assert (None if age == NOTHING else (packet, age)) == expected
                assert (link in parcels) == bool(expected)
                assert not expected or (parcels[link].tolist(), ages.get(link, 0)) == expected


@pytest.mark.parametrize("seed", range(12))
def test_freshness_is_the_true_age_of_the_newest_packet_that_has_landed(seed):
    options = random_links(np.random.default_rng(seed))
    env = exact_env(still(RING), noise_std=1, message_size=1, max_cycles=20, **options)
    graph, fates = env.settings.links.graph, env.simulator.senses.exchange.fates
    for episode in range(2):
        seen, states, takes = env.reset(None if episode else seed)[0], [], []
        for now in range(20):
            states.append(env.state())
            takes.append(fates[0].tolist())
            slots = np.vstack([row[1:].reshape(2, 3) for row in seen.values()])
            for link, (slot, sender) in enumerate(zip(slots, graph.sender, strict=True)):
                expected = [0, 0, 0]
                for sent in range(now + 1):
                    if 0 <= takes[sent][link] <= now - sent:
                        expected = [states[sent][sender], sent, 1 / (1 + now - sent)]
                assert slot.tolist() == pytest.approx(expected, rel=1e-12)
            seen = env.step({agent: [0, now + 1] for agent in env.agents})[0]


@pytest.mark.parametrize("wrapper", [plain, ZeroFill, lambda env: StateTracking(env, 2), Relay])
def test_a_copy_in_a_batch_is_the_single_env(wrapper):
    env = wrapper(exact_env(noise_std=0.3, state_limit=1.2, max_cycles=9, **OPTIONS))
    batch, seeds = lqrnet.make_batch_env(env, 11), list(range(20, 31))
    together = play(batch, 25, seeds)
    assert len(set(batch.simulator.channel.step)) > 1  # the copies' episodes end at different times
    for copy in (0, 3, 10):
        seen = env.reset(seeds[copy])[0]
        for rows in together[:, copy]:
            np.testing.assert_array_equal(list(seen.values()), rows)
            seen = env.step(idle(env))[0]
            seen = seen if env.agents else env.reset()[0]


@pytest.mark.parametrize("name", [*OPTIONS, "link_bits", "all"])
def test_no_option_of_the_links_changes_the_plants_or_the_sensors_noise(name):
    def own_readings(**links):
        batch = lqrnet.make_batch_env("paper", 3, max_cycles=4, sensor_std=0.1, **links)
        return play(batch, 10)[..., 0]

    everything = {**OPTIONS, "link_bits": 8}
    links = everything if name == "all" else {"link_loss": 0.2, name: everything[name]}
    np.testing.assert_array_equal(own_readings(**links), own_readings())


@pytest.mark.parametrize("wrapper", [plain, ZeroFill, lambda env: StateTracking(env, 2), Relay])
def test_nothing_of_an_episode_shows_in_the_next(wrapper):
    def next_episode(earlier):
        env = wrapper(exact_env(still(chain(4)), message_size=1, **OPTIONS))
        batch = lqrnet.make_batch_env(env, 20)
        batch.reset(0, {"state": np.full(4, earlier)})
        for _ in range(7):
            batch.step(np.tile([0, earlier], (20, 4, 1)))
        return play(batch, 12, seed=None, state=np.ones(4))

    np.testing.assert_array_equal(next_episode(7.0), next_episode(-3.0))


@pytest.mark.parametrize("wrapper", [plain, StateTracking, Relay])
def test_a_seed_gives_the_same_episode_whatever_came_before(wrapper):
    batch = lqrnet.make_batch_env(wrapper(exact_env(noise_std=0.1, **OPTIONS)), 5)
    np.testing.assert_array_equal(play(batch, 13), play(batch, 13))


@pytest.mark.parametrize(
    ("wrapper", "options", "floats", "bits"),
    [
        (plain, {**OPTIONS, "one_way": None}, 6, 6 * 32),
        (plain, OPTIONS, 5, 5 * 32),
        (plain, {**OPTIONS, "message_size": 2, "link_bits": 20}, 15, 15 * 6),
        (plain, {"one_way": [(0, 1)], "comm_schedule": ONE_LINK_AT_A_TIME}, 5 / 3, 32 * 5 / 3),
        (lambda env: StateTracking(env, 2), {"one_way": [], "link_bits": 112}, 54, 54 * (112 // 9)),
        (Relay, {"one_way": chain(4)}, 3 * (1 + 2 * 16), 32 * 3 * (1 + 2 * 16)),
    ],
)
def test_traffic_counts_lost_packets_but_no_link_that_is_not_there(wrapper, options, floats, bits):
    batch = lqrnet.make_batch_env(wrapper(lqrnet.make_lqr_network(**options)), 2)
    play(batch, 5)
    np.testing.assert_allclose(batch.simulator.channel.traffic, [[6 * floats, 6 * bits]] * 2)


@pytest.mark.parametrize("hops", [1, 2, 3])
@pytest.mark.parametrize("seed", range(6))
def test_the_formula_for_ages_is_what_the_relay_takes_on_uneven_and_one_way_links(seed, hops):
    rng = np.random.default_rng(seed)
    comm = [*RING, (1, 3)]
    one_way = [link[:: rng.choice([1, -1])] for link in comm if rng.random() < seed / 5]
    links = [(a, b) for link in comm for a, b in (link, link[::-1]) if (b, a) not in one_way]
    delays = {link: int(rng.integers(5)) for link in links}
    env = exact_env(still(comm), link_delay=delays, one_way=one_way)
    arrived = play(lqrnet.make_batch_env(Relay(env, hops)), 40)[-1].reshape(5, -1, 15)[..., -5:]
    ages = np.where(arrived.any(axis=1), arrived.argmax(axis=1), np.inf)
    np.testing.assert_array_equal(ages, env.settings.links.ages(hops))


def test_a_relay_with_a_radius_waits_for_news_that_takes_the_long_way():
    env = exact_env(still(RING), one_way=RING, link_delay={(0, 1): 2})
    seen = play(lqrnet.make_batch_env(Relay(env, hops=1, radius=2)), 20)[-1]
    arrived = seen.reshape(5, -1, 15)[..., -5:]
    np.testing.assert_array_equal(arrived.argmax(axis=1), env.settings.links.ages(1))


def test_the_relay_shows_true_records_and_nearly_all_arrive():
    links = {"one_way": RING, "link_loss": 0.2, "link_burst": 3, "link_jitter": 2}
    env = exact_env(still(RING), noise_std=1, link_delay={(0, 1): 2}, max_cycles=200, **links)
    batch = lqrnet.make_batch_env(Relay(env), 8)
    batch.reset(0)
    states, arrivals = [batch.state()], []
    for _ in range(120):
        rows = batch.step(np.zeros((8, 5, 1)))[0].reshape(8, 5, -1, 15)
        states.insert(0, batch.state())
        if len(states) >= (history := rows.shape[2]):
            true = np.stack(states[:history], axis=1)[:, None]
            np.testing.assert_array_equal(rows[..., :5], true * rows[..., -5:])
            arrivals.append(rows[:, :, -1, -5:].mean())
    assert np.mean(arrivals) > 0.95


def test_zero_fill_holds_what_the_env_heard_and_a_coordinator_needs_no_links():
    env = exact_env(noise_std=0.1, **OPTIONS)
    heard, filled, told = (
        play(lqrnet.make_batch_env(wrapper(env), 4), 15)
        for wrapper in (plain, ZeroFill, lqrnet.GlobalState)
    )
    expected = np.eye(4) * heard[..., :1]
    for i in range(4):
        neighbors = env.settings.links.graph.neighbors(i)
        expected[..., i, neighbors] = heard[..., i, 1::2][..., : len(neighbors)]
    np.testing.assert_array_equal(filled, expected)
    np.testing.assert_array_equal(told, np.repeat(heard[..., None, :, 0], 4, axis=2))


@pytest.mark.parametrize(
    "links", [{}, {"link_delay": {(1, 2): 3}, "link_jitter": 2, "link_loss": 0.3, "link_burst": 3}]
)
def test_state_tracking_is_unbiased_on_a_directed_ring(links):
    with warnings.catch_warnings(action="error"):
        env = StateTracking(exact_env(still(RING), one_way=RING, max_cycles=1000, **links))
    state = np.array([1.0, -2, 3, 4, 9])
    estimates = play(lqrnet.make_batch_env(env, 3), 400, state=state)[-1]
    np.testing.assert_allclose(estimates, np.tile(state, (3, 5, 1)), rtol=1e-9)


def test_state_tracking_says_that_it_is_biased_on_a_directed_chain():
    with pytest.warns(UserWarning, match="biased.*agent_1 can never reach agent_0"):
        env = StateTracking(exact_env(still(chain(4)), one_way=chain(4)))
    estimates = play(lqrnet.make_batch_env(env), 90, state=[1, 2, 3, 4])[-1, 0]
    np.testing.assert_allclose(estimates, np.tri(4) * [1, 2, 3, 4], rtol=1e-9)


def test_the_consensus_on_costs_follows_the_links_directions_and_names_its_bias():
    view = ViewSpec("cost-consensus")
    settings = exact_env(still(chain(4)), **OPTIONS).settings
    batch = BatchEnv(settings, 5, view)
    for payer, hearers in ((0, [True, True, True, False]), (3, [True] * 4)):
        play(batch, 60, state=np.eye(4)[payer])
        totals = batch.view.collect()
        assert totals.min() >= 0 and totals.max() <= 60
        assert (totals > 0).tolist() == [hearers] * 5
    assert "biased" in view.bias(settings.links)
    assert view.bias(exact_env(link_loss=0.3, link_jitter=1).settings.links) is None


@pytest.mark.parametrize(
    "options", [{"link_delay": 10_000}, {"link_jitter": 10_000}, {"link_delay": {(0, 1): 10_000}}]
)
def test_too_many_packets_in_flight_are_refused_before_any_step(options):
    for make in (
        lambda: lqrnet.make_batch_env("paper", 20_000, **options),
        lambda: lqrnet.make_lqr_network("ring", 1000, message_size=100, **options),
        lambda: StateTracking(lqrnet.make_lqr_network(**options), mixing_rounds=10_000),
    ):
        with pytest.raises(ValueError, match="packets in flight.*link_delay or link_jitter"):
            make()


def talk(send, steps, rounds=1, **options):
    """Run a Team on a pair. Return its agents, which note (step, turn, packet, age) in `heard`."""
    team = []

    class Talker(lqrnet.Agent):
        def start(self, task):
            self.heard, self.step = [], -1
            team.append(self)

        def observe(self, state, first):
            self.step += 1

        def send(self, turn):
            return send(self.step, turn)

        def receive(self, turn, packets):
            assert packets.ages.keys() == packets.keys()
            for sender, packet in packets.items():
                self.heard.append((self.step, turn, packet.tolist(), packets.ages[sender]))

        def act(self):
            return 0.0

    Talker.rounds = rounds
    env = lqrnet.make_lqr_network(PAIR, **{"max_cycles": steps + 1, **options})
    lqrnet.train(lqrnet.Team(Talker), env, steps)
    return team[-2:]


@pytest.mark.parametrize(
    ("options", "ages"),
    [
        ({}, [{0}, {0}]),
        ({"link_delay": {(0, 1): 2}}, [{0}, {2}]),
        ({"link_delay": 1, "link_jitter": 2, "link_loss": 0.3, "link_burst": 2}, [{1, 2, 3}] * 2),
        ({"one_way": [(0, 1)], "link_delay": 1}, [set(), {1}]),
    ],
)
def test_an_agent_learns_each_packets_true_age(options, ages):
    team = talk(lambda step, turn: [step, turn], 150, rounds=2, **options)
    assert [{age for *_, age in agent.heard} for agent in team] == ages
    for agent, turn in itertools.product(team, range(2)):
        assert all(packet == [step - age, of] for step, of, packet, age in agent.heard)
        sent = [packet[0] for _, of, packet, _ in agent.heard if of == turn]
        assert sent == sorted(set(sent))


def test_a_silent_step_never_displaces_a_packet():
    for agent in talk(lambda step, turn: None if step % 5 else step, 204, link_jitter=4):
        assert [packet for _, _, packet, _ in agent.heard] == list(range(0, 205, 5))


def test_no_packet_of_an_episode_reaches_an_agent_in_the_next():
    for agent in talk(lambda step, turn: step, 200, link_jitter=4, max_cycles=4):
        assert agent.heard and all(sent // 5 == step // 5 for step, _, sent, _ in agent.heard)


def test_an_agent_is_told_whom_it_hears_and_who_hears_it():
    links = {"link_jitter": 1, "link_loss": {(1, 0): 0.2}, "link_burst": 2, "link_bits": 64}
    first, second = (
        agent.task for agent in talk(lambda *_: None, 1, one_way=[(1, 0)], link_delay=3, **links)
    )
    assert (first.neighbors, first.senders, first.receivers) == ((1,), (1,), ())
    assert (second.neighbors, second.senders, second.receivers) == ((0,), (), (0,))
    facts = first.link_delay, first.link_jitter, first.link_loss, first.link_burst, first.link_bits
    assert facts == (3, 1, 0.2, 2, 64)


def test_an_agents_packets_of_all_rounds_share_a_steps_bits():
    def send(step, turn):
        return np.float32(step) if turn else lqrnet.Packet([True, False, True], bits=1)

    assert talk(send, 3, rounds=3, link_bits=67)[0].heard[0] == (0, 0, [True, False, True], 0)
    with pytest.raises(ValueError, match="agent_0.*67 bits to agent_1 in one step.*is 66"):
        talk(send, 3, rounds=3, link_bits=66)


def test_a_packet_arrives_rounded_and_costs_its_declared_bits():
    packet = lqrnet.Packet([0.3, -100], bits=6)
    assert talk(lambda *_: packet, 1, link_bits=12)[1].heard[0][2] == [0.3125, -28]

    class Flagger(lqrnet.Agent):
        def send(self, turn):
            return dict.fromkeys(self.task.neighbors, lqrnet.Packet([5, 0], bits=3))

        def act(self):
            return 0.0

    env = lqrnet.make_lqr_network(PAIR, one_way=[(0, 1)], max_cycles=10)
    score = lqrnet.evaluate(lqrnet.train(Flagger, env, 2).policy, env, episodes=2)
    assert (score.traffic, score.bits) == (2, 6)
