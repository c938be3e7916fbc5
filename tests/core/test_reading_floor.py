"""The floor behind sensors, and for noise that enters several agents at once."""

import itertools
import math

import numpy as np
import pytest
from helpers import ONE_LINK_AT_A_TIME, chain
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, solve_discrete_are
from scipy.optimize import minimize

from lqrnet import Network, cost_floor, make_lqr_network, optimal_cost
from lqrnet.exact.floor import episode_floor, long_run_floor, true_state_floor
from lqrnet.exact.influence import plant_outruns_links
from lqrnet.exact.lqg import Episode
from lqrnet.exact.reading_floor import MAX_SIZE, reading_floor
from lqrnet.links import Links
from lqrnet.links.news import ages_of_news

STEPS = 5
LINKS = st.sampled_from(
    [
        {},
        {"link_delay": 1},
        {"link_delay": 2},
        {"link_loss": 1},
        {"comm_schedule": ONE_LINK_AT_A_TIME},
        {"comm_schedule": [[(0, 1), (2, 3)], [(1, 2)]], "link_delay": 1},
        {"comm_schedule": [[(0, 1), (2, 3)]]},
        {"link_delay": {(0, 1): 2, (2, 1): 1}},
        {"one_way": chain(4)},
        {"one_way": [(2, 1)], "link_delay": {(1, 0): 1}, "comm_schedule": ONE_LINK_AT_A_TIME},
    ]
)


