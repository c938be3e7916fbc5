"""Compiling and its cache, in fresh processes."""

import os
import subprocess
import sys
import zipfile

import pytest
from helpers import ROOT

NOTICE = "lqrnet: compiling for first use, which takes a moment\n"
ONE_KERNEL = "import lqrnet, numpy as np; print(lqrnet.support.streams.branch(np.uint64(1), 2))"
BRANCH = "17911839290282890590\n"


def python(code, cwd, **variables):
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", code],
        cwd=cwd,
        env=os.environ | {name: str(value) for name, value in variables.items()},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr


@pytest.mark.slow
def test_compiling_is_announced_and_a_damaged_cache_is_rebuilt(tmp_path):
    def run():
        return python(ONE_KERNEL, tmp_path, NUMBA_CACHE_DIR=tmp_path)

    assert run() == (BRANCH, NOTICE)
    (index,) = tmp_path.rglob("streams.branch*.nbi")
    (code,) = tmp_path.rglob("streams._scramble*.nbc")
    index.write_bytes(b"")
    code.write_bytes(code.read_bytes()[:100])
    assert run() == (BRANCH, NOTICE)
    assert run() == (BRANCH, "")


@pytest.mark.parametrize("name", ["package.zip", "package.pyz"])
@pytest.mark.slow
def test_it_runs_from_an_archive(name, tmp_path):
    with zipfile.ZipFile(tmp_path / name, "w") as archive:
        for layer in ("core", "envs", "wrappers", "scoring", "learners", "experiments"):
            for path in (ROOT / layer).rglob("*.py"):
                inside = path.relative_to(ROOT / "core" if layer == "core" else ROOT)
                archive.write(path, f"lqrnet/{inside.as_posix()}")
    (tmp_path / "blocked").touch()
    code = f"{ONE_KERNEL}; assert {name!r} in lqrnet.support.streams.__file__"
    found = python(code, tmp_path, PYTHONPATH=tmp_path / name, XDG_CACHE_HOME=tmp_path / "blocked")
    assert found == (BRANCH, NOTICE)


@pytest.mark.slow
def test_without_the_compiler_episodes_and_trainings_are_the_same(tmp_path):
    code = """if True:
        import copy, lqrnet
        options = {"link_loss": 0.2, "link_delay": 1, "message_size": 1, "max_cycles": 9}
        env = copy.deepcopy(lqrnet.StateTracking(lqrnet.make_lqr_network(**options)))
        env.reset(seed=3)
        print([env.step(dict.fromkeys(env.agents, [0.1, 0.2])) for _ in range(9)])
        policy = lqrnet.train("relay-q", lqrnet.make_lqr_network(), 120).policy
        print(round(lqrnet.evaluate(policy, lqrnet.make_lqr_network(max_cycles=9), 2).ratio, 6))
    """
    assert python(code, tmp_path, NUMBA_DISABLE_JIT=1) == (python(code, tmp_path)[0], "")


def test_a_users_own_numba_code_compiles_after_the_import(tmp_path):
    code = """if True:
        import lqrnet, numba
        names = {"__name__": None}  # as in what jitclass and sympy.lambdify make
        exec("def double(x): return 2 * x", names)
        print(numba.njit(names["double"])(21))
    """
    assert python(code, tmp_path) == ("42\n", "")
