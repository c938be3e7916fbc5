"""`lqrnet export`, and the poles and margins of `lqrnet inspect`."""

import json
import warnings

import control
import numpy as np
import pytest
from helpers import ROOT, quick_or_slow, run, run_json

import lqrnet
from lqrnet import make_lqr_network
from lqrnet.exact.margins import closed_loop, input_margins
from lqrnet.exact.systems import System
from lqrnet.support.arrays import dense

CASES = {
    "masses": {"scenario": "masses", "n_agents": 2, "link_delay": 1},
    "platoon": {"scenario": "platoon", "n_agents": 2},
    "unstable": {"scenario": lqrnet.Network([[1.2, 0.3], [0.1, 0.9]], np.eye(2))},
    "paper": {"sensor_std": 0.1, "link_delay": 1},
}


def saved(folder, **options):
    result = lqrnet.design(make_lqr_network(**options))
    result.save(folder / "run.npz")
    return result


def opened_at(result, number):
    """Return the loop's gain at one input, with the other loops closed."""
    net = result.network
    plant = control.ss(dense(net.A), dense(net.B), dense(net.C), 0, 1)
    loops = -control.ss(*result.policy.state_space(), 1) * plant
    others = np.diag(np.arange(net.n_inputs) != number).astype(float)
    return control.feedback(loops, others)[number, number]


def radius(loop):
    return np.abs(control.feedback(loop, 1).poles()).max()


@pytest.mark.parametrize("case", quick_or_slow(list(CASES), ["masses", "unstable"]))
def test_poles_and_margins_are_those_of_python_control(case, tmp_path):
    result = saved(tmp_path, **CASES[case])
    facts = run_json("inspect", "run.npz", cwd=tmp_path)["closed_loop"]
    poles = np.array(facts["poles"]) @ [1, 1j]
    theirs = control.feedback(opened_at(result, 0), 1).poles()
    assert len(poles) == len(theirs) and (np.diff(np.abs(poles)) <= 1e-15).all()
    assert all(np.abs(theirs - pole).min() < 1e-6 for pole in poles[np.abs(poles) > 0.2])

    assert len(facts["margins"]) == result.network.n_inputs
    for number, margins in enumerate(facts["margins"]):
        loop, low, high = (
            opened_at(result, number),
            *map(margins.get, ("lowest_gain", "highest_gain")),
        )
        assert all(radius(gain * loop) < 1 for gain in np.linspace(low + 1e-3, high - 1e-3, 30))
        assert radius(high * loop) == pytest.approx(1, abs=1e-7)
        assert not low or radius(low * loop) == pytest.approx(1, abs=1e-7)

        frequencies = np.geomspace(1e-3, np.pi, 1000)
        response = control.frd(loop(np.exp(1j * frequencies)), frequencies, smooth=True)
        with warnings.catch_warnings(action="ignore"):
            _, phases, _, _, crossings, _ = control.stability_margins(response, returnall=True)
        if not len(phases):
            assert margins["phase_degrees"] is margins["delay_steps"] is None
            continue
        assert margins["phase_degrees"] == pytest.approx(np.abs(phases).min(), rel=1e-4)
        delay = (np.radians(phases % 360) / crossings).min()
        assert margins["delay_steps"] == pytest.approx(delay, rel=1e-4)
        seconds = result.network.dt and pytest.approx(delay * result.network.dt, rel=1e-4)
        assert margins["delay_seconds"] == seconds


@pytest.mark.parametrize("gain", [0.5, 1e-6])
def test_the_margins_of_an_integrator_follow_their_formulas(gain):
    one, none = np.ones((1, 1)), np.zeros((0, 0))
    static = System(none, np.zeros((0, 1)), np.zeros((1, 0)), -gain * one)
    (margins,) = input_margins(closed_loop(one, one, one, static))
    crossing = 2 * np.arcsin(gain / 2)
    lag = (np.pi - crossing) / 2
    assert margins == pytest.approx((0, 2 / gain, np.degrees(lag), lag / crossing), rel=1e-6)


def test_the_command_writes_the_controller_and_its_figure(tmp_path):
    result = saved(tmp_path, **CASES["masses"])
    facts = run_json("export", "run.npz", "--out", "c.json", "--figure", "c.png", cwd=tmp_path)
    assert (facts["dt"], facts["exact"], facts["agents"][0]["oldest"]) == (0.2, True, 2)
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")
    result.export(tmp_path / "direct.json")
    ours, direct = (json.loads((tmp_path / n).read_bytes()) for n in ("c.json", "direct.json"))
    assert ours == direct
    assert "signals received" in run("export", "run.npz", "--out", "c.mat", cwd=tmp_path).stdout
    assert "delay (s)" in run("inspect", "run.npz", cwd=tmp_path).stdout


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--out", "run.npz"], "is the result itself"),
        (["--out", "c.csv"], "must end in .mat"),
        (["--figure", "c.gif"], "--figure must end in"),
    ],
)
def test_mistakes_write_nothing(flags, cause, tmp_path):
    saved(tmp_path, **CASES["unstable"])
    done = run("export", "run.npz", *flags, cwd=tmp_path)
    assert done.returncode == 2 and cause in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["run.npz"]
    assert lqrnet.load_result(tmp_path / "run.npz").learner == "design"


def test_inspect_says_what_it_cannot_show(tmp_path):
    old = ROOT / "tests" / "data" / "result-v1-st-q.npz"
    assert (
        "No poles or margins: this result is of format 1"
        in run("inspect", old, cwd=tmp_path).stdout
    )
    idle = lqrnet.train("dqg", make_lqr_network(**CASES["unstable"]), steps=1)
    idle.save(tmp_path / "idle.npz")
    assert "not stable, so it has no margins" in run("inspect", "idle.npz", cwd=tmp_path).stdout
    done = run("export", "idle.npz", "--figure", "idle.png", cwd=tmp_path)
    assert done.returncode == 0 and "does not stabilise" in done.stderr


def test_margins_follow_the_flags_and_leave_losses_out(tmp_path):
    saved(tmp_path, **CASES["masses"])
    own, lossy, slow = (
        run_json("inspect", "run.npz", *flags, cwd=tmp_path)["closed_loop"]
        for flags in ([], ["--link-loss", "0.2"], ["--link-delay", "3"])
    )
    assert own["note"] is None and "lose nothing" in lossy["note"]
    assert own["margins"] == lossy["margins"] != slow["margins"]