def random_settings(seed, coupled, links, steps=STEPS):
    """Four agents, of which one has no input and one no output. Any of the noises may be absent."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 3, 4)
    inputs, outputs = rng.permutation([0, 1, 1, 2]), rng.permutation([0, 1, 1, 2])
    blocks = [
        zip(rows, columns, strict=True)
        for rows, columns in itertools.pairwise([outputs, sizes, sizes, inputs])
    ]
    C, A, B = (block_diag(*(rng.normal(size=shape) for shape in shapes)) for shapes in blocks)
    for matrix in (A, B, C) if coupled else ():
        matrix += 0.4 * rng.normal(size=matrix.shape) * (rng.random(matrix.shape) < 0.15)
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    (n, m), p, noises = B.shape, len(C), rng.integers(1, 7)
    G = rng.normal(size=(n, noises)) * (rng.random((n, noises)) < rng.choice([0.3, 1]))
    states, prices = rng.normal(size=(n, n)), rng.normal(size=(m, m))
    x, u, y = rng.permutation(n), rng.permutation(m), rng.permutation(p)
    net = Network(
        *(A[x][:, x], B[x][:, u], states @ states.T, prices @ prices.T + 0.1 * np.eye(m)),
        state_owners=np.repeat(range(4), sizes)[x],
        action_owners=np.repeat(range(4), inputs)[u],
        output_owners=np.repeat(range(4), outputs)[y],
        comm=chain(4),
        C=C[y][:, x],
        G=G if rng.random() < 0.7 else None,
    )

    def some(size):
        return rng.uniform(0.2, 1.5, size) * (rng.random(size) < rng.choice([0, 0.6, 1, 1]))

    spreads = {"init_std": some(n), "noise_std": some(net.n_noises), "sensor_std": some(p)}
    mean = rng.normal(size=n)
    return make_lqr_network(net, max_cycles=steps, init_mean=mean, **spreads, **links).settings


def floor_of(s, hops):
    variances = (s.init_stds**2, s.noise_stds**2, s.sensor_stds**2)
    return episode_floor(s.network, s.links, hops, s.max_cycles, s.init_mean, *variances)


def flooded(s, hops, rng=None, moves=None):
    """Return who holds whose reading of when, as a set for each step and agent.

    `moves(t, reader, r, actor)` adds what the actor held at step r, if it moved the reading.
    """
    links, agents = s.links, range(s.network.n_agents)
    held, sent = [], {}
    for t in range(s.max_cycles):
        now = [(held[-1][i] if t else set()) | {(t, i)} for i in agents]
        for i, r, k in itertools.product(agents, range(t), agents) if moves else ():
            now[i] = now[i] | held[r][k] if moves(t, i, r, k) else now[i]
        if hops == math.inf:
            now = [set().union(*now)] * len(agents)
        for turn in range(0 if hops == math.inf else hops):
            sent[t, turn], then = list(now), t - links.delays
            up = links.schedule[then % links.period, range(len(then))] & (then >= 0)
            up &= (rng.random(len(up)) if rng else 0.5) >= links.loss
            for link in np.flatnonzero(up):
                i, j = links.graph.receiver[link], links.graph.sender[link]
                now[i] = now[i] | sent[then[link], turn][j]
        held.append(now)
    return held


class Stacked:
    """A whole episode as matrices on ξ = (1, the start, the noises, the sensors' noises)."""

    def __init__(self, s):
        net, steps = s.network, s.max_cycles
        self.net, self.steps, each = net, steps, np.eye(steps)
        powers = [np.linalg.matrix_power(net.A, k) for k in range(steps)]
        spread = np.block([[powers[t - r] * (t >= r) for r in range(steps)] for t in range(steps)])
        start = np.column_stack([s.init_mean, np.diag(s.init_stds)])
        x = spread @ block_diag(start, *[net.G * s.noise_stds] * (steps - 1))
        self.C, self.Q, self.R = (np.kron(each, matrix) for matrix in (net.C, net.Q, net.R))
        self.by_input = spread @ np.kron(np.eye(steps, k=-1), net.B)
        self.x = np.hstack([x, np.zeros((len(x), len(self.C)))])
        y = np.hstack([self.C @ x, np.kron(each, np.diag(s.sensor_stds))])
        self.y = np.vstack([y, np.eye(1, y.shape[1])])  # everyone may add a constant
        self._moved = (self.C @ self.by_input != 0).reshape(steps, net.n_outputs, steps, -1)

    def moves(self, t, reader, r, actor):
        return self._moved[t, self.net.outputs[reader], r][:, self.net.inputs[actor]].any()

    def allowed(self, held):
        readings = list(itertools.product(range(self.steps), self.net.outputs.owner))
        inputs = itertools.product(range(self.steps), self.net.inputs.owner)
        return np.array([[read in held[t][i] for read in readings] + [True] for t, i in inputs])

    def cost(self, u):
        x = self.x + self.by_input @ u
        return np.sum(x * (self.Q @ x)) + np.sum(u * (self.R @ u))

    def least_cost(self, held):
        """Each input may be any linear function of its readings, less the inputs' effect."""
        bases = []
        for may in self.allowed(held):
            _, strengths, directions = np.linalg.svd(self.y[may], full_matrices=False)
            bases.append(directions[strengths > 1e-12])
        owner = np.repeat(np.arange(len(bases)), [len(basis) for basis in bases])
        basis = np.vstack(bases)
        curvature = (self.R + self.by_input.T @ self.Q @ self.by_input)[np.ix_(owner, owner)]
        slope = ((self.by_input.T @ self.Q @ self.x)[owner] * basis).sum(axis=1)
        weights = np.linalg.solve(curvature * (basis @ basis.T), -slope)
        return self.cost((owner == np.arange(len(bases))[:, None]) * weights @ basis)

    def searched_cost(self, held):
        """Each input is a linear function of the readings as they are, as for real agents."""
        may = self.allowed(held)
        feedback = np.vstack([self.C @ self.by_input, np.zeros(len(may))])

        def cost(entries):
            L = np.zeros(may.shape)
            L[may] = entries
            closed = np.linalg.inv(np.eye(len(L)) - L @ feedback)
            u = closed @ L @ self.y
            slope = self.R @ u + self.by_input.T @ self.Q @ (self.x + self.by_input @ u)
            return self.cost(u), (2 * closed.T @ slope @ (self.y + feedback @ u).T)[may]

        return minimize(cost, np.zeros(may.sum()), jac=True, method="L-BFGS-B").fun


@settings(max_examples=80)
@given(st.integers(0, 2**32), st.booleans(), LINKS, st.sampled_from([1, 1, 2, math.inf]))
def test_it_is_the_least_cost_of_the_ideal_agents(seed, coupled, links, hops):
    s = random_settings(seed, coupled, links)
    stacked, floor = Stacked(s), floor_of(s, hops)
    least = stacked.least_cost(flooded(s, hops, moves=stacked.moves))
    assert floor.cost <= least * (1 + 1e-7)
    assert floor == (pytest.approx(least, rel=1e-5), False)


@settings(max_examples=15)
@given(st.integers(0, 2**32), LINKS, st.integers(1, 2))
def test_it_lies_below_optimised_real_policies(seed, links, hops):
    s = random_settings(seed, True, links)
    assert floor_of(s, hops).cost <= Stacked(s).searched_cost(flooded(s, hops)) * (1 + 1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_under_loss_it_is_just_below_the_best_for_known_arrivals(seed):
    s = random_settings(seed, True, {"link_loss": 0.4, "link_delay": seed % 2})
    stacked, rng, hops = Stacked(s), np.random.default_rng(seed), 1 + seed // 2
    costs = [stacked.least_cost(flooded(s, hops, rng, stacked.moves)) for _ in range(100)]
    error = np.std(costs) / np.sqrt(len(costs)) + 1e-7 * costs[0]
    assert 0.98 * np.mean(costs) - 3 * error < floor_of(s, hops).cost < np.mean(costs) + 3 * error


@pytest.mark.parametrize(("hops", "delay"), [(1, 0), (2, 0), (1, 2), (2, 1)])
def test_news_is_as_old_as_the_links_say(hops, delay):
    links = make_lqr_network("dispatch", link_delay=delay).settings.links
    never = np.full((8, 8), np.inf)
    ages = ages_of_news(links, hops, never, range(30), 1, np.random.default_rng(0))
    np.testing.assert_array_equal(ages[-1, :, :, 0], links.ages(hops))


def delayed_sensors(delay):
    """Lamperski and Doyle's chain. A further state for each agent holds its last reading."""
    A, one, zero = 1.5 * np.eye(3) + np.eye(3, k=1) + np.eye(3, k=-1), np.eye(3), np.zeros((3, 3))
    return Network(
        np.block([[A, zero], [one, zero]]),
        np.vstack([one, zero]),
        block_diag(one, zero),
        state_owners=[0, 1, 2] * 2,
        comm=chain(3),
        C=np.hstack([zero, one] if delay else [one, zero]),
    )


def test_lamperski_and_doyles_example():
    late, fresh = delayed_sensors(True), delayed_sensors(False)
    noises = {"noise_std": [1, 1, 1, 0, 0, 0], "sensor_std": 1}
    floors = [cost_floor(net, hops, 1, **noises) for net in (late, fresh) for hops in (3, math.inf)]
    assert np.sqrt(floors[:2]) == pytest.approx([34.9304, 24.2368], abs=1e-4)
    assert np.sqrt(floors[2:]) == pytest.approx([11.161198, 8.604468], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "delay", "exact", "central", "noisy"),
    [
        ("paper", 0, 1.0185, 1.1430, 1.1623),
        ("paper", 1, 1.1948, 1.1430, 1.3074),
        ("distant", 0, 1.7421, 1.5213, 2.2452),
        ("dispatch", 0, 1.6073, 1.3427, 1.9352),
        ("dense", 0, 2.0864, 1.7775, 2.9001),
        ("dense", 1, 2.7692, 1.7775, 3.5548),
    ],
)
def test_the_scenarios_floors(name, delay, exact, central, noisy):
    s = make_lqr_network(name, link_delay=delay).settings
    net, ones = s.network, np.ones(s.network.n_states)
    floors = [reading_floor(net, s.links, 1, ones, 0 * ones, None).cost]
    floors += [cost_floor(net, hops, delay, sensor_std=1) for hops in (math.inf, 1)]
    assert np.divide(floors, optimal_cost(net)) == pytest.approx([exact, central, noisy], abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_with_exact_states_the_second_method_is_skipped_only_where_it_adds_nothing(seed):
    rng = np.random.default_rng(seed)
    near = np.abs(np.subtract.outer(range(5), range(5))) <= rng.integers(3)
    A = rng.normal(size=(5, 5)) * near * (rng.random((5, 5)) < 0.8) / 2
    net = Network(A, np.eye(5), comm=[(i, i + 1) for i in range(4)])
    hops, delay = int(rng.integers(1, 3)), int(rng.integers(2))
    links = make_lqr_network(net, link_delay=delay).settings.links
    by_readings = reading_floor(net, links, hops, np.ones(5), np.zeros(5), None).cost
    assert cost_floor(net, hops, delay) == pytest.approx(by_readings, rel=1e-6)


def test_the_floor_of_masses_that_show_only_their_positions():
    net, noises = make_lqr_network("masses").network, {"noise_std": 0.1, "sensor_std": 0.1}
    floors = [cost_floor(net, hops, **noises) for hops in (math.inf, 1)]
    assert np.divide(floors, optimal_cost(net, 0.1)) == pytest.approx([1.7696, 1.7701], abs=1e-4)


def lqg_cost(net, sensor_variance):
    A, B, C, W = net.A, net.B, net.C, net.G @ net.G.T
    V, P = sensor_variance * np.eye(len(C)), solve_discrete_are(A, B, net.Q, net.R)
    prior = solve_discrete_are(A.T, C.T, W, V)
    error = prior - prior @ C.T @ np.linalg.solve(C @ prior @ C.T + V, C @ prior)
    return np.trace(P @ W) + np.trace((net.Q + A.T @ P @ A - P) @ error)


@pytest.mark.parametrize("sensor_std", [0, 1e-9, 1e-3, 1])
@pytest.mark.parametrize("zero", [0.5, 2])
def test_one_agent_pays_what_lqg_does(zero, sensor_std):
    """With a zero outside the unit circle, even an exact sensor does not give the noise away."""
    net = Network([[1.1, -0.3], [1, 0]], [[1], [0]], C=[1, -zero], G=[1, 0])
    expected = lqg_cost(net, sensor_std**2 + 1e-12)
    assert cost_floor(net, sensor_std=sensor_std) == pytest.approx(expected, rel=1e-7)


def test_modes_that_the_noise_misses():
    for pole in (1, 2):
        net = Network(np.diag([pole, 0.5]), np.eye(2), C=np.eye(2), G=[0, 1])
        expected = lqg_cost(Network(net.A, net.B, G=np.diag([1e-6, 1])), 1)
        assert cost_floor(net, sensor_std=1) == pytest.approx(expected, rel=1e-5)
        assert cost_floor(net, noise_std=0) == 0


def test_a_shared_noise_is_known_to_all_who_feel_it():
    """A floor that took each agent's share for a noise of its own would be too high."""
    net = make_lqr_network("dispatch").network
    shared = Network(net.A, net.B, net.Q, net.R, comm=net.comm, G=np.ones(8))
    assert cost_floor(shared) == pytest.approx(optimal_cost(shared))
    far = Network(net.A, net.B, net.Q, net.R, comm=net.comm, G=np.eye(8)[0] + np.eye(8)[3])
    assert cost_floor(far, link_delay=1) == pytest.approx(
        2**2 * cost_floor(net, link_delay=1, noise_std=np.eye(8)[3]), rel=0.01
    )


def test_a_sensor_on_anothers_state_needs_no_link():
    A, B = np.diag([2, 0]), [[1], [0]]
    split = {"state_dims": [1, 1], "action_dims": [0, 1], "comm": [], "C": [1, 0]}
    seeing, blind = (Network(A, B, output_dims=dims, **split) for dims in ([0, 1], [1, 0]))
    assert cost_floor(seeing) == pytest.approx(optimal_cost(seeing))
    assert cost_floor(blind, sensor_std=1) == math.inf


def test_agents_that_never_hear():
    split = {"state_dims": [1, 1], "action_dims": [0, 1], "comm": []}
    stable, marginal = (Network(np.diag([a, 0]), [[1], [0]], **split) for a in (0.5, 1))
    assert cost_floor(stable, sensor_std=1) == pytest.approx(1 / (1 - 0.25) + 1)
    assert cost_floor(marginal, sensor_std=1) == math.inf
    mixed = Network(marginal.A, marginal.B, G=[[1, 1], [1, -1]], **split)
    with pytest.warns(UserWarning, match="rough"):
        assert cost_floor(mixed) > 100


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 2**32), LINKS)
def test_the_long_run_is_what_further_steps_add_to_an_episode(seed, links):
    s, long = (random_settings(seed, True, links, steps) for steps in (240, 360))
    endless = long_run_floor(s.network, s.links, 1, s.noise_stds**2, s.sensor_stds**2)
    first, second = floor_of(s, 1), floor_of(long, 1)
    if s.init_stds.all() and not (endless.loose or first.loose or second.loose):
        added = pytest.approx(120 * endless.cost, abs=5e-3 * second.cost)
        assert second.cost - first.cost == added


