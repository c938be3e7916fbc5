"""The package's layout, and how it behaves once installed."""

import ast
import gc
import inspect
import os
import shutil
import subprocess
import sys
import types

import pytest
from helpers import ROOT

import lqrnet
from lqrnet.envs.dynamics import Plant
from lqrnet.envs.settings import ENV_OPTIONS
from lqrnet.envs.simulator import Simulator
from lqrnet.learners.specs import LEARNERS

LAYERS = ["core", "envs", "wrappers", "scoring", "learners", "experiments", "scripts"]
FIRST_STEP = (
    "import lqrnet, sys; env = lqrnet.make_lqr_network(); env.reset(seed=0);"
    "env.step(dict.fromkeys(env.agents, 0.0)); print(lqrnet.__file__, *sys.modules)"
)


def imported_by(path):
    """Yield the first name below lqrnet of each import."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (prefix + alias.name for alias in node.names):
                if name.startswith("lqrnet."):
                    yield name.split(".")[1]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    later = set(LAYERS[LAYERS.index(layer) + 1 :])
    for path in set((ROOT / layer).rglob("*.py")) - {ROOT / "core" / "__init__.py"}:
        assert not later & set(imported_by(path)), path


def test_no_learner_imports_scoring():
    around = ("__init__.py", "training.py", "result.py", "result_files.py")
    for path in set((ROOT / "learners").rglob("*.py")) - {ROOT / "learners" / n for n in around}:
        if path.parent.name != "logs":  # no learner: it reads recordings, and builds a network
            assert not {"scoring", "network"} & set(imported_by(path)), path


def test_the_model_does_not_import_its_files_nor_support_the_model():
    for path in (ROOT / "core").rglob("*.py"):
        if path.parent.name == "support":
            assert set(imported_by(path)) <= {"support"}, path
        elif path.parent.name != "files" and path != ROOT / "core" / "__init__.py":
            # `Network.save` has to call the writer.
            assert list(imported_by(path)).count("files") == (path.name == "network.py"), path


def plant_within(root):
    """Return the types of all that tells of the plant among the objects that `root` refers to."""
    seen, waiting = {}, [root]
    while waiting:
        value = waiting.pop()
        if id(value) not in seen and not isinstance(value, type | types.ModuleType):
            seen[id(value)] = value
            is_function = isinstance(value, types.FunctionType)
            waiting += (value.__closure__ or ()) if is_function else gc.get_referents(value)
    return {type(value) for value in seen.values()} & {lqrnet.Network, Simulator, Plant}


class Idle(lqrnet.Agent):
    def act(self):
        return 0.0


@pytest.mark.parametrize("make", [*LEARNERS.values(), lambda: lqrnet.Team(Idle)])
def test_no_learner_and_no_view_can_reach_the_plant(make):
    env, learner = lqrnet.make_lqr_network(), make()
    result = lqrnet.train(learner, env, 60)
    batch = lqrnet.envs.BatchEnv(env.settings, 1, learner.view)
    assert plant_within([learner, result.policy, batch.view]) == set()
    assert plant_within(batch) == {lqrnet.Network, Simulator, Plant}


def test_the_typed_options_are_those_of_make_lqr_network():
    arguments = set(inspect.signature(lqrnet.make_lqr_network).parameters)
    assert arguments == {"scenario", "render_mode", *ENV_OPTIONS}


def test_heavy_libraries_are_not_imported_for_a_first_step():
    modules = set(subprocess.check_output([sys.executable, "-c", FIRST_STEP], text=True).split())
    assert not modules & {"matplotlib", "networkx", "rich", "typer", "torch", "distributed"}


@pytest.mark.slow
def test_it_works_where_no_cache_can_be_written(tmp_path):
    """A file in each cache folder's place blocks even root, as permissions would not."""
    package = tmp_path / "lqrnet"
    for layer in LAYERS:
        target = package if layer == "core" else package / layer
        shutil.copytree(ROOT / layer, target, ignore=shutil.ignore_patterns("__pycache__"))
    for init in list(package.rglob("__init__.py")):
        init.with_name("__pycache__").touch()
    blocked = str(package / "__pycache__")
    variables = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    (tmp_path / "envs").mkdir()  # a user's own package of that name is no obstacle
    output = subprocess.check_output(
        [sys.executable, "-c", FIRST_STEP], cwd=tmp_path, env=variables, text=True
    )
    assert output.startswith(str(package))
    assert not list(tmp_path.rglob("*.nbi"))
