import json
import re
import runpy
import shutil

import numpy as np
import pytest
from helpers import ROOT, mixed_network, run, run_json, sensed_network
from matplotlib.image import imread
from pypower.api import case9
from scipy.io import loadmat, savemat
from scipy.linalg import solve_discrete_are

import lqrnet
from lqrnet.scripts.inspect_network import inspect

CONTINUOUS = np.array([[0, 1, 0], [-2, -1, 1], [0, 0, -3.0]])


@pytest.fixture
def facts_of(capsys):
    def facts(name, **flags):
        inspect(str(name), as_json=True, **flags)
        return json.loads(capsys.readouterr().out)

    return facts


def test_the_facts_of_a_network(facts_of, tmp_path):
    mixed_network().save(tmp_path / "net.mat")
    facts = facts_of(tmp_path / "net.mat", draw=tmp_path / "graphs.png")
    assert (facts["n_states"], facts["diameter"], facts["stabilisable"]) == (6, 2, True)
    assert (facts["looks_continuous"], facts["case"]) == (False, None)
    assert facts["spectral_radius"] == pytest.approx(0.6)
    np.testing.assert_allclose(facts["optimal_gain"], lqrnet.optimal_gain(mixed_network()))
    assert imread(tmp_path / "graphs.png").std() > 0


def test_the_outputs_and_their_owners_are_shown(facts_of, capsys, tmp_path):
    network = lqrnet.Network(**sensed_network().parts(), output_names=["a", "b", "c"])
    lqrnet.Scenario(network, sensor_std=[0.1, 0, 2]).save(path := tmp_path / "net.toml")
    facts = facts_of(path, sensor_std=0.5)
    assert (facts["n_outputs"], facts["n_noises"], facts["sensor_std"]) == (3, 2, 0.5)
    assert (facts["output_dims"], facts["output_owners"]) == ([1, 0, 2], [2, 0, 2])
    assert facts["detectable"]
    assert facts["optimal_cost"] == pytest.approx(lqrnet.optimal_cost(network))
    inspect(str(path))
    shown = capsys.readouterr().out
    assert all(text in shown for text in ("a: 2, b: 0, c: 2", "0.1, 0, 2", "true state"))
    inspect("paper")
    assert "sensor" not in capsys.readouterr().out


def test_a_foreign_file_is_described_with_its_outputs(facts_of, tmp_path):
    savemat(tmp_path / "p.mat", {"A": np.eye(2) / 2, "B": [1, 1], "C": [1, 2], "initial_gain": 0})
    facts = facts_of(tmp_path / "p.mat", outputs=True)
    assert (facts["n_outputs"], facts["assumed_discrete"]) == (1, True)


def test_a_plant_without_an_optimum_is_described(facts_of, tmp_path):
    (tmp_path / "stuck.toml").write_text("A = [[2, 0], [0, 1]]\nB = [[0, 0], [0, 1]]")
    facts = facts_of(tmp_path / "stuck.toml")
    assert (facts["stabilisable"], facts["connected"]) == (False, False)
    assert (facts["optimal_gain"], facts["floor"]) == (None, None)


def test_a_huge_network_is_described(facts_of):
    fits = facts_of("ring", n_agents=50_000)["learners"]
    assert [name for name, fit in fits.items() if fit["fits"]] == ["neighborhood-q", "local-model"]


def test_the_floor_follows_the_delay(facts_of):
    assert facts_of("paper")["floor"] == pytest.approx(1.0185, abs=1e-4)
    assert facts_of("paper", link_delay=1)["floor"] == pytest.approx(1.1948, abs=1e-4)


def test_the_cost_of_design_stands_beside_the_floor(facts_of, tmp_path):
    dense, dispatch = facts_of("dense"), facts_of("dispatch", sensor_std=0.1, link_delay=1)
    assert (dense["floor"], dense["design"]) == pytest.approx((2.0864, 2.147), abs=1e-3)
    assert dispatch["design"] == pytest.approx(dispatch["floor"], rel=1e-6)
    assert facts_of("ring", n_agents=41)["design"] is None
    assert "design over the optimum" in run("inspect", "dense", cwd=tmp_path).stdout
    brief = ("--scenario", "dense", "--steps", 100, "--seeds", 1, "--episodes", 4)
    table = run("benchmark", "team-model", *brief, cwd=tmp_path).stdout
    assert re.search(r"dense +design +2\.\d+ +[01]\.\d+", table)
    summary = run("compare", "--learner", "team-model", *brief, cwd=tmp_path).stdout
    assert re.search(r"is 2\.0681 times the optimum\. Design, .* reaches 2\.", summary)
    facts = run_json("train", "team-model", *brief, cwd=tmp_path)["design"]
    assert facts["gap"] == pytest.approx(facts["cost_ratio"] / 2.0681, rel=1e-4)
    assert facts_of("masses", noise_std=1)["floor"] < facts_of("masses")["floor"]


