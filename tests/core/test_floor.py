import math

import numpy as np
import pytest
from helpers import ONE_LINK_AT_A_TIME, chain
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import lqrnet
from lqrnet import Network, cost_floor, make_lqr_network, optimal_cost
from lqrnet.exact.floor import episode_floor, true_state_floor
from lqrnet.exact.lqg import Episode


@pytest.mark.parametrize(
    ("name", "prompt", "delayed"),
    [
        ("paper", 1.0185, 1.1948),
        ("ring", 1.0009, 1.1442),
        ("building", 1.0, 1.1948),
        ("platoon", 1.0022, 1.0153),
        ("distant", 1.7421, 2.3429),
        ("dispatch", 1.6073, 2.5826),
        ("partners", 1.8612, 2.8737),
        ("dense", 2.0864, 2.7692),
    ],
)
def test_the_scenarios_floors(name, prompt, delayed):
    net = make_lqr_network(name).network
    floors = [cost_floor(net, link_delay=delay) / optimal_cost(net) for delay in (0, 1)]
    assert floors == pytest.approx([prompt, delayed], abs=1e-4)
    assert cost_floor(net, math.inf, noise_std=2) == pytest.approx(optimal_cost(net, 2))


def test_worse_links_raise_the_floor():
    net = make_lqr_network().network
    assert cost_floor(net, hops=3) == pytest.approx(optimal_cost(net))
    floors = [cost_floor(net, link_loss=loss) for loss in (0, 0.3, 0.6, 1)]
    assert floors == sorted(floors)
    assert floors[0] < cost_floor(net, comm_schedule=ONE_LINK_AT_A_TIME) < floors[-1]


def test_agents_that_never_hear():
    split = {"state_dims": [1, 1], "action_dims": [0, 1], "comm": []}
    stable, unstable, marginal = (
        Network(np.diag([a, 0]), [[1], [0]], **split) for a in (0.5, 2, 1)
    )
    assert cost_floor(stable) == pytest.approx(1 / (1 - 0.25) + 1)
    assert cost_floor(unstable) == cost_floor(marginal) == math.inf
    assert cost_floor(unstable, noise_std=[0, 1]) == pytest.approx(1)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="hops must be at least 1"):
        cost_floor(make_lqr_network().network, hops=0)
    with pytest.raises(ValueError, match="limited to 300 states"):
        cost_floor(make_lqr_network("ring", 301).network)


def delivered(env, steps):
    """Return (steps, agents, steps, agents): whose state of when the relay has given whom."""
    count, n, m = env.network.n_agents, env.network.n_states, env.network.n_inputs
    held, (seen, _) = np.zeros((steps, count, steps, count), bool), env.reset(seed=0)
    for t in range(steps):
        held[t] = held[t - 1] if t else False
        for i, row in enumerate(seen.values()):
            for age, flags in enumerate(row.reshape(-1, n + m + count)[: t + 1, n + m :]):
                held[t, i, t - age] |= flags > 0
        seen = env.step({a: np.zeros(env.action_space(a).shape) for a in env.agents})[0]
    return held


def best_linear_cost(net, held, variances):
    """Minimise over u = L w, where L uses a noise only if its agent's state has been delivered.

    Agents can work out those noises if the plant does not couple them. The episode's stacked
    matrices are returned too.
    """
    steps, (n, m) = len(held), net.B.shape
    powers = [np.linalg.matrix_power(net.A, k) for k in range(steps)]
    by_noise = np.block([[powers[t - s] * (t >= s) for s in range(steps)] for t in range(steps)])
    by_input = by_noise @ np.kron(np.eye(steps, k=-1), net.B)
    Q, R = np.kron(np.eye(steps), net.Q), np.kron(np.eye(steps), net.R)
    may = held[:, net.inputs.owner][..., net.states.owner].reshape(steps * m, steps * n)
    curvature, slope, cost = R + by_input.T @ Q @ by_input, by_input.T @ Q @ by_noise, 0.0
    for k, free in enumerate(may.T):
        saving = slope[free, k] @ np.linalg.solve(curvature[free][:, free], slope[free, k])
        cost += variances[k] * (by_noise[:, k] @ Q @ by_noise[:, k] - saving)
    return cost, by_noise, by_input, Q, R, may


def optimised_cost(net, held, variances):
    """Return the cost of the best u = L x that is found, on the states that have been delivered."""
    from scipy.optimize import minimize

    _, by_noise, by_input, Q, R, may = best_linear_cost(net, held, variances)

    def cost(entries):
        L = np.zeros(may.shape)
        L[may] = entries
        closed = np.linalg.inv(np.eye(len(Q)) - by_input @ L)
        spread = closed @ (by_noise * variances) @ by_noise.T @ closed.T
        weight = Q + L.T @ R @ L
        slope = 2 * (R @ L + by_input.T @ closed.T @ weight) @ spread
        return np.sum(weight * spread), slope[may]

    return minimize(cost, np.zeros(may.sum()), jac=True, method="L-BFGS-B").fun


