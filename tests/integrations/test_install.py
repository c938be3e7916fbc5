"""Installing as users do, into a fresh venv outside the checkout."""

import json
import subprocess
import sys

import pytest
from helpers import ROOT


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_compare_runs_once_installed(source, tmp_path):
    def call(*arguments):
        return subprocess.run(arguments, cwd=tmp_path, check=True, stdout=subprocess.PIPE).stdout

    call(sys.executable, "-m", "venv", "venv")
    pip, target = (tmp_path / "venv/bin/python", "-m", "pip"), f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(*pip, "wheel", "--no-deps", target)
        (target,) = tmp_path.glob("lqrnet-*.whl")
    call(*pip, "install", target)
    (tmp_path / "envs").mkdir()
    (tmp_path / "envs" / "__init__.py").write_text("raise RuntimeError('the wrong envs')")

    report = json.loads(call(tmp_path / "venv/bin/lqrnet", "compare", "--json"))
    assert [row["cost_ratio"] < 1.05 for row in report["learners"]] == [True] * 4
    assert (tmp_path / report["figure"]).exists()
