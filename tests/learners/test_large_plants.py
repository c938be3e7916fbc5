"""The model learners above 64 states, and the advice of a refusal for size."""

import re

import numpy as np
import pytest
from helpers import chain, slow

from lqrnet import Network, make_lqr_network, train
from lqrnet.exact.riccati import cost_to_go, solve_riccati, spectral_radius
from lqrnet.learners.fits import regression
from lqrnet.learners.fits.large_costs import fit_weights
from lqrnet.learners.relayed import LocalModel
from lqrnet.learners.specs import LEARNERS, learner_spec
from lqrnet.learners.training import plan
from lqrnet.support.arrays import dense


def weights(kind, n):
    rng = np.random.default_rng(1)
    if kind == "diagonal":
        return np.diag(rng.uniform(0.5, 2, n) * (np.arange(n) % 4 > 0))
    if kind == "banded":
        return 2.1 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    C = rng.normal(size=(1 if kind == "one output" else n, n))
    return C.T @ C / len(C)


def plant(n, kind="diagonal"):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, 3)) / 3
    A *= 0.98 / spectral_radius(A)
    sizes = [n // 3, n // 3, n - 2 * (n // 3)]
    return Network(A, B, weights(kind, n), state_dims=sizes, action_dims=[1] * 3, comm=chain(3))


def ratio(gain, network):
    A, B, Q, R = map(dense, (network.A, network.B, network.Q, network.R))
    assert spectral_radius(A - B @ gain) < 1
    gains = gain, solve_riccati(A, B, Q, R)[0]
    cost, least = (np.trace(cost_to_go(A - B @ K, Q + K.T @ R @ K)) for K in gains)
    return cost / least


@pytest.mark.parametrize(
    ("name", "n", "kind", "noise", "steps"),
    [
        ("certainty-equivalence", 66, "diagonal", 0, 300),
        ("team-model", 66, "diagonal", 0.1, 1500),
        slow("certainty-equivalence", 150, "banded", 0.1, None),
        slow("certainty-equivalence", 80, "dense", 0.1, None),
        slow("team-model", 300, "diagonal", 0.1, None),
    ],
)
def test_a_large_plant_is_learned(name, n, kind, noise, steps):
    network = plant(n, kind)
    result = train(name, make_lqr_network(network, noise_std=noise), steps)
    assert result.routine, result.message
    assert result.stable
    assert ratio(result.gain, network) < (1.01 if noise else 1 + 1e-9)


def test_a_cost_that_the_samples_do_not_settle_is_reported():
    env = make_lqr_network(plant(66, "dense"), noise_std=0)
    assert "of the cost of held-out samples" in train("certainty-equivalence", env, 300).message


@pytest.mark.parametrize(
    ("kind", "samples"), [("diagonal", 70), ("banded", 450), ("one output", 400), ("dense", 1500)]
)
def test_weights_are_recovered(kind, samples):
    z = np.random.default_rng(0).normal(size=(samples, 32))
    Q, R = weights(kind, 30), np.array([[2, 0.5], [0.5, 1]]) if samples > 70 else np.eye(2)
    x, u = z[:, :30], z[:, 30:]
    *fitted, unexplained = fit_weights(z, np.vecdot(x @ Q, x) + np.vecdot(u @ R, u), 30)
    assert unexplained < 0.01
    for found, true in zip(fitted, (Q, R), strict=True):
        assert np.linalg.norm(found - true) < 0.01 * np.linalg.norm(true)


def test_near_copies_of_fitted_samples_do_not_vouch_for_a_fit():
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(100, 30)).repeat(10, axis=0), rng.normal(size=(1000, 1))
    cost = np.vecdot(x @ weights("dense", 30), x) + 30 * u[:, 0] ** 2
    assert fit_weights(np.hstack([x, u]), cost, 30)[2] > 0.01


def test_the_kept_rows_are_bounded(monkeypatch):
    monkeypatch.setattr(regression, "_KEPT_FLOATS", 400)
    rows, summary = np.random.default_rng(0).normal(size=(80, 6)), None
    for _ in range(3):
        summary = regression.summarise(rows, summary, n=2, regression=regression.LARGE_STAGE_COST)
    assert (summary.samples, summary.quadratic.shape) == (240, (100, 4))


def check(learner, env, **options):
    plan(learner_spec(learner).with_options(options), env, [0], None)


def refusal(learner, env, **options):
    with pytest.raises(ValueError, match="is limited to") as caught:
        check(learner, env, **options)
    return str(caught.value)


def one_agent(n):
    return make_lqr_network(Network(0.5 * np.eye(n), np.eye(n)[:, -1:]))


@pytest.mark.parametrize(
    "make_env",
    [
        lambda: one_agent(80),
        lambda: one_agent(400),
        lambda: one_agent(600),
        lambda: make_lqr_network(plant(90), link_delay=4),
        lambda: make_lqr_network("dispatch", 26),
        lambda: make_lqr_network("distant", 100),
        lambda: make_lqr_network("ring", 200, reward="team"),
        lambda: make_lqr_network("platoon", 120),
    ],
)
def test_all_advice_can_be_followed(make_env):
    env, advised = make_env(), 0
    for name in LEARNERS:
        try:
            check(name, env)
        except ValueError as error:
            advice = str(error).partition(". ")[2]
        else:
            continue
        advised += bool(advice)
        for option, value in re.findall(r"(?:Raise|Lower) (\w+)(?: to (\d+))?", advice):
            check(name, env, **{option: int(value)})
        for other, option, value in re.findall(r"(\w+-\w+)(?: with (\w+)=(\d+))?", advice):
            if other in LEARNERS:
                check(other, env, **({option: int(value)} if option else {}))
    assert advised


def test_advice_names_what_works():
    assert refusal("local-model", one_agent(80)).endswith("Use team-model or certainty-equivalence")
    assert "limited to 64" in refusal("relay-q", one_agent(80))
    assert "Use zeroth-order" in refusal("team-model", one_agent(400))
    assert "No other built-in learner" in refusal("team-model", one_agent(600))
    assert "Raise hops to 3, or use cert" in refusal("team-model", make_lqr_network("dispatch", 26))
    ring = make_lqr_network("ring", 50)
    assert "Lower radius to 15" in refusal("local-model", ring, radius=20)
    assert "Lower radius to 15" in refusal(LocalModel(radius=20), ring)
    assert "Lower hops to 15" in refusal("neighborhood-q", ring, hops=20)
    wide = Network(0.5 * np.eye(100), np.eye(100), state_dims=[10] * 10, comm=chain(10))
    assert "local-model with radius=1" in refusal("relay-q", make_lqr_network(wide))


@pytest.mark.parametrize("name", ["certainty-equivalence", "team-model"])
def test_the_work_limit_refuses_many_agents_only_above_64(name):
    assert "agents with 200 states" in refusal(name, make_lqr_network("distant", 100), hops=1)
    check("certainty-equivalence", make_lqr_network("distant", 32, link_delay=20))