def random_env(seed, coupled, links):
    rng = np.random.default_rng(seed)
    sizes, inputs = rng.integers(1, 3, 4), rng.permutation([0, 1, 1, 2])
    n, m = sizes.sum(), inputs.sum()
    A = block_diag(*(0.7 * rng.normal(size=(size, size)) for size in sizes))
    B = block_diag(*(rng.normal(size=shape) for shape in zip(sizes, inputs, strict=True)))
    for matrix in (A, B) if coupled else ():
        matrix += 0.4 * rng.normal(size=matrix.shape) * (rng.random(matrix.shape) < 0.2)
    C, D = rng.normal(size=(n, n)), rng.normal(size=(m, m))
    x, u = rng.permutation(n), rng.permutation(m)
    net = Network(
        *(A[x][:, x], B[x][:, u], C @ C.T, D @ D.T + 0.1 * np.eye(m)),
        state_owners=np.repeat(range(4), sizes)[x],
        action_owners=np.repeat(range(4), inputs)[u],
        comm=chain(4),
    )
    spreads = {"init_std": rng.uniform(0, 2, n), "noise_std": rng.uniform(0, 1, n)}
    return make_lqr_network(net, max_cycles=6, **spreads, **links)


def floor_and_variances(env, hops):
    s = env.settings
    start, noise = s.init_stds**2, s.noise_stds**2
    floor = episode_floor(s.network, s.links, hops, 6, np.zeros_like(start), start, noise)
    return floor.cost, np.concatenate([start, *[noise] * 5])


LINKS = st.sampled_from(
    [
        {},
        {"link_delay": 1},
        {"link_delay": 2},
        {"link_loss": 1},
        {"comm_schedule": ONE_LINK_AT_A_TIME},
        {"comm_schedule": [[(0, 1), (2, 3)], [(1, 2)]], "link_delay": 1},
        {"comm_schedule": [[(0, 1), (2, 3)]]},
    ]
)


@settings(max_examples=25)
@given(st.integers(0, 2**32), LINKS, st.integers(1, 2))
def test_the_floor_lies_below_optimised_linear_policies(seed, links, hops):
    env = random_env(seed, True, links)
    floor, variances = floor_and_variances(env, hops)
    held = delivered(lqrnet.Relay(env, hops), 6)
    assert floor <= optimised_cost(env.network, held, variances) * (1 + 1e-9)


@settings(max_examples=40)
@given(st.integers(0, 2**32), LINKS, st.integers(1, 2))
def test_the_floor_is_attained_where_only_the_links_carry_news(seed, links, hops):
    env = random_env(seed, False, links)
    floor, variances = floor_and_variances(env, hops)
    held = delivered(lqrnet.Relay(env, hops), 6)
    assert floor == pytest.approx(best_linear_cost(env.network, held, variances)[0], rel=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_under_loss_it_is_just_below_the_best_for_known_arrivals(seed):
    env = random_env(seed, False, {"link_loss": 0.4})
    floor, variances = floor_and_variances(env, 1)
    rng, costs = np.random.default_rng(seed), []
    for _ in range(150):
        held = np.zeros((6, 4, 6, 4), bool)
        for t in range(6):
            held[t] = held[t - 1] if t else False
            held[t, range(4), t, range(4)] = True
            lands = (np.eye(4, k=1) + np.eye(4, k=-1)) * (rng.random((4, 4)) >= 0.4)
            held[t] |= np.tensordot(lands, held[t], 1) > 0
        costs.append(best_linear_cost(env.network, held, variances)[0])
    error = np.std(costs) / np.sqrt(len(costs))
    assert 0.98 * np.mean(costs) - 3 * error < floor < np.mean(costs) + 3 * error


def test_a_known_mean_and_long_episodes():
    s = make_lqr_network(link_delay=1, comm_schedule=ONE_LINK_AT_A_TIME).settings
    zero, one = np.zeros(4), np.ones(4)
    endless, long = (
        true_state_floor(s.network, s.links, 1, one, episode).cost
        for episode in (None, Episode(10**6, zero, one))
    )
    assert long == pytest.approx(10**6 * endless, rel=1e-5)
    # Following the readings gives more, but loses a little where it cuts the episode.
    tighter = cost_floor(s.network, link_delay=1, comm_schedule=ONE_LINK_AT_A_TIME)
    cut = episode_floor(s.network, s.links, 1, 10**6, zero, one, one).cost
    assert long < cut == pytest.approx(10**6 * tighter, rel=1e-4)
    known = [episode_floor(s.network, s.links, 1, 100, e, zero, zero).cost for e in np.eye(4)]
    assert sum(known) == pytest.approx(optimal_cost(s.network))
