"""A controller from a known model."""

import warnings

import numpy as np
import pytest
from helpers import ONE_LINK_AT_A_TIME, chain, run, run_json, shuffled_network, slow
from scipy.io import savemat
from scipy.linalg import solve_discrete_lyapunov

import lqrnet
from lqrnet import Network, design, make_lqr_network
from lqrnet.exact.floor import long_run_floor
from lqrnet.experiments.gain_files import read_gain
from lqrnet.scoring.long_run_cost import long_run_cost
from lqrnet.scoring.stability import stabilities
from lqrnet.support import audit
from lqrnet.support.arrays import dense


def exact_cost(controller, settings):
    net, (a, b, c, d) = settings.network, controller
    A, B, C, Q, R = map(dense, (net.A, net.B, net.C, net.Q, net.R))
    loop, inputs = np.block([[A + B @ d @ C, B @ c], [b @ C, a]]), np.hstack([d @ C, c])
    assert np.abs(np.linalg.eigvals(loop)).max() < 1
    V, by_sensors, n = np.diag(settings.sensor_stds**2), np.vstack([B @ d, b]), len(A)
    noise = by_sensors @ V @ by_sensors.T
    noise[:n, :n] += dense(settings.noise_covariance)
    spread = solve_discrete_lyapunov(loop, noise)
    return np.vdot(Q, spread[:n, :n]) + np.vdot(R, inputs @ spread @ inputs.T + d @ V @ d.T)


def exact_gap(env, hops=1):
    """The faintest of sensor noise brings in the floor that follows readings."""
    s = env.settings
    floor = long_run_floor(s.network, s.links, hops, s.noise_stds**2, s.sensor_stds**2 + 1e-18)
    return exact_cost(design(env, hops).policy.state_space(), s) / floor.cost


@pytest.mark.parametrize("sensor_std", [0.3, 0])
@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e-6), (1, 1e-4), (1e3, 1e-3)])
@pytest.mark.filterwarnings("ignore:the design is the best one for the long run")
def test_units_do_not_matter_where_a_state_has_no_noise(units, sensor_std):
    T, back = np.diag(units), np.diag(1 / np.array(units))
    net = Network(T @ [[0.9, 0.5], [0, 0.8]] @ back, T @ [1, 0], back**2, C=back[0])
    noises = {"noise_std": [0.1 * units[0], 0], "sensor_std": sensor_std}
    env = make_lqr_network(net, init_std=units, **noises)
    policy = design(env).policy
    cost = long_run_cost(policy, env.settings, policy.view)
    assert cost == pytest.approx(lqrnet.cost_floor(net, **noises), rel=1e-4)


def test_it_takes_the_hops_of_the_envs_relay():
    env = lqrnet.Relay(make_lqr_network(), hops=3)
    assert design(env).policy.view.rounds == 3
    with pytest.raises(ValueError, match="pass the bare env"):
        design(env, 1)


def test_its_file_is_neither_a_network_nor_a_gain_on_readings(tmp_path):
    result = design(make_lqr_network("masses", 2))
    result.save(tmp_path / "run.npz")
    assert result.gain is None
    assert run_json("inspect", "run.npz", cwd=tmp_path)["result"]["learner"] == "design"
    with pytest.raises(ValueError, match="no gain on the readings"):
        read_gain("run.npz", tmp_path)


def uneven_network():
    """Agents in a shuffled order, one without inputs and one without outputs, and two noises."""
    rng = np.random.default_rng(0)
    sensing = {"C": rng.normal(size=(3, 6)), "output_owners": [1, 0, 1]}
    return Network(**shuffled_network().parts(), **sensing, G=rng.normal(size=(6, 2)))


@pytest.mark.parametrize("sensor_std", [0, 0.1])
@pytest.mark.parametrize(
    ("name", "delay", "hops"),
    [
        ("paper", 0, 1),
        ("paper", 0, 3),
        ("distant", 0, 1),
        ("dispatch", 1, 1),
        ("dispatch", 1, 2),
        ("partners", 0, 1),
        ("masses", 0, 1),
    ],
)
def test_it_meets_the_floor(name, delay, hops, sensor_std):
    env = make_lqr_network(name, link_delay=delay, sensor_std=sensor_std)
    assert 1 - 1e-7 < exact_gap(env, hops) < 1.001


def test_it_meets_the_floor_with_exact_states_of_unlike_agents():
    net = shuffled_network()
    own = np.equal.outer(net.states.owner, net.states.owner)
    B = net.B * np.equal.outer(net.states.owner, net.inputs.owner)
    net = Network(**net.parts() | {"A": 1.5 * net.A * own, "B": B, "Q": np.eye(6) + 1})
    env = make_lqr_network(net, link_delay=2, noise_std=[0.1, 1, 0.3, 2, 0.01, 0.5])
    assert exact_gap(env) == pytest.approx(1, abs=1e-5)


