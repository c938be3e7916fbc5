"""Every built-in linear controller is one system, which acts and costs as the agents do."""

import control
import numpy as np
import pytest
from helpers import ONE_LINK_AT_A_TIME, quick_or_slow, sensed_network, shuffled_network
from scipy.linalg import solve_discrete_lyapunov

import lqrnet
from lqrnet import make_lqr_network
from lqrnet.learners import LinearPolicy
from lqrnet.support.arrays import dense

LEARNERS = {
    "st-q": {"mixing_rounds": 2},
    "dqg": {},
    "dqp": {},
    "zeroth-order": {},
    "relay-q": {"hops": 1},
    "certainty-equivalence": {},
    "team-model": {"hops": 1},
    "local-model": {"radius": 1},
    "neighborhood-q": {},
}
ENVS = {
    "prompt": {},
    "delayed": {"link_delay": 2},
    "sensed": {"sensor_std": 0.1, "link_delay": 1},
    "unlike": {"scenario": shuffled_network(), "message_size": 1, "link_delay": 1},
}
CASES = [f"{learner} on {env}" for learner in LEARNERS for env in ENVS]
QUICK = [f"{learner} on delayed" for learner in LEARNERS] + ["team-model on sensed"]


def closed_loop_cost(system, env):
    """Close the loop in python-control, and return the cost per step."""
    net, settings = env.network, env.settings
    A, B, C, G, Q, R = map(dense, (net.A, net.B, net.C, net.G, net.Q, net.R))
    (n, m), p, q = B.shape, len(C), G.shape[1]
    # From [w; v; u] to [x; u; y], with noises of unit variance.
    passing = np.zeros((n + m + p, q + p + m))
    passing[n : n + m, q + p :] = np.eye(m)
    passing[n + m :, q : q + p] = np.diag(settings.sensor_stds)
    pushes = np.hstack([G * settings.noise_stds, np.zeros((n, p)), B])
    plant = control.ss(A, pushes, np.vstack([np.eye(n), np.zeros((m, n)), C]), passing, dt=1)
    loop = plant.lft(control.ss(*system, dt=1), nu=m, ny=p)
    covariance = loop.C @ solve_discrete_lyapunov(loop.A, loop.B @ loop.B.T) @ loop.C.T
    covariance += loop.D @ loop.D.T
    return np.vdot(Q, covariance[:n, :n]) + np.vdot(R, covariance[n:, n:])


def scored_cost(policy, env):
    s, gap = env.settings, lqrnet.evaluate(policy, env, 2).long_run_gap
    noises = {"noise_std": s.noise_std, "sensor_std": s.sensor_std}
    return gap * lqrnet.cost_floor(env.network, policy.view.hops, s.links.delay, **noises)


def inputs_from(system, readings):
    A, B, C, D = system
    z, inputs = np.zeros(len(A)), []
    for y in readings:
        inputs.append(C @ z + D @ y)
        z = A @ z + B @ y
    return np.array(inputs)


@pytest.mark.parametrize("case", quick_or_slow(CASES, QUICK))
def test_its_exact_cost_agrees_with_its_score(case):
    learner, _, name = case.partition(" on ")
    env = make_lqr_network(**ENVS[name])
    policy = lqrnet.train(learner, env, 2000, **LEARNERS[learner]).policy
    exact = closed_loop_cost(policy.state_space(), env)
    assert exact == pytest.approx(scored_cost(policy, env), rel=1e-6)


@pytest.mark.parametrize("learner", ["dqp", "team-model", "local-model"])
def test_it_gives_the_recorded_inputs_also_from_a_file(learner, tmp_path):
    env = make_lqr_network(link_delay=1, dtype="float64")
    result = lqrnet.train(learner, env, 1500)
    result.save(tmp_path / "run.npz")
    episode = lqrnet.record(result.policy, env)
    system = lqrnet.load_result(tmp_path / "run.npz").policy.state_space()
    np.testing.assert_allclose(inputs_from(system, episode.states[:-1]), episode.inputs, atol=1e-9)


def test_a_design_on_slower_links_than_its_own():
    home, away = (make_lqr_network(sensed_network(), link_delay=d, sensor_std=0.1) for d in (0, 1))
    policy = lqrnet.design(home).policy
    exact = closed_loop_cost(policy.state_space(away), away)
    assert exact == pytest.approx(scored_cost(policy, away), rel=1e-6)
    assert exact > closed_loop_cost(policy.state_space(), home)


def test_a_policy_of_ones_own_takes_its_links_from_an_env():
    env = make_lqr_network(link_delay=3)
    gain, sizes = lqrnet.optimal_gain(env.network), [1] * 4
    A, _, _, D = LinearPolicy(gain, sizes, sizes).state_space()
    assert (A.size, D.tolist()) == (0, (-gain).tolist())
    policy = LinearPolicy(gain, sizes, sizes, "zero-fill")
    with pytest.raises(ValueError, match=r"does not know its links: call state_space\(env\)"):
        policy.state_space()
    A, _, _, D = policy.state_space(env)
    assert len(A) == 3 * 4  # each reading, while it is on its way
    np.testing.assert_allclose(D, -np.diag(np.diag(gain)))


@pytest.mark.parametrize("links", [{"link_loss": 0.1}, {"comm_schedule": ONE_LINK_AT_A_TIME}])
def test_links_that_vary_are_refused(links):
    policy = lqrnet.train("dqp", make_lqr_network(**links), 1000).policy
    with pytest.raises(ValueError, match="not one fixed system"):
        policy.state_space()
    np.testing.assert_allclose(
        np.diag(policy.state_space(make_lqr_network()).D), -np.diag(policy.gain)
    )
