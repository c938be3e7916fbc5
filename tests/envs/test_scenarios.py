import numpy as np
import pytest
from helpers import assert_same_network
from pypower import api as pypower
from scipy import io, signal

import lqrnet
from lqrnet import power_grid
from lqrnet.envs import scenarios
from lqrnet.envs.scenarios.grid import reduced_susceptance
from lqrnet.scoring.evaluation import reference_scores
from lqrnet.support.arrays import dense


def spectral_radius(scenario):
    return np.abs(np.linalg.eigvals(dense(scenario.network.A))).max()


@pytest.mark.parametrize("name", [*scenarios.SCENARIOS, "case39", "case118"])
def test_defaults_leave_the_optimum_unclipped_and_idling_worse(name):
    scenario = power_grid(getattr(pypower, name)()) if name.startswith("case") else name
    env = lqrnet.make_lqr_network(scenario)
    net, batch = env.network, lqrnet.make_batch_env(env, 500)
    batch.reset(seed=0)
    for _ in range(env.max_cycles):
        inputs = -batch.state() @ lqrnet.optimal_gain(net).T
        assert np.abs(inputs).max() < env.settings.action_limit
        assert not batch.step(net.inputs.pad(inputs))[2].any()
    assert reference_scores(env)["zero"].interval[0] > 1.25
    assert net.graph.connected
    if env.settings.initial_gain is not None:
        assert lqrnet.stationary_cost(net, env.settings.initial_gain) < np.inf


@pytest.mark.parametrize("build", [scenarios.ring, scenarios.lattice, scenarios.random])
def test_seeded_networks(build):
    assert_same_network(build(13).network, build(13).network)
    assert not np.array_equal(dense(build(13, seed=1).network.A), dense(build(13).network.A))
    assert all(build(size).network.graph.connected for size in range(3, 30))
    assert spectral_radius(build()) > 1


def test_a_size_that_cannot_fit_in_memory_is_refused(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (4 * 2**30, -1))
    with pytest.raises(ValueError, match="n_agents must be at most .*, the limit for"):
        lqrnet.make_lqr_network("ring", 10**7)


def test_four_area():
    scenario = scenarios.four_area()
    net = scenario.network
    assert (net.state_dims, net.comm) == ((4,) * 4, [(0, 1), (1, 2), (2, 3)])
    assert spectral_radius(scenario) == pytest.approx(1)
    assert net.B[4:8, 0].any()
    # A steady input at one area settles at the frequency u / Σ (D + 1 / droop) in all.
    x = np.zeros(16)
    for _ in range(2000):
        x = net.A @ x + net.B[:, 0]
    np.testing.assert_allclose(x[1::4], 1 / (3.2 + 20 + 16 + 12.5 + 12.5))
    # Area 3 takes its share of that input through its tie of 2.
    assert 2 * (x[8] - x[12]) == pytest.approx(13.2 / 64.2)


def test_physical_scenarios_name_their_states_and_inputs():
    assert scenarios.platoon(2).network.state_names[2:] == ("spacing error", "speed error")
    assert scenarios.four_area().network.state_names[5] == "frequency"
    assert power_grid(small_case()).network.action_names == ("power at bus 5", "power at bus 70")
    assert scenarios.paper().network.state_names is None


def test_building():
    scenario = scenarios.building()
    np.testing.assert_allclose(dense(scenario.network.A)[0], [0.1, 0.3, 0.3, 0])
    np.testing.assert_allclose(dense(scenario.network.B), 0.3 * np.eye(4))
    assert scenario.noise_std == pytest.approx(0.09682, abs=1e-5)
    assert all(spectral_radius(scenarios.building(size)) < 1 for size in (1, 2, 5, 6, 9, 100))


def test_masses():
    scenario = scenarios.masses()
    net = scenario.network
    assert (net.output_dims, net.comm) == ((1,) * 5, [(0, 1), (1, 2), (2, 3), (3, 4)])
    assert (scenario.noise_std, scenario.sensor_std) == (0.1, 0.1)
    idle = lqrnet.stationary_cost(net, 0) / lqrnet.optimal_cost(net)
    assert idle == pytest.approx(12.95, abs=0.005)


