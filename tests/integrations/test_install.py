"""Installing as users do, into a fresh venv outside the checkout."""

import json
import os
import subprocess
import sys

from helpers import ROOT


def test_compare_runs_once_installed_from_git_and_from_a_wheel(tmp_path):
    """The two share a venv, so that the libraries are installed and the kernels compiled once."""
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def call(*arguments):
        return subprocess.check_output(arguments, cwd=tmp_path, env=variables)

    def compare(out):
        report = json.loads(call(program, "compare", "--json", "--out", out))
        assert [row["cost_ratio"] < 1.05 for row in report["learners"]] == [True] * 4
        assert (tmp_path / report["figure"]).exists()

    call(sys.executable, "-m", "venv", "venv")
    pip, program = (tmp_path / "venv/bin/python", "-m", "pip"), tmp_path / "venv/bin/lqrnet"
    repository = f"git+{ROOT.as_uri()}"
    (tmp_path / "envs").mkdir()
    (tmp_path / "envs" / "__init__.py").write_text("raise RuntimeError('the wrong envs')")

    call(*pip, "install", "--no-compile", repository)
    compare("from-git")

    call(*pip, "uninstall", "--yes", "lqrnet")
    assert not program.exists()
    call(*pip, "wheel", "--no-deps", repository)
    call(*pip, "install", "--no-compile", *tmp_path.glob("lqrnet-*.whl"))
    compare("from-wheel")
