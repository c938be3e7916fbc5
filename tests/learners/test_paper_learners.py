import numpy as np
import pytest
from helpers import chain, exact_env, mixed_network
from pettingzoo.utils.wrappers import BaseParallelWrapper

import lqrnet
from lqrnet import STQ, nash_gain, train, train_many


class Recorded(STQ):
    def start(self, task):
        self.log = []
        return super().start(task)

    def observe(self, transition):
        updates = super().observe(transition)
        arrays = (
            transition.actions[0, :, 0],
            transition.next_observations[0],
            self.q.theta[0],
        )
        self.log.append([array.copy() for array in arrays])
        return updates


def track(Z, x, W):
    """The paper's two exchanges, entry by entry."""
    L = len(x)
    heard = [[x[j] if W[i, j] > 0 else Z[i][j] for j in range(L)] for i in range(L)]
    return np.array(
        [
            [
                x[j] if W[i, j] > 0 else sum(W[i, k] * heard[k][j] for k in range(L))
                for j in range(L)
            ]
            for i in range(L)
        ]
    )


@pytest.mark.parametrize("rounds", [1, 3])
def test_every_step_matches_a_transcription_of_the_paper(rounds):
    N, alpha, a, b = 400, 0.01, 0.1, 1.0
    env = exact_env(init_mean=0.01, init_std=0, max_cycles=10**6, action_limit=1e6, state_limit=1e9)
    learner = Recorded(mixing_rounds=rounds, evaluation_steps=N, sinusoid=a)
    result = train(learner, env, steps=3 * N)
    A, W, K = env.network.A, env.network.weights, env.settings.initial_gain.copy()
    pairs = [(p, q) for p in range(5) for q in range(p + 1)]

    def y(z, u):
        v = [*z, u]
        return np.array([v[p] * v[q] for p, q in pairs])

    def track_all(Z, x):
        for _ in range(rounds):
            Z = track(Z, x, W)
        return Z

    x, theta, draws = np.full(4, 0.01), np.zeros((4, 15)), []
    Z = track_all(np.zeros((4, 4)), x)
    assert len(learner.log) == 3 * N
    for t, (u, their_Z, their_theta) in enumerate(learner.log):
        eta = u + np.array([K[i] @ Z[i] for i in range(4)])
        wave = sum(np.sin(w * t) ** 3 * np.cos(w * t) for w in range(1, 16))
        draws.append((eta / 0.9999 ** (t % N + 1) - a * wave) / b)
        next_x = A @ x + u
        next_Z = track_all(Z, next_x)
        for i in range(4):
            phi = y(Z[i], u[i]) - y(next_Z[i], -K[i] @ next_Z[i])
            theta[i] -= alpha * phi * (theta[i] @ phi - (x[i] ** 2 + u[i] ** 2))
        x, Z = next_x, next_Z
        np.testing.assert_allclose(their_Z, Z, atol=1e-10)
        np.testing.assert_allclose(their_theta, theta, atol=1e-10)
        if (t + 1) % N == 0:
            K = theta[:, 10:14] / 2 / theta[:, 14:]
            np.testing.assert_allclose(result.history[(t + 1) // N].gain, K, atol=1e-10)
    assert 0.99 < np.abs(draws).max() <= 1


def distances_to_nash(name, env, **options):
    results = train_many(name, env, range(5), **options)
    return [np.linalg.norm(result.gain - nash_gain(env.network)) for result in results]


def test_where_the_three_learners_end():
    env = exact_env()
    assert max(distances_to_nash("dqg", env)) < 0.03
    assert max(distances_to_nash("st-q", env, mixing_rounds=20)) < 0.05
    assert min(distances_to_nash("dqp", env)) > 0.1
    assert min(distances_to_nash("st-q", env)) > 0.1


@pytest.mark.parametrize("estimator", ["rls", "lstd"])
def test_least_squares_is_exact_for_one_agent_with_vector_inputs(estimator):
    base = mixed_network()
    env = exact_env(lqrnet.Network(base.A, base.B, state_dims=[6]))
    result = train("dqg", env, estimator=estimator)
    assert result.status == "converged"
    assert result.steps < 10_000
    np.testing.assert_allclose(result.gain, lqrnet.optimal_gain(env.network), atol=1e-6)


def test_lstd_removes_the_bias_of_the_residual():
    env = exact_env(mixed_network(), noise_std=0.3, init_std=0.3)
    options = {"evaluation_steps": 20_000, "steps": 100_000, "decay": 1.0}
    lstd = np.median(distances_to_nash("dqg", env, estimator="lstd", **options))
    rls = np.median(distances_to_nash("dqg", env, estimator="rls", **options))
    assert lstd < 0.06
    assert lstd < rls / 2


def test_sgd_and_rls_minimise_the_same_residual_with_agents_of_mixed_sizes():
    env = exact_env(mixed_network(), init_std=0.3)
    sgd = train("dqg", env, 200_000, step_size=0.003, evaluation_steps=10_000, decay=1.0).gain
    rls = train("dqg", env, 50_000, estimator="rls", evaluation_steps=10_000, decay=1.0).gain
    assert np.linalg.norm(sgd - rls) < 0.25 * np.linalg.norm(rls)


ESTIMATE = "the Q-function's estimate blew up or became singular"
STATE = "the state passed state_limit"


@pytest.mark.parametrize(
    ("options", "cause", "improvements", "stable"),
    [
        ({"step_size": 50.0}, ESTIMATE, 0, True),
        ({"initial_gain": -1.0}, STATE, 0, False),
        ({"excitation": 0.1}, STATE, 1, False),
        ({"evaluation_steps": 50}, STATE, 1, False),
    ],
    ids=["step_size", "initial_gain", "excitation", "evaluation_steps"],
)
def test_a_blow_up_ends_as_diverged_with_its_cause(options, cause, improvements, stable):
    env = exact_env()
    result = train("st-q", env, **options)
    assert (result.status, result.stable) == ("diverged", stable)
    assert result.message.startswith(f"at step {result.steps:,} {cause}. ")
    assert ("The last policy does not stabilise" in result.message) != stable
    assert next(iter(options)) in result.message
    assert len(result.history) == 1 + improvements
    assert all(np.isfinite(point.gain).all() for point in result.history)
    assert result.history[0].step == 0
    assert np.isfinite(lqrnet.evaluate(result.policy, env, episodes=5).ratio)


def test_the_advice_after_a_blow_up_fits_the_learner_and_helps():
    env = exact_env()
    assert "lower step_size" in train("st-q", env, initial_gain=-1.0).message
    assert "step_size" not in train("st-q", env, initial_gain=-1.0, estimator="rls").message
    assert "safeguard=True" in train("st-q", env, 5000, step_size=50.0).message
    guarded = train("st-q", env, 5000, step_size=50.0, safeguard=True)
    assert (guarded.status, guarded.stable) == ("budget", True)


def test_a_short_budget_is_kept_and_explained():
    result = train("st-q", exact_env(), steps=10)
    assert (result.steps, result.status) == (10, "budget")
    assert "before the first evaluation" in result.message


def test_a_wrapper_on_the_env_sets_the_view_or_is_refused():
    env = lqrnet.StateTracking(exact_env(), mixing_rounds=4)
    bare = train("st-q", exact_env(), 1000, mixing_rounds=4)
    np.testing.assert_array_equal(train("st-q", env, 1000).gain, bare.gain)
    with pytest.raises(ValueError, match="pass the bare env"):
        train("dqg", env)
    with pytest.raises(ValueError, match="would be bypassed"):
        train("dqg", BaseParallelWrapper(exact_env()))


class PlainSGD:
    def update(self, theta, y, phi, cost):
        return theta - 0.01 * phi * (np.vecdot(phi, theta) - cost)[..., None]


class BatchLeastSquares:
    def __init__(self):
        self.samples = []

    def update(self, theta, y, phi, cost):
        self.samples.append((phi.copy(), cost[..., None].copy()))
        return theta

    def finish(self, theta):
        phi, cost = (np.stack(part, axis=2) for part in zip(*self.samples, strict=True))
        self.samples = []
        return (np.linalg.pinv(phi) @ cost)[..., 0]


@pytest.mark.parametrize(
    ("objects", "names"),
    [
        ({"estimator": PlainSGD()}, {}),
        ({"estimator": BatchLeastSquares()}, {"estimator": "rls"}),
        (
            {"excitation": lambda t, p, draws: 0.9 * draws * 0.999**p},
            {"excitation": 0.9, "decay": 0.999},
        ),
    ],
)
def test_a_part_in_plain_numpy_does_what_the_named_one_does(objects, names):
    env = exact_env()
    learner, named = lqrnet.DQG(**objects), train("dqg", env, 2500, seed=1, **names)
    for _ in range(2):  # nothing of the first training is left in the object
        result = train_many(learner, env, [0, 1], 2500)[1]
        np.testing.assert_allclose(result.gain, named.gain, atol=1e-6)


class Forgetful:
    def update(self, theta, y, phi, cost):
        theta += 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": PlainSGD}, "an object with update"),
        ({"estimator": Forgetful()}, "update must return θ"),
        ({"estimator": Forgetful(), "safeguard": True}, "update must return θ"),
        ({"excitation": lambda t, p, draws: 0.5}, r"array of shape \(1, 4, 1\)"),
        ({"excitation": lambda t, p, draws: draws, "decay": 1}, "not one of your own"),
        ({"safeguard": "yes"}, "True or False"),
        ({"safeguard": True, "excitation": 3}, "safeguard chooses the probing"),
    ],
)
def test_a_bad_part_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        train("st-q", exact_env(), **options)


