"""Loading a user's file leaves the rest of the process as it was."""

import importlib
import pickle
import subprocess
import sys

import pytest

from lqrnet.experiments import sweep
from lqrnet.learners.user_code.sources import Source

AGENT = """
import lqrnet

class Mine(lqrnet.Agent):
    def act(self):
        from beside import VALUE
        return VALUE
"""


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def load(label, folder):
    return Source.read(label, folder).load()


@pytest.mark.parametrize(
    ("label", "main", "helper", "statement"),
    [
        ("json.py", "json.py", "beside.py", "from beside import VALUE"),
        ("my.agent.py", "my.agent.py", "beside.py", "import beside; VALUE = beside.VALUE"),
        ("mine", "mine.py", "tools/gains.py", "from tools.gains import VALUE"),
        ("mine.py", "mine.py", "tools/k.py", "import tools.k; VALUE = tools.k.VALUE"),
        ("mine.py", "mine.py", "tools/k.py", "from tools import k; VALUE = k.VALUE"),
        ("pack.agent", "pack/agent.py", "pack/gains.py", "from .gains import VALUE"),
        ("pack", "pack/__init__.py", "pack/gains.py", "from pack.gains import VALUE"),
    ],
)
def test_edits_count_and_the_folder_does_not_stay_on_the_path(
    label, main, helper, statement, tmp_path
):
    path = sys.path.copy()
    for value in (1, 2):
        write(tmp_path, {main: statement, helper: f"VALUE = {value}"})
        assert load(f"{label}:VALUE", tmp_path) == value
    assert sys.path == path
    assert importlib.import_module("json").loads("1") == 1


def test_a_file_beside_is_seen_by_the_users_code_only(tmp_path, monkeypatch):
    write(tmp_path / "installed", {"steering.py": "VALUE = 'installed'"})
    monkeypatch.syspath_prepend(tmp_path / "installed")
    write(tmp_path, {"steering.py": "VALUE = 'mine'", "mine.py": "from steering import VALUE"})
    assert load("mine.py:VALUE", tmp_path) == "mine"
    assert importlib.import_module("steering").VALUE == "installed"
    del sys.modules["steering"]


def test_two_folders_keep_their_own_helpers_even_when_imported_late(tmp_path):
    for value in (1, 2):
        write(tmp_path / str(value), {"mine.py": AGENT, "beside.py": f"VALUE = {value}"})
    first, second = (load("mine.py:Mine", tmp_path / name)() for name in "12")
    assert [second.act(), first.act(), second.act()] == [2, 1, 2]


def test_a_failed_load_can_be_tried_again(tmp_path):
    write(tmp_path, {"mine.py": "VALUE = 1; raise OSError('no disk')"})
    for _ in range(2):
        with pytest.raises(ValueError, match="cannot load mine.py:VALUE: OSError: no disk"):
            load("mine.py:VALUE", tmp_path)


def test_files_named_like_other_modules_do_not_reach_a_sweeps_workers(tmp_path):
    grid = 'scenarios = "paper"\nlearners = "mine.py:Mine"\nsteps = 5\nepisodes = 1'
    traps = dict.fromkeys(["json.py", "numpy.py", "queue.py"], "raise SystemExit(9)")
    write(tmp_path, {"mine.py": AGENT, "beside.py": "VALUE = 0.0", "grid.toml": grid, **traps})
    (row,) = sweep(tmp_path / "grid.toml", tmp_path / "out", workers=1)
    assert (row["status"], row["samples"]) == ("budget", 5)


def test_modules_keep_their_names_for_pickles_and_other_processes(tmp_path):
    code = """if True:
        import importlib, pickle
        stored = pickle.loads(b"cbeside\\nBox\\n(tR.")
        import beside
        assert isinstance(stored, beside.Box) and importlib.import_module("beside") is beside
        class Mine:
            late = importlib.import_module("late")
    """
    files = {"beside.py": "class Box: pass", "late.py": "class Box: pass", "unused.py": ""}
    write(tmp_path, {"mine.py": code, **files})
    mine = load("mine.py:Mine", tmp_path)
    reader = "import pickle, sys; print(*pickle.load(sys.stdin.buffer))"
    content = pickle.dumps([mine, mine.late.Box])
    found = subprocess.check_output([sys.executable, "-c", reader], input=content, cwd=tmp_path)
    assert found.split() == [b"<class", b"'mine.Mine'>", b"<class", b"'late.Box'>"]
    assert importlib.util.find_spec("unused") is None


def test_a_package_that_is_imported_already_is_not_loaded_twice(tmp_path, monkeypatch):
    write(tmp_path, {"settled/__init__.py": "", "settled/agent.py": AGENT})
    monkeypatch.syspath_prepend(tmp_path)
    imported = importlib.import_module("settled.agent").Mine
    assert load("settled.agent:Mine", tmp_path) is imported


def test_a_checkout_beside_the_users_file_is_no_part_of_it(tmp_path):
    write(tmp_path, {"mine.py": "import lqrnet.learners", "lqrnet/learners/__init__.py": ""})
    assert list(Source.read("mine.py:lqrnet", tmp_path).files) == ["mine.py"]