def test_it_comes_near_the_floor_where_the_plant_outruns_the_links():
    assert 1 < exact_gap(make_lqr_network("dense")) < 1.035


def test_it_meets_the_floor_with_a_shared_noise_and_exact_sensors():
    net = make_lqr_network("dispatch").network
    G = np.random.default_rng(0).normal(size=(8, 5))
    env = make_lqr_network(Network(**net.parts(), G=G), link_delay=1)
    cost = exact_cost(design(env).policy.state_space(), env.settings)
    assert cost == pytest.approx(lqrnet.cost_floor(env.network, 1, 1, 0.1), rel=1e-3)


def test_one_agent_gets_python_controls_lqg():
    control = pytest.importorskip("control")
    net = Network.from_continuous([[0, 1], [2, -1]], [[0], [1]], 0.1, C=[1, 0], G=[[1], [2]])
    env = make_lqr_network(net, noise_std=1, sensor_std=0.2)
    K = control.dlqr(net.A, net.B, net.Q, net.R)[0]
    M = np.linalg.solve(net.A, control.dlqe(net.A, net.G, net.C, [[1]], [[0.2**2]])[0])
    loop, rest = net.A - net.B @ K, np.eye(2) - M @ net.C
    theirs = exact_cost((loop @ rest, loop @ M, -K @ rest, -K @ M), env.settings)
    assert exact_cost(design(env).policy.state_space(), env.settings) == pytest.approx(theirs)
    assert lqrnet.cost_floor(net, sensor_std=0.2) == pytest.approx(theirs)


@pytest.mark.parametrize("hops", [1, 2])
@pytest.mark.parametrize("delay", [0, 1])
def test_the_agents_on_the_relay_are_the_one_system(delay, hops):
    env = make_lqr_network(uneven_network(), link_delay=delay, sensor_std=[0, 0.1, 0.3])
    policy = design(env, hops).policy
    exact = exact_cost(policy.state_space(), env.settings)
    assert long_run_cost(policy, env.settings, policy.view) == pytest.approx(exact, rel=1e-6)


def test_the_system_has_the_links_delays():
    env = make_lqr_network("dispatch", 5, link_delay=1, sensor_std=0.1)
    A, B, C, D = design(env).policy.state_space()
    responses = np.array([D, *(C @ np.linalg.matrix_power(A, k) @ B for k in range(8))])
    early = np.arange(9)[:, None, None] < env.settings.links.ages(1)
    assert np.abs(responses[early]).max() < 1e-10
    assert np.abs(responses[3, 2, 0]) > 0.01


def test_it_scores_alike_as_a_callable_and_after_saving(tmp_path):
    env = make_lqr_network(uneven_network(), link_delay=1, sensor_std=0.1, max_cycles=20)
    result = design(env)
    score = lqrnet.evaluate(result.policy, env, 6)
    assert (score.stable, result.stable, result.status) == (True, True, "converged")

    class Called:
        reset, __call__ = result.policy.reset, result.policy.__call__

    called = lqrnet.evaluate(Called(), result.policy.wrap(env), 6)
    assert (called.cost, called.local) == (pytest.approx(score.cost), True)
    result.save(tmp_path / "run.npz")
    loaded = lqrnet.load_result(tmp_path / "run.npz")
    assert lqrnet.evaluate(loaded.policy, loaded.make_env(), 6) == score