def test_long_episodes_are_cut_at_little_loss():
    options = {"sensor_std": 0.1, "link_delay": 1, "comm_schedule": ONE_LINK_AT_A_TIME}
    s = make_lqr_network(max_cycles=10**6, init_mean=np.zeros(4), **options).settings
    endless = 10**6 * cost_floor(s.network, noise_std=0.1, **options)
    assert 0.998 * endless < floor_of(s, 1).cost < endless


def test_worse_sensors_and_links_raise_the_floor():
    net = make_lqr_network().network
    by_noise = [cost_floor(net, sensor_std=std) for std in (0, 1e-6, 0.3, [0.3, 1, 1, 1], 1)]
    by_loss = [cost_floor(net, sensor_std=1, link_loss=loss) for loss in (0, 0.3, 0.6, 1)]
    assert by_noise + by_loss[1:] == sorted(by_noise + by_loss[1:])


@pytest.mark.parametrize("seed", range(4))
def test_units_do_not_matter(seed):
    s = random_settings(seed, True, {"link_delay": 1})
    net, rng = s.network, np.random.default_rng(seed)
    x, y = (10 ** rng.uniform(-4, 4, size) for size in (net.n_states, net.n_outputs))
    scaled = {"A": x[:, None] * net.A / x, "B": x[:, None] * net.B, "Q": net.Q / np.outer(x, x)}
    scaled |= {"C": y[:, None] * net.C / x, "G": x[:, None] * net.G}
    other = Network(**net.parts() | scaled)
    floor = cost_floor(net, 1, 1, s.noise_stds, sensor_std=s.sensor_stds)
    rescaled = cost_floor(other, 1, 1, s.noise_stds, sensor_std=y * s.sensor_stds)
    assert rescaled == pytest.approx(floor, rel=1e-5)


