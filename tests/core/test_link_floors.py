"""The floor on uneven, one-way, jittery and bursty links."""

import itertools
import random
from collections import defaultdict

import numpy as np
import pytest
from helpers import chain, damp, quick_or_slow
from scipy.linalg import solve_discrete_are

import lqrnet
from lqrnet import Network, cost_floor, make_lqr_network, optimal_cost
from lqrnet.exact.floor import episode_floor, may_be_out_of_reach
from lqrnet.exact.reading_floor import reading_floor
from lqrnet.links import Links
from lqrnet.links.news import News, ages_of_news


@pytest.mark.parametrize(("link", "expected"), [((3, 4), 2.5352), ((4, 3), 1.6074)])
def test_a_slow_link_matters_only_in_the_direction_of_the_news(link, expected):
    net = make_lqr_network("dispatch").network
    ratio = cost_floor(net, link_delay={link: 4}) / optimal_cost(net)
    assert ratio == pytest.approx(expected, abs=1e-4)


def two_players(seed):
    """The first moves the second, but not the other way round. Their sizes are 1 or 2."""
    rng = np.random.default_rng(seed)
    states, inputs = rng.integers(1, 3, 2), rng.integers(1, 3, 2)
    n, m = states.sum(), inputs.sum()
    A, B, Q, R = (rng.normal(size=shape) for shape in ((n, n), (n, m), (n, n), (m, m)))
    A[: states[0], states[0] :] = B[: states[0], inputs[0] :] = 0
    A *= rng.uniform(0.5, 1.3) / np.abs(np.linalg.eigvals(A)).max()
    costs = Q @ Q.T + 0.1 * np.eye(n), R @ R.T + 0.1 * np.eye(m)
    net = Network(A, B, *costs, state_dims=states, action_dims=inputs, comm=[(0, 1)])
    return net, slice(states[0], None), slice(inputs[0], None), rng.uniform(0.3, 2, n)


