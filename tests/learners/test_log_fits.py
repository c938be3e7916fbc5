"""`fit_plant` on logs of known plants, with the faults that real logs have."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, run, run_json
from scipy.linalg import block_diag

import lqrnet
from lqrnet.learners.logs.predictor import Predictor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HEATERS = ROOT / "examples" / "heaters" / "heaters.csv"
A, B = np.array([[0.9, 0.05], [0.1, 0.8]]), np.array([[0.5, 0.0], [0.1, 0.4]])
GAIN = np.linalg.solve(np.eye(2) - A, B)


def turning(modulus, angle):
    return modulus * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def logged(rows=1500, seed=0, hold=5, plant=(A, B, None), noise=0.02, feedback=None, u=None):
    A, B, C = plant
    C, random = np.eye(len(A)) if C is None else C, np.random.default_rng(seed)
    if u is None:
        u = np.repeat(random.normal(size=(rows, B.shape[1])), hold, axis=0)[:rows]
    x, y = random.normal(size=len(A)), noise * random.normal(size=(rows, len(C)))
    for t, kick in enumerate(noise * random.normal(size=(rows, len(A)))):
        y[t] += C @ x
        if feedback is not None:
            u[t] -= feedback @ y[t]
        x = A @ x + B @ u[t] + kick
    return {"u": u, "y": y}


def fitted(log, **options):
    return lqrnet.fit_plant(log, "u", "y", **options)


def assert_is_the_plant(fit, steps=1, tolerance=0.03):
    """Compare step responses, since a fit may spend further states on the noise."""
    net, x = fit.scenario.network, 0 * fit.scenario.network.B
    for t in range(1, 60):
        x, true = net.A @ x + net.B, GAIN - np.linalg.matrix_power(A, steps * t) @ GAIN
        assert np.abs(net.C @ x - true).max() < tolerance * GAIN.max()


def test_it_finds_the_plant_its_noise_and_a_point_of_rest():
    log = logged(4000)
    fit = fitted({"u": log["u"] + 50, "y": log["y"] + 300}, dt=2)
    scenario, net, point = fit.scenario, fit.scenario.network, fit.operating_point
    assert (fit.order, fit.warnings, net.n_agents, net.dt) == (2, (), 2, 2)
    assert np.abs(np.hstack([net.A - A, net.B - B])).max() < 0.01
    assert scenario.sensor_std == pytest.approx([0.02, 0.02], rel=0.15)
    assert np.sqrt(np.diag(net.G @ net.G.T)) == pytest.approx([0.02, 0.02], rel=0.15)
    assert point.outputs - 300 == pytest.approx(GAIN @ (point.inputs - 50), abs=0.02)
    assert (net.action_names, net.output_names) == (("u0", "u1"), ("y0", "y1"))
    other = logged(seed=1)
    assert (fit.quality({"u": other["u"] + 50, "y": other["y"] + 300}) > 95).all()
    assert (fit.quality(other) < 0).all()


def test_the_held_out_rows_are_not_fitted_to():
    log, other = logged(), logged()
    other["y"][1125:] *= 1.01
    runs = [fitted(each).held_out[0].simulated for each in (log, other)]
    assert runs[0] == pytest.approx(runs[1], abs=1e-3)


PLANTS = {
    "slow": ((np.array([[0.995, 0.003], [0.002, 0.99]]), 0.02 * np.eye(2), np.eye(2)), 60, None),
    "oscillating": (
        (block_diag(turning(0.99, 0.3), turning(0.97, 1.1)), np.eye(4)[:, ::2], np.tri(2, 4, 1)),
        1,
        None,
    ),
    "integrating": ((np.array([[1, 0.1], [0, 0.8]]), np.eye(2)[:, 1:], np.eye(2)[:1]), 5, None),
    "unstable": ((np.array([[1.1, 0.2], [0, 0.9]]), np.eye(2), np.eye(2)), 1, 0.5 * np.eye(2)),
}


@pytest.mark.parametrize("name", PLANTS)
def test_a_design_on_the_fit_works_on_the_true_plant_in_any_units(name):
    plant, hold, feedback = PLANTS[name]
    log, (A, B, C) = logged(4000, hold=hold, plant=plant, feedback=feedback), plant
    u_unit, y_unit = np.array([1e4, 1e-3])[: B.shape[1]], np.array([1e-3, 1e3])[: len(C)]
    fit = fitted({"u": log["u"] * u_unit, "y": log["y"] * y_unit}, Q=y_unit**-2, R=u_unit**-2)
    policy = lqrnet.design(lqrnet.make_lqr_network(fit.scenario)).policy
    agents = np.arange(len(C))
    true = lqrnet.Network(
        *(A, B / u_unit, C.T @ C, np.diag(u_unit**-2)),
        C=y_unit[:, None] * C,
        state_owners=np.repeat(agents, len(A) // len(C)),
        output_owners=agents,
        comm=fit.scenario.network.comm,
    )
    options = {"noise_std": 0.02, "sensor_std": 0.02 * y_unit, "action_limit": 1e9}
    env = lqrnet.make_lqr_network(true, init_std=0.02, max_cycles=1000, **options)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # it is another network
        ours, best = (lqrnet.evaluate(p, env, 5) for p in (policy, lqrnet.design(env).policy))
    assert ours.stable
    assert ours.ratio < 1.05 * best.ratio


def test_uneven_stamps_are_resampled():
    log, random = logged(12_000, hold=60), np.random.default_rng(0)
    rows = np.cumsum(random.integers(1, 4, 5000))
    fit = fitted({"t": 0.1 * rows, "u": log["u"][rows], "y": log["y"][rows]}, time="t", dt=0.4)
    assert_is_the_plant(fit, steps=4, tolerance=0.08)


def test_jitter_gaps_repeats_and_missing_cells_do_no_harm():
    log = logged()
    log["y"][[200, 640], 1] = np.nan
    rows = np.r_[0:400, 399, 470:1500]
    stamps = 2 * np.arange(1500) + np.random.default_rng(0).uniform(-0.05, 0.05, 1500)
    for order in (rows, rows[::-1]):
        fit = fitted({"t": stamps[order], "u": log["u"][order], "y": log["y"][order]}, time="t")
        assert (fit.dt, fit.order, len(fit.notes)) == (2, 2, 3)
        assert_is_the_plant(fit, tolerance=0.01)


def test_many_short_gaps_are_bridged_with_a_warning():
    log = logged(hold=20)
    log["y"][::7] = np.nan
    with pytest.warns(UserWarning, match="short gaps"):
        assert_is_the_plant(fitted(log))


def test_joined_experiments_and_glitches_are_cut_apart():
    logs = [logged(400, seed) for seed in range(4)]
    joined = {key: np.vstack([log[key] for log in logs]) for key in "uy"}
    assert_is_the_plant(fitted(logs), tolerance=0.01)
    assert_is_the_plant(fitted(joined | {"t": np.tile(range(400), 4)}, time="t"), tolerance=0.01)
    joined["y"][[5, 700], 0] = -999
    fit = fitted(joined)
    assert (fit.order, "leaps" in fit.notes[0]) == (2, True)
    assert_is_the_plant(fit, tolerance=0.01)


@pytest.mark.parametrize("hold", [1, 20])
def test_inputs_that_act_within_their_row_are_moved(hold):
    plain = logged(hold=hold)
    log = {"u": plain["u"][:-1], "y": plain["y"][1:]}
    with pytest.warns(UserWarning, match="own row"):
        fit = fitted(log)
    assert np.abs(fit.scenario.network.B - B).max() < 0.02
    assert fit.quality(log) == pytest.approx(fitted(plain).quality(plain), abs=0.5)
    assert fitted(log, same_row=True).order == 2


def test_feedback_is_not_taken_for_that():
    fit = fitted(logged(3000, hold=1, noise=0.5, feedback=np.eye(2)))
    assert "feedback" in fit.notes[0]
    assert np.abs(fit.scenario.network.B - B).max() < 0.07


def test_a_disturbance_becomes_a_state_that_no_agent_sets():
    log = logged()
    fit = lqrnet.fit_plant(log, "u0", "y", disturbances="u1")
    net = fit.scenario.network
    assert (net.state_names, net.n_inputs, net.n_agents) == (("y0", "y1", "u1"), 1, 1)
    assert net.A[:, 2] == pytest.approx([*B[:, 1], 0.8], abs=0.05)
    assert (fit.quality() > 95).all()


def test_owners_links_and_an_order_below_the_number_of_agents():
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = fitted(
            logged(), order=1, action_owners=[1, 0], output_owners=[0, 2], comm=[(0, 1), (1, 2)]
        )
    net = fit.scenario.network
    assert (net.action_dims, net.output_dims, net.comm) == ((1, 1, 0), (1, 0, 1), [(0, 1), (1, 2)])
    lqrnet.design(lqrnet.make_lqr_network(fit.scenario))


def test_a_step_test_that_ends_at_rest_is_not_doubted():
    u = np.zeros((600, 2))
    u[100:, 0], u[250:, 1] = 2, 2
    assert_is_the_plant(fitted(logged(600, u=u)))


def doubtful_logs():
    u = logged()["u"]
    yield "never moves", logged(u=u * [1, 0])
    yield "cannot be told apart", logged(u=u[:, [0, 0]])
    yield "'u1' did not move enough", logged(u=u * [1, 1e-4])
    yield "the past fix each value", logged(u=0 * u, feedback=0.5 * np.eye(2))
    yield "lost in the noise|known only", {"u": u, "y": logged(seed=1)["y"]}
    yield "too poor to design on", {"u": u, "y": logged(u=u**2)["y"]}
    yield "too poor to design on", {"u": np.vstack([u[:1125], -u[1125:]]), "y": logged()["y"]}


@pytest.mark.parametrize(("message", "log"), list(doubtful_logs()))
def test_a_doubtful_fit_warns(message, log):
    with pytest.warns(UserWarning) as caught:
        fit = fitted(log)
    assert fit.warnings == tuple(str(warning.message) for warning in caught)
    assert pd.Series(fit.warnings).str.contains(message).any()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"u": np.ones((1500, 2))}, {}, "inputs are constant"),
        ({"y": np.ones(1500)}, {}, "'y' is constant"),
        ({"y": np.full(1500, np.nan)}, {}, "holds no numbers"),
        ({"y": np.ones(3)}, {}, "equally long"),
        ({"y": ["a"] * 1500}, {}, "must hold numbers"),
        (logged(12), {}, "too short"),
        (logged(3), {}, "no 6 steps"),
        ({"t": np.arange(1500)}, {"time": "t", "dt": 0.5}, "cannot be less"),
        ({"t": np.arange(1500) // 5}, {"time": "t"}, "stands still"),
        ({}, {"time": "when"}, "no column 'when'.*0 'u0'"),
        ({}, {"disturbances": 0}, "chosen twice"),
        ({}, {"Q": [1, 2, 3]}, "one per output"),
        ({}, {"R": 0}, "R"),
        ({}, {"action_owners": [0, 3]}, "agent 2 owns no"),
    ],
)
def test_errors_name_the_cause(change, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(logged() | change, **options)


def test_frames_and_recordings_are_logs(tmp_path):
    log = logged()
    stamps = pd.date_range("2024-03-31", periods=1500, freq="5min", tz="Europe/Paris")
    frame = pd.DataFrame(np.hstack([log["u"], log["y"]]), stamps, [*"abcd"])
    assert lqrnet.fit_plant(frame, [0, 1], ["c", "d"]).dt == 300

    env, random = lqrnet.make_lqr_network(lqrnet.Network(A, B)), np.random.default_rng(0)
    shake = lambda seen: {agent: random.normal(size=1) for agent in seen}  # noqa: E731
    first, *others = (lqrnet.record(shake, env, seed) for seed in range(12))
    first.save(tmp_path / "first.npz")
    assert_is_the_plant(lqrnet.fit_plant([tmp_path / "first.npz", *others]))


def test_the_slopes_are_the_derivatives_of_the_predictions():
    random = np.random.default_rng(0)
    shapes = (3, 3), (3, 5), (2, 3), (2, 2)
    predictor = Predictor(*(0.3 * random.normal(size=shape) for shape in shapes))
    rows, whitening = random.normal(size=(20, 5)), random.normal(size=(2, 2))
    change = 1e-7 * random.normal(size=3 + predictor.size)

    def errors(predictor, first):
        return (predictor.errors(rows, predictor.states(rows, first)) @ whitening.T).ravel()

    slopes = predictor.slopes(rows, predictor.states(rows, np.ones(3)), whitening)
    moved = errors(predictor.moved(change[3:]), 1 + change[:3])
    assert errors(predictor, np.ones(3)) - moved == pytest.approx(slopes @ change, abs=1e-11)


def test_the_command_saves_draws_and_reports(tmp_path):
    columns = ["--inputs", "P1,2", "--outputs", "T1", "--outputs", "T2", "--time", "0"]
    facts = run_json("fit", HEATERS, *columns, "--check", HEATERS, "--R", "1,2", cwd=tmp_path)
    assert min(facts["quality"] + facts["check_quality"]) > 90
    assert (facts["order"], facts["warnings"]) == (4, [])
    network = lqrnet.Scenario.load(tmp_path / "heaters.toml").network
    assert (network.dt, network.operating_outputs.tolist()) == (3, facts["operating_outputs"])
    assert np.diag(network.R) == pytest.approx([1, 2])
    assert (tmp_path / "heaters.png").exists()
    done = run("fit", HEATERS, cwd=tmp_path)
    assert (done.returncode, "1 'P1'" in done.stderr) == (2, True)
    assert "overwrite" in run("fit", "a.npz", "--out", "a.npz", cwd=tmp_path).stderr


@pytest.mark.slow
def test_the_heaters_log_is_what_its_script_makes(tmp_path):
    subprocess.run([sys.executable, HEATERS.with_name("make_log.py")], cwd=tmp_path, check=True)
    made, kept = (pd.read_csv(path).to_numpy() for path in (tmp_path / "heaters.csv", HEATERS))
    assert made == pytest.approx(kept, abs=0.011)


@pytest.mark.parametrize("dt", [1.025, 4.1])
def test_a_step_near_a_multiple_of_the_logs_is_the_step_that_is_fitted(dt):
    log = logged(6000, hold=40, plant=(np.array([[0.95]]), np.eye(1), None), noise=1e-3)
    fit = fitted(log | {"t": np.arange(6000.0)}, time="t", dt=dt, same_row=False, order=1)
    assert np.log(fit.scenario.network.A.item()) / dt == pytest.approx(np.log(0.95), rel=0.01)


def test_columns_in_each_others_places_are_refused():
    log = pd.read_csv(HEATERS)[["P1", "P2", "T1", "T2"]]
    swapped = log[["P2", "P1", "T1", "T2"]]
    with pytest.raises(ValueError, match="has 'P2' where the log that was fitted has 'P1'"):
        lqrnet.fit_plant(log, [0, 1], [2, 3]).quality(swapped)
    with pytest.raises(ValueError, match="log 1 has 'P2' where log 0 has 'P1'"):
        lqrnet.fit_plant([log, swapped], [0, 1], [2, 3])


@pytest.mark.parametrize(
    ("column", "last", "value", "message"),
    [("P1", 200, -999, "'P1' reaches -999"), ("T1", 260, 50, "'T1' stands still for 61 steps")],
)
def test_an_error_code_and_a_stuck_sensor_are_warned_of(column, last, value, message):
    log = pd.read_csv(HEATERS)
    log.loc[200:last, column] = value
    with pytest.warns(UserWarning) as caught:
        lqrnet.fit_plant(log, ["P1", "P2"], ["T1", "T2"])
    assert any(message in str(each.message) for each in caught)


def test_the_limits_stay_within_what_the_actuators_did():
    is_on = np.repeat(np.random.default_rng(0).random((300, 2)) < 0.25, 5, axis=0)
    fit = fitted(logged(u=100.0 * is_on))
    assert fit.operating_point.inputs - fit.scenario.action_limit == pytest.approx([0, 0], abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_an_integrator_is_warned_of_only_if_it_drifts_further_than_its_noise_explains(seed):
    rng = np.random.default_rng(seed)
    inflow, (splashes, misreadings) = rng.normal(size=1000), 0.05 * rng.normal(size=(2, 1000))

    def tank(leak):
        changes = 0.3 * inflow + splashes - leak * (np.arange(1000) >= 800)
        return {"u": inflow, "y": np.cumsum(changes) - changes + misreadings}

    assert lqrnet.fit_plant(tank(0), "u", "y").warnings == ()
    with pytest.warns(UserWarning, match="a free run follows 'y' to only"):
        lqrnet.fit_plant(tank(0.05), "u", "y")