@pytest.mark.parametrize("hops", [1, 3])
def test_each_recording_starts_afresh(hops, tmp_path):
    env = make_lqr_network(sensor_std=0.1, max_cycles=5)
    design(env, hops).save(tmp_path / "run.npz")
    policy = lqrnet.load_result(tmp_path / "run.npz").policy
    first, second = (lqrnet.record(policy, env, seed=0).inputs for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("links", [{"link_loss": 0.3}, {"comm_schedule": ONE_LINK_AT_A_TIME}])
def test_it_copes_with_links_that_vary(links):
    env = make_lqr_network("dispatch", 4, sensor_std=0.1, **links)
    with pytest.warns(UserWarning, match="assumes that every packet arrives"):
        result = design(env)
    assert result.stable is None
    score = lqrnet.evaluate(result.policy, env, 50)
    assert score.stable
    assert score.gap < 1.15


def test_without_noise_it_rejects_the_start():
    env = make_lqr_network("distant", noise_std=0)
    assert lqrnet.evaluate(design(env).policy, env, 200).gap == pytest.approx(1, abs=0.1)


def test_it_warns_if_the_filter_does_not_expect_the_starts():
    net = Network.from_continuous([[0, 1], [-1, -0.1]], [[0], [1]], 0.1, C=[1, 0], G=[0, 1])
    env = make_lqr_network(net, action_limit=1e4)
    with pytest.warns(UserWarning, match="recovers poorly"):
        exact = design(env)
    with warnings.catch_warnings(action="error"):
        blunt = design(make_lqr_network(net, sensor_std=0.1))
    assert lqrnet.evaluate(exact.policy, env).cost > 3 * lqrnet.evaluate(blunt.policy, env).cost


def test_an_entrant_that_calls_it_has_read_the_plant():
    env = make_lqr_network()
    with audit.watching(seen := audit.Audit(env.network.fingerprint)):
        design(env)
    assert seen.read_plant


def test_refusals_name_their_cause():
    apart = Network(0.5 * np.eye(3), np.eye(3), comm=chain(2))
    for env, hops, cause in [
        (make_lqr_network(apart), 1, "connect all agents"),
        (make_lqr_network(link_loss=1), 1, "connect all agents"),
        (make_lqr_network(), 0, "hops"),
        (make_lqr_network("ring", 301), 1, "300 states"),
        (make_lqr_network("ring", 200), 1, "raise hops"),
    ]:
        with pytest.raises(ValueError, match=cause):
            design(env, hops)


def test_the_command_saves_what_can_be_scored_and_watched(tmp_path):
    made = run_json("design", "masses", "--episodes", 5, "--out", "run.npz", cwd=tmp_path)
    assert run_json("evaluate", "run.npz", "--episodes", 5, cwd=tmp_path)["gap"] == made["gap"]
    assert run("watch", "run.npz", "--out", "run.png", cwd=tmp_path).returncode == 0
    assert "gap" in run("design", "--episodes", 2, cwd=tmp_path).stdout


def test_a_continuous_file_goes_through_the_commands_at_python_controls_costs(tmp_path):
    control = pytest.importorskip("control")
    A, B = [[0, 1, 0], [-2, -0.3, 1], [0, 0, -1.0]], [[0], [0], [1.0]]
    C, B1 = np.array([[1.0, 0, 0]]), [[0, 0], [1, 0], [0, 2.0]]
    savemat(tmp_path / "plant.mat", {"A": A, "B2": B, "B1": B1, "C": C})
    net = lqrnet.load_network(
        tmp_path / "plant.mat", dt=0.2, keys={"B": "B2", "G": "B1"}, outputs=True
    )
    sampled = control.c2d(control.ss(A, B, C, 0), 0.2)
    F, H, W, V = sampled.A, sampled.B, net.G @ net.G.T * 0.1**2, [[0.05**2]]
    K, P, _ = control.dlqr(F, H, net.Q, net.R)
    prior = control.dlqe(F, np.eye(3), C, W, V)[1]
    error = prior - prior @ C.T @ C @ prior / (C @ prior @ C.T + V)
    lqg = 1 + np.trace(K.T @ (net.R + H.T @ P @ H) @ K @ error) / np.trace(P @ W)

    flags = ("--dt", 0.2, "--key", "B=B2", "--key", "G=B1", "--outputs", "--sensor-std", 0.05)
    facts = run_json("inspect", "plant.mat", *flags, cwd=tmp_path)
    assert facts["noise_std"] == 0.1
    assert (facts["floor"], facts["design"]) == pytest.approx((lqg, lqg), rel=1e-5)
    run_json("design", "plant.mat", *flags, "--out", "known.npz", cwd=tmp_path)
    learning = ("team-model", "--scenario", "plant.mat", "--steps", 5000, "--out", "learned.npz")
    run_json("train", *learning, *flags, cwd=tmp_path)
    known, learned = (run_json("evaluate", f"{n}.npz", cwd=tmp_path) for n in ("known", "learned"))
    assert known["long_run_gap"] == pytest.approx(1, abs=1e-5)
    assert learned["long_run_gap"] < 1.1


@pytest.mark.filterwarnings("ignore:the design is the best one for the long run")
@pytest.mark.parametrize("sensor_std", [slow(0), slow(1e-3), 1])
def test_its_memory_is_not_taken_for_growth_of_a_slow_plant(sensor_std):
    springs = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
    A = np.kron(np.eye(3), [[0, 1], [0, 0.05]]) + np.kron(springs, [[0, 0], [-1, 0]])
    B, C = np.kron(np.eye(3), [[0], [1]]), np.kron(np.eye(3), [[1, 0]])
    net = Network.from_continuous(A, B, 0.001, C=C)
    env = make_lqr_network(net, sensor_std=sensor_std, link_delay=1)
    policy = design(env).policy
    assert exact_cost(policy.state_space(), env.settings) < np.inf
    assert stabilities([policy], env.settings) != [False]