def test_platoon_is_the_held_continuous_model():
    A = [[0, -1, 0, 0], [0, 0, 0, 0], [0, 1, 0, -1], [0, 0, 0, 0]]
    B = [[0, 0], [1, 0], [0, 0], [0, 1]]
    held = signal.StateSpace(A, B, np.eye(4), np.zeros((4, 2))).to_discrete(0.1)
    net = scenarios.platoon(2).network
    np.testing.assert_allclose(dense(net.A), held.A, atol=1e-15)
    np.testing.assert_allclose(dense(net.B), held.B, atol=1e-15)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(("name", "agents"), [("case39", 10), ("case118", 54)])
def test_reduction_agrees_with_pypowers_dc_matrix(name, agents):
    case = getattr(pypower, name)()
    bus, branch = case["bus"].copy(), case["branch"].copy()
    bus[:, 0] -= 1
    branch[:, :2] -= 1
    full = pypower.makeBdc(case["baseMVA"], bus, branch)[0].toarray()
    kept = np.isin(case["bus"][:, 0], case["gen"][:, 0])
    through_loads = np.linalg.solve(full[~kept][:, ~kept], full[~kept][:, kept])
    expected = full[kept][:, kept] - full[kept][:, ~kept] @ through_loads
    np.testing.assert_allclose(reduced_susceptance(case), expected, atol=1e-9)
    assert power_grid(case).network.state_dims == (2,) * agents


def small_case():
    """Generators at buses 70 (two) and 5, joined through bus 12 by reactances 0.1 and 0.2 × 2."""
    bus, gen, branch = np.zeros((5, 13)), np.zeros((4, 10)), np.zeros((4, 13))
    bus[:, :2] = [(70, 3), (12, 1), (5, 2), (99, 4), (33, 1)]
    gen[:, [0, 7]] = [(70, 1), (70, 1), (5, 1), (12, 0)]
    gen[:, 3] = np.inf
    branch[:, [0, 1, 3, 8, 10]] = [
        (70, 12, 0.1, 0, 1),
        (12, 5, 0.2, 2, 1),
        (70, 5, 0.01, 0, 0),
        (5, 99, 0.1, 0, 1),
    ]
    return {"bus": bus, "gen": gen, "branch": branch}


def test_odd_numbers_shared_buses_and_outages():
    np.testing.assert_allclose(reduced_susceptance(small_case()), [[2, -2], [-2, 2]])
    net = power_grid(small_case(), inertia=[1, 2], damping=0.5, dt=1e-6).network
    np.testing.assert_allclose((net.A - np.eye(4))[3] / 1e-6, [1, 0, -1, -0.25], atol=1e-4)


def test_matpower_files(tmp_path):
    case, expected = small_case(), power_grid(small_case()).network
    text = "function mpc = small\n%{\nmpc.bus = [1];\n%}\nmpc.gencost = [1 2];\n" + "".join(
        f"mpc.{name} = [ % a [comment]\n"
        + "".join("\t" + "\t".join(map(str, row)) + ";\n" for row in table)
        + "];\n"
        for name, table in case.items()
    )
    path = tmp_path / "small.m"
    path.write_text(text.replace("\n", "\r\n"), encoding="utf-16")
    assert_same_network(lqrnet.make_lqr_network(path).network, expected)
    io.savemat(tmp_path / "small.mat", {"mpc": case})
    assert_same_network(power_grid(tmp_path / "small.mat").network, expected)

    path.write_text(text.replace("99.0\t4.0", "9x\t4.0"))
    with pytest.raises(ValueError, match="small.m, line 10: bad row of bus"):
        power_grid(path)
    path.write_text(text + "mpc.branch(:, 4) = mpc.branch(:, 4) / 2;\n")
    with pytest.raises(ValueError, match="code changes branch"):
        power_grid(path)


@pytest.mark.parametrize(
    ("table", "place", "value", "message"),
    [
        ("branch", (0, 3), 0, "no reactance"),
        ("branch", (0, 0), 4, "names bus 4"),
        ("bus", (0, 0), 12, "bus 12 appears twice"),
        ("gen", (slice(None), 7), 0, "0 buses with a generator"),
    ],
)
def test_faulty_cases_are_explained(table, place, value, message):
    case = small_case()
    case[table][place] = value
    with pytest.raises(ValueError, match=message):
        power_grid(case)