def test_it_reaches_a_hundred_states():
    s = make_lqr_network("ring", 100, link_delay=1).settings
    net, links = s.network, s.links
    floor = long_run_floor(net, links, 1, np.ones(100), 1.0)
    assert not floor.loose
    assert floor.cost > 1.05 * cost_floor(net, math.inf, sensor_std=1)


def test_beyond_its_size_it_leaves_out_the_sensors_and_says_so():
    net = make_lqr_network("ring", MAX_SIZE + 1).network
    with pytest.warns(UserWarning, match="rough"):
        assert cost_floor(net, math.inf, sensor_std=1) == pytest.approx(optimal_cost(net))


@pytest.mark.parametrize("seed", range(6))
def test_the_floor_without_readings_is_a_bound_too(seed):
    s = random_settings(seed, True, {"link_delay": 1})
    stacked, episode = Stacked(s), Episode(STEPS, s.init_mean, s.init_stds**2)
    floor = true_state_floor(s.network, s.links, 1, s.noise_stds**2, episode)
    assert floor.cost <= stacked.least_cost(flooded(s, 1, moves=stacked.moves)) * (1 + 1e-9)


def test_it_is_known_where_the_plant_outruns_the_links():
    cases = [("ring", 0), ("ring", 1), ("distant", 0), ("paper", 0), ("dense", 0), ("dispatch", 3)]
    nets = [(make_lqr_network(name).network, delay) for name, delay in cases]
    found = [plant_outruns_links(n, Links.checked(n, {"link_delay": d}), 1) for n, d in nets]
    assert found == [False, True, False, False, True, False]


def test_a_bad_sensor_std_is_named():
    with pytest.raises(ValueError, match="sensor_std"):
        cost_floor(make_lqr_network().network, sensor_std=[1, 2])