def masses():
    springs = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
    A = np.kron(np.eye(5), [[0, 1], [0, 0]]) - np.kron(springs, [[0, 0], [1, 0.1]])
    return lqrnet.Network.from_continuous(A, np.kron(np.eye(5), [[0], [1]]), 0.1, comm=chain(5))


def test_the_safeguard_learns_a_plant_that_the_defaults_cannot():
    env = lqrnet.make_lqr_network(masses())
    assert lqrnet.evaluate(train("st-q", env, 5000).policy, env).ratio > 2
    result = train("st-q", env, 40_000, safeguard=True)
    assert result.stable
    assert lqrnet.evaluate(result.policy, env).ratio < 1.1


def test_the_safeguard_takes_back_what_made_things_worse():
    env = lqrnet.make_lqr_network(max_cycles=20)
    start = lqrnet.optimal_gain(env.network)
    for result in train_many("dqg", env, range(3), 8000, initial_gain=start, safeguard=True):
        np.testing.assert_array_equal(result.gain, start)
        assert "kept 0 of" in result.message
    assert train("dqg", env, 1000, initial_gain=-1, safeguard=True).status == "diverged"


def test_the_safeguard_shares_its_costs_over_the_channel():
    env = lqrnet.make_lqr_network(max_cycles=20, link_loss=0.3, link_delay=1)
    batch = train_many("dqp", env, [4, 5], 6000, initial_gain=0, safeguard=True)
    alone = train("dqp", env, 6000, seed=5, initial_gain=0, safeguard=True)
    assert len(alone.history) > 1
    np.testing.assert_allclose(batch[1].gain, alone.gain, atol=1e-12)
    assert batch[1].traffic == alone.traffic > 1.1 * train("dqp", env, 6000).traffic
    with pytest.raises(ValueError, match="safeguard needs links"):
        train("dqp", exact_env(link_loss=1), safeguard=True)