def test_the_floor_of_one_agent_behind_a_sensor_is_the_lqg_cost(facts_of, tmp_path):
    A, B, C, G = map(np.array, ([[1, 0.2], [0, 0.9]], [[0], [1]], [[1, 0]], [[0.5], [1]]))
    savemat(path := tmp_path / "p.mat", {"A": A, "B": B, "C": C, "B1": G})
    W, V = 0.1**2 * G @ G.T, 0.3**2
    P, S = solve_discrete_are(A, B, np.eye(2), 1), solve_discrete_are(A.T, C.T, W, V)
    error = S - S @ C.T @ C @ S / (C @ S @ C.T + V)
    regret = np.trace((A.T @ P @ A + np.eye(2) - P) @ error)
    facts = facts_of(path, keys=["G=B1"], outputs=True, sensor_std=0.3)
    assert facts["floor"] == pytest.approx(1 + regret / np.trace(P @ W))
    lqrnet.Scenario(lqrnet.Network(A, B), noise_std=0, sensor_std=0.3).save(path)
    assert facts_of(path)["floor"] is None


def test_a_matrix_that_looks_continuous_is_pointed_out(capsys, tmp_path):
    savemat(tmp_path / "p.mat", {"A": CONTINUOUS, "B": np.eye(3)})
    with pytest.warns(UserWarning, match="looks continuous"):
        inspect(str(tmp_path / "p.mat"))
    assert "give the step, as in --dt" in capsys.readouterr().out


@pytest.mark.parametrize("stated", [{}, {"Ts": -1}])
def test_a_guess_at_the_kind_of_time_is_shown(stated, facts_of, capsys, tmp_path):
    savemat(tmp_path / "p.mat", {"A": -0.5 if stated else 0.5, "B2": 1} | stated)
    assert not facts_of(tmp_path / "p.mat", keys=["B=B2"])["looks_continuous"]
    inspect(str(tmp_path / "p.mat"), keys=["B=B2"])
    assert ("taken as discrete" in capsys.readouterr().out) == (not stated)


def test_the_flags_in_a_refusal_work(tmp_path):
    savemat(
        tmp_path / "p.mat", {"A": CONTINUOUS, "B1": np.eye(3), "B2": np.ones((3, 2)), "Ts": 0.5}
    )
    refusal = run("inspect", "p.mat", cwd=tmp_path)
    assert refusal.returncode == 2
    flags = refusal.stderr.split("), or ")[1].splitlines()[0]
    assert flags == "--key B=B2 --continuous"
    facts = run_json("inspect", "p.mat", *flags.split(), "--n-agents", 2, cwd=tmp_path)
    assert facts["state_dims"] == [2, 1]
    assert facts["spectral_radius"] == pytest.approx(np.exp(-0.5 * 0.5))


def test_flags_for_files_are_refused_elsewhere(facts_of):
    with pytest.raises(ValueError, match="dt is for reading a file"):
        facts_of("paper", dt=0.1)
    with pytest.raises(ValueError, match="outputs is for reading a file"):
        facts_of("paper", outputs=True)
    with pytest.raises(ValueError, match="as in B=B2"):
        facts_of("p.mat", keys=["B2"])


def test_a_matpower_case_is_described(facts_of, tmp_path):
    savemat(tmp_path / "case9.mat", {"mpc": case9()})
    facts = facts_of(tmp_path / "case9.mat", dt=0.1)
    assert facts["case"] == {"buses": 9, "generators": 3, "branches": 9}
    expected = lqrnet.optimal_cost(lqrnet.power_grid(case9(), dt=0.1).network)
    assert facts["optimal_cost"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="takes only dt"):
        facts_of(tmp_path / "case9.mat", outputs=True)


def test_a_saved_result_is_described(facts_of, capsys, tmp_path):
    env = lqrnet.make_lqr_network("paper", link_delay=1)
    lqrnet.train("relay-q", env, steps=300, seed=4).save(tmp_path / "run.npz")
    facts = facts_of(tmp_path / "run.npz")
    result = facts["result"]
    assert (result["learner"], result["seed"], result["stable"]) == ("relay-q", 4, True)
    assert (result["env_options"]["link_delay"], facts["link_delay"], facts["links"]) == (1, 1, 3)
    inspect(str(ROOT / "tests" / "data" / "result-v1-st-q.npz"))
    assert "st-q" in capsys.readouterr().out


def test_the_chain_example_is_what_its_script_writes(tmp_path):
    folder = ROOT / "examples" / "chain"
    runpy.run_path(shutil.copy(folder / "make_chain.py", tmp_path))
    stored, made = (loadmat(place / "chain.mat") for place in (folder, tmp_path))
    for name in ("A", "B", "state_owners", "action_owners"):
        np.testing.assert_array_equal(stored[name], made[name])
    net = lqrnet.load_network(folder / "chain.mat", dt=0.2)
    assert (net.action_dims, net.comm) == ((0, 1, 0) * 3, [(k, k + 1) for k in range(8)])
