"""What `train`, `evaluate` and `watch` say of a result."""

import pytest
from helpers import run, run_json

SILENT = """
import numpy as np

class Silent:
    def start(self, task): self.shape = task.action_shape
    def act(self, observations): return np.zeros(self.shape)
    def observe(self, transition): pass
"""


def test_a_learner_without_a_policy_has_failed(tmp_path):
    (tmp_path / "mine.py").write_text(SILENT)
    done = run("train", "mine.py:Silent", "--steps", 5, cwd=tmp_path)
    assert done.returncode == 2
    assert "reported no policy" in done.stderr


@pytest.mark.parametrize("command", ["watch", "evaluate"])
@pytest.mark.parametrize("name", ["mine.py:Silent", "mine.py", "team-model"])
def test_a_learner_in_place_of_a_result(command, name, tmp_path):
    done = run(command, name, cwd=tmp_path)
    assert done.returncode == 2
    assert "takes a saved result" in done.stderr


def test_the_long_run_gap_and_what_a_gain_leaves_out(tmp_path):
    quick = ("--steps", 300, "--episodes", 2, "--out", "run.npz")
    assert "not the whole controller" not in run("train", "dqp", *quick, cwd=tmp_path).stdout
    trained = run("train", "team-model", *quick, cwd=tmp_path).stdout
    assert "not the whole controller" in trained
    facts = run_json("evaluate", "run.npz", "--episodes", 1, cwd=tmp_path)
    assert facts["interval"] == [0, None]
    shown = f"{facts['long_run_gap']:.4f}"
    assert shown in trained
    assert shown in run("evaluate", "run.npz", cwd=tmp_path).stdout