@pytest.mark.parametrize("seed", quick_or_slow(range(30), range(6)))
def test_on_a_one_way_link_it_is_the_optimum_of_the_two_player_problem(seed):
    """Both players answer the first one's noise, and the second alone answers its own."""
    net, x, u, stds = two_players(seed)
    together = solve_discrete_are(net.A, net.B, net.Q, net.R)
    alone = solve_discrete_are(net.A[x, x], net.B[x, u], net.Q[x, x], net.R[u, u])
    prices = np.r_[np.diag(together)[: x.start], np.diag(alone)]
    floor = cost_floor(net, noise_std=stds, one_way=[(0, 1)])
    assert floor == pytest.approx(prices @ stds**2, rel=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_so_it_is_over_an_episode(seed):
    def values(A, B, Q, R):
        """Return the diagonals of the Riccati recursion, with 1 to 8 steps to go."""
        P = [Q]
        for _ in range(7):
            cross = B.T @ P[-1] @ A
            P.append(Q + A.T @ P[-1] @ A - cross.T @ np.linalg.solve(R + B.T @ P[-1] @ B, cross))
        return np.diagonal(P, axis1=1, axis2=2)

    net, x, u, stds = two_players(seed)
    alone = values(net.A[x, x], net.B[x, u], net.Q[x, x], net.R[u, u])
    prices = np.hstack([values(net.A, net.B, net.Q, net.R)[:, : x.start], alone])
    links = Links.checked(net, {"one_way": [(0, 1)]})
    floor = episode_floor(net, links, 1, 8, 0 * stds, np.ones(len(stds)), stds**2)
    assert floor.cost == pytest.approx(prices[-1].sum() + (prices[:-1] @ stds**2).sum(), rel=1e-7)


def flood(options, hops, steps, rng):
    """Return [step, source, agent]: the step of the newest reading that each has, or -1.

    The agents stand in a ring of four, and send all that they hold in every round.
    """
    links = [(i, j % 4) for i in range(4) for j in (i - 1, i + 1)]
    links = [(i, j) for i, j in links if (j, i) not in options.get("one_way", [])]
    loss, burst = options.get("link_loss", {}), options.get("link_burst")
    schedule = options.get("comm_schedule", [links])
    is_out = {link: rng.random() < loss.get(link, 0) for link in links}
    held, landing, history = [[-1] * 4 for _ in range(4)], defaultdict(list), []
    for step in range(steps):
        for i in range(4):
            held[i][i] = step
        up = schedule[step % len(schedule)]
        for turn in range(hops):
            for link in links:
                is_lost = is_out[link] if burst else rng.random() < loss.get(link, 0)
                if (link in up or link[::-1] in up) and not is_lost:
                    late = rng.randint(0, options.get("link_jitter", 0))
                    then = step + options.get("link_delay", {}).get(link, 0) + late
                    landing[then, turn].append((link[1], list(held[link[0]])))
            for receiver, packet in landing[step, turn]:
                held[receiver] = list(map(max, held[receiver], packet))
        history.append([list(row) for row in held])
        for link, share in loss.items() if burst else ():
            chance = 1 - 1 / burst if is_out[link] else share / (1 - share) / burst
            is_out[link] = rng.random() < chance
    return np.transpose(history, (0, 2, 1))


DELAYS = {"link_delay": {(0, 1): 2, (2, 1): 1, (3, 0): 3}}
LOSSES = {"link_loss": {(0, 1): 0.5, (1, 2): 0.6, (0, 3): 0.3, (3, 2): 0.4}}
SCHEDULE = {"comm_schedule": [[(0, 1), (2, 3)], [(1, 2), (0, 3), (0, 1)], chain(4)]}
NEWS = {
    "uneven": (DELAYS, 1),
    "uneven, rounds": ({**DELAYS, "one_way": [(0, 1), (2, 3)]}, 2),
    "many rounds": ({**DELAYS, **SCHEDULE, "one_way": [(0, 1)]}, 6),
    "unreached": ({**DELAYS, "one_way": [(0, 1), (2, 1)]}, 1),
    "losses": ({**DELAYS, **LOSSES}, 2),
    "jitter": ({"link_jitter": 3}, 2),
    "bursts": ({**LOSSES, "link_burst": 4}, 3),
    "all": ({**DELAYS, **LOSSES, "link_burst": 3, "link_jitter": 2, "one_way": [(3, 2)]}, 2),
    "all, schedule": ({**DELAYS, **LOSSES, **SCHEDULE, "link_burst": 3, "link_jitter": 1}, 1),
}


@pytest.mark.parametrize("name", NEWS)
def test_news_spreads_as_in_a_plain_flood(name):
    (options, hops), steps, rng = NEWS[name], 8, np.random.default_rng(0)
    links = Links.checked(Network(np.eye(4), np.eye(4), comm=[*chain(4), (0, 3)]), options)
    floods, patterns, luck = (700, 5000, random.Random(0)) if links.is_random else (1, 1, random)
    newest = np.stack([flood(options, hops, steps, luck) for _ in range(floods)], axis=-1)

    def assert_same_shares(found, expected):
        ours, theirs = found.mean(axis=-1), expected.mean(axis=-1)
        share = (patterns * ours + floods * theirs) / (patterns + floods)
        error = np.sqrt(share * (1 - share) * (1 / patterns + 1 / floods))
        # Hundreds of shares are compared. Without chance, they must be equal.
        assert (abs(ours - theirs) <= 4.5 * error * links.is_random).all()

    ages = ages_of_news(links, hops, np.full((4, 4), np.inf), range(steps), patterns, rng)
    for step, age in itertools.product(range(steps), range(steps)):
        assert_same_shares(ages[step] <= age, step - newest[step] <= age)

    for source, time in itertools.product(range(4), (0, 2)):
        news = News(links, hops, np.full(patterns, time), rng)
        for step in range(steps - time):
            news.advance(step, np.tile(np.arange(4)[:, None] == source, patterns))
            assert_same_shares(news.known, newest[time + step, source] >= time)


POLE = 0.9
#: One agent reads a state, and only the other can push it.
REMOTE = Network(
    np.diag([POLE, 0]), [[1], [0]], state_dims=[1, 1], action_dims=[0, 1], comm=[(0, 1)]
)
VALUE = solve_discrete_are([[POLE]], [[1]], [[1]], [[1]]).item()
STEPS = np.arange(200)
#: Options, and the chance that the newest packet is older than each of `STEPS`.
REMOTE_LINKS = {
    "bursts": ({"link_loss": 0.3, "link_burst": 4}, 0.3 * 0.75**STEPS),
    "late bursts": (
        {"link_loss": {(0, 1): 0.5}, "link_burst": 2.5, "link_delay": {(0, 1): 2}},
        np.where(STEPS < 2, 1, 0.5 * 0.6 ** (STEPS - 2.0)),
    ),
    "jitter": ({"link_jitter": 4}, np.cumprod(np.maximum(4 - STEPS, 0) / 5)),
    "lossy jitter": (
        {"link_jitter": 2, "link_loss": 0.4, "one_way": [(0, 1)]},
        np.cumprod(1 - 0.6 * np.minimum((STEPS + 1) / 3, 1)),
    ),
}


def remote_optimum(older):
    """The central cost, plus the price of the error in predicting the state from older news."""
    return VALUE + (1 + POLE**2 * VALUE - VALUE) * (POLE ** (2 * STEPS) @ older)


@pytest.mark.parametrize("name", REMOTE_LINKS)
def test_it_lies_just_below_the_optimum_of_remote_control(name):
    options, older = REMOTE_LINKS[name]
    floor, best = cost_floor(REMOTE, noise_std=[1, 0], **options), remote_optimum(older)
    assert 0.95 * best < floor <= best


@pytest.mark.parametrize("name", REMOTE_LINKS)
def test_a_predictor_on_the_simulators_links_attains_that_optimum(name):
    (options, older), copies, steps = REMOTE_LINKS[name], 2000, 120
    batch = lqrnet.make_batch_env(REMOTE, copies, noise_std=[1, 0], max_cycles=200, **options)
    seen, costs = batch.reset(0, {"state": [0, 0]}), []
    pushed = np.zeros((steps + 1, copies))  # what the inputs alone have made of the state
    for step in range(steps):
        _, heard, freshness = seen[:, 1].T
        age = np.rint(1 / np.maximum(freshness, 1 / (1 + step)) - 1).astype(int)
        estimate = POLE**age * (heard - pushed[step - age, np.arange(copies)]) + pushed[step]
        push = -POLE * VALUE / (1 + VALUE) * estimate
        pushed[step + 1] = POLE * pushed[step] + push
        seen, rewards, *_ = batch.step(np.stack([0 * push, push], axis=1)[..., None])
        costs.append(-rewards.sum(axis=1))
    assert np.mean(costs[30:]) == pytest.approx(remote_optimum(older), rel=0.025)


@pytest.mark.parametrize(
    "options",
    [
        {"link_delay": {(0, 1): 2, (2, 1): 1}},
        {"one_way": chain(4)},
        {"link_jitter": 2, "link_loss": 0.2, "link_burst": 4, "one_way": [(2, 1)]},
    ],
)
def test_it_lies_between_that_of_perfect_links_and_a_simple_policys_cost(options):
    score = lqrnet.evaluate(damp, make_lqr_network(max_cycles=30, **options), episodes=10)
    perfect = lqrnet.evaluate(damp, make_lqr_network(max_cycles=30), episodes=10)
    assert perfect.floor < score.floor < score.ratio == perfect.ratio


def test_it_is_within_reach_where_one_way_links_run_as_the_plant_does():
    net = make_lqr_network("platoon").network
    along, against = (
        Links.checked(net, {"one_way": [link[::way] for link in chain(5)]}) for way in (1, -1)
    )
    assert not may_be_out_of_reach(net, along, 1, np.zeros(10))
    assert may_be_out_of_reach(net, against, 1, np.zeros(10))


@pytest.mark.parametrize("seed", quick_or_slow(range(30), range(5)))
def test_on_a_cascade_the_second_method_is_skipped_only_where_it_adds_nothing(seed):
    rng = np.random.default_rng(seed)
    A = np.diag(rng.uniform(-0.7, 0.7, 4)) + np.diag(rng.normal(size=3), -1)
    B = np.eye(4) + np.diag(rng.normal(size=3) * (rng.random(3) < 0.5), -1)
    net, hops = Network(A, B, comm=chain(4)), int(rng.integers(1, 3))
    options = {
        "one_way": [link for link in chain(4) if rng.random() < 0.7],
        "link_delay": {link: int(rng.random() < 0.3) for link in chain(4)},
    }
    by_readings = reading_floor(
        net, Links.checked(net, options), hops, np.ones(4), np.zeros(4), None
    )
    assert cost_floor(net, hops, **options) == pytest.approx(by_readings.cost, rel=1e-5)


def test_a_link_that_is_not_there_is_one_that_loses_everything():
    net = make_lqr_network("dispatch").network
    without = cost_floor(net, one_way=[(4, 3)])
    assert without == pytest.approx(cost_floor(net, link_loss={(3, 4): 1}), rel=1e-9)
    assert without > cost_floor(net, link_delay={(3, 4): 4})


def test_it_says_that_it_does_not_count_bits():
    net = make_lqr_network().network
    with pytest.warns(UserWarning, match="does not count link_bits"):
        assert cost_floor(net, link_bits=8) == cost_floor(net)
