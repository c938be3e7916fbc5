import csv
import dataclasses
import json
import os
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from unittest import mock

import psutil
import pytest
from helpers import ROOT, command, damp, lazy, run, run_json

import lqrnet
from lqrnet.experiments import sweep
from lqrnet.experiments.execution.worker import Workers
from lqrnet.experiments.sweeps import grid
from lqrnet.experiments.sweeps.grid import read_grid
from lqrnet.experiments.sweeps.jobs import RECORD_VERSION, digest, failure, load_record, save_record
from lqrnet.learners.user_code.sources import Source
from lqrnet.scoring.references import gain_error

GRID = """
scenarios = ["paper", "=$net$.toml"]
learners = ["st-q", "relay-q"]
seeds = 3
steps = 4000
episodes = 10
[env]
link_loss = [0.1, 1.0]
[options.st-q]
estimator = "lstd"
"""
RUNS = 24


def write_grid(folder):
    (folder / "grid.toml").write_text(GRID)
    (folder / "=$net$.toml").write_text("A = [[0.5, 0.2], [0.2, 0.5]]\nB = [[1, 0], [0, 1]]")


def tables(folder):
    return [(folder / "o" / name).read_text() for name in ("results.csv", "history.csv")]


def finished(folder):
    return {p.name: p.stat().st_mtime_ns for p in (folder / "o" / "runs").glob("?" * 32 + ".json")}


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextmanager
def started(arguments, cwd, **options):
    process = subprocess.Popen(arguments, cwd=cwd, stdout=subprocess.DEVNULL, **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def sweep_under_way(folder, *more):
    with started(command("sweep", "grid.toml", "--out", "o", *more), folder) as process:
        wait_until(lambda: len(finished(folder)) >= 2 or process.poll() is not None)
        assert process.poll() is None
        yield process


def workers_of(process):
    return [p for p in psutil.Process(process.pid).children() if "spawn_main" in str(p.cmdline())]


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    write_grid(folder)
    report = run_json("sweep", "grid.toml", "--out", "o", cwd=folder)
    assert (report["runs"], report["reused"]) == (RUNS, 0)
    assert all((folder / name).stat().st_size for name in report["files"])
    assert "o/link_loss.png" in report["files"]
    return tables(folder)


def test_the_table_has_every_run_as_train_gives_it(undisturbed):
    rows = list(csv.DictReader(undisturbed[0].splitlines()))
    failed = [row for row in rows if row["status"] == "failed"]
    assert (len(rows), len(failed)) == (RUNS, 6)
    assert all("cannot learn" in row["message"] for row in failed)
    assert rows[-1]["scenario"] == "'=$net$.toml"

    env = lqrnet.make_lqr_network(link_loss=0.1)
    alone = lqrnet.train("st-q", env, 4000, seed=2, estimator="lstd")
    assert float(rows[2]["gain_error"]) == pytest.approx(gain_error(alone.gain, env.network))


@pytest.mark.slow
def test_a_killed_sweep_resumes_and_a_changed_one_does_not_reuse(undisturbed, tmp_path):
    write_grid(tmp_path)
    with sweep_under_way(tmp_path) as process:
        workers = workers_of(process)
    wait_until(lambda: all(map(is_gone, workers)))
    before = finished(tmp_path)
    assert len(before) < RUNS

    assert run_json("sweep", "grid.toml", "--out", "o", cwd=tmp_path)["reused"] == len(before)
    assert before.items() <= finished(tmp_path).items()
    assert tables(tmp_path) == undisturbed

    (tmp_path / "=$net$.toml").write_text("A = [[0.6, 0.2], [0.2, 0.5]]\nB = [[1, 0], [0, 1]]")
    (tmp_path / "grid.toml").write_text(GRID.replace("[0.1, 1.0]", "0.1").replace("lstd", "rls"))
    (tmp_path / "o" / "mine.png").touch()
    report = run_json("sweep", "grid.toml", "--out", "o", cwd=tmp_path)
    assert (report["runs"], report["reused"]) == (12, 3)
    pictures = {f"o/{path.name}" for path in (tmp_path / "o").glob("*.png")}
    assert pictures == {"o/mine.png", *report["files"][2:]}


@pytest.mark.slow
def test_a_killed_worker_loses_nothing(undisturbed, tmp_path):
    write_grid(tmp_path)
    with sweep_under_way(tmp_path) as process:
        workers_of(process)[0].kill()
        assert process.wait(180) == 0
    assert tables(tmp_path) == undisturbed


@contextmanager
def cluster(folder, monkeypatch, workers, threads=1):
    """Yield the address, the scheduler's process and the workers'."""
    folder.mkdir()
    monkeypatch.setenv("DASK_TEMPORARY_DIRECTORY", os.fspath(folder))
    dask, contact = [sys.executable, "-m", "dask"], folder / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        arguments = [*dask, "scheduler", *local, "--port", "0", "--scheduler-file", contact]
        scheduler = stack.enter_context(started(arguments, folder))
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        worker = [*dask, "worker", address, *local, "--nthreads", str(threads), "--no-nanny"]
        yield (
            address,
            scheduler,
            [stack.enter_context(started(worker, folder)) for _ in range(workers)],
        )


@pytest.mark.slow
def test_dask_without_a_shared_disk_and_with_a_killed_worker(undisturbed, tmp_path, monkeypatch):
    write_grid(tmp_path)
    with (
        cluster(tmp_path / "theirs", monkeypatch, 2) as (address, _, workers),
        sweep_under_way(tmp_path, "--scheduler", address) as process,
    ):
        assert not workers_of(process)
        workers[0].kill()
        assert process.wait(180) == 0
    assert tables(tmp_path) == undisturbed


AGENT = """
import os, time
import lqrnet
from beside import SCALE

class Mine(lqrnet.Agent):
    def __init__(self, k=0.0, initial_gain=None):
        self.k = k if initial_gain is None else initial_gain[0][0]
    def start(self, task):
        if self.k == 9:
            os._exit(3)
        time.sleep(600 * (self.k == 8))
    def observe(self, state, first):
        self.x = state
    def act(self):
        return -SCALE * self.k * self.x
"""


def write_own_grid(folder, options):
    (folder / "mine.py").write_text(AGENT)
    (folder / "beside.py").write_text("SCALE = 1")
    (folder / "grid.toml").write_text(
        f'scenarios = ["paper"]\nlearners = ["mine.py:Mine"]\n'
        f"steps = 5\nepisodes = 5\n[options]\n{options}"
    )


def test_a_users_agent_from_python_and_after_an_edit(tmp_path):
    write_own_grid(tmp_path, 'initial_gain = "K.csv"')
    (tmp_path / "K.csv").write_text("0.3,0.0\n0.0,0.3")

    def ratio():
        (row,) = sweep(tmp_path / "grid.toml", tmp_path / "o", workers=1, format="svg")
        assert row["gap"] == row["cost_ratio"] / row["floor"]
        return row["cost_ratio"]

    env = lqrnet.make_lqr_network()
    assert ratio() == pytest.approx(lqrnet.evaluate(damp, env, 5).ratio)
    before = finished(tmp_path)
    ratio()
    assert finished(tmp_path) == before
    (tmp_path / "beside.py").write_text("SCALE = 0")
    assert ratio() == pytest.approx(lqrnet.evaluate(lazy, env, 5).ratio)
    assert list((tmp_path / "o").glob("curves-*.svg"))


FRAGILE = """
import os
import lqrnet

class Mine(lqrnet.Agent):
    def start(self, task):
        if os.path.exists(os.environ["FAULT"]) and task.rng.bit_generator.seed_seq.entropy[0]:
            raise ValueError("the licence has run out")
    def act(self):
        return 0.0

def function(env, steps, seed):
    if os.path.exists(os.environ["FAULT"]):
        raise ValueError("the disk is full")
    return lambda seen: dict.fromkeys(seen, 0.0)
"""


@pytest.mark.slow
def test_only_a_refusal_is_final_and_no_failure_is_hidden(tmp_path, monkeypatch):
    monkeypatch.setenv("FAULT", str(fault := tmp_path / "fault"))
    fault.touch()
    (tmp_path / "mine.py").write_text(FRAGILE)
    (tmp_path / "grid.toml").write_text(
        'scenarios = "paper"\nlearners = ["mine.py:Mine", "mine.py:function", "relay-q"]\n'
        "steps = [5, 6]\nseeds = 2\nepisodes = 5\nenv.link_loss = 1"
    )
    arguments = ("sweep", "grid.toml", "--out", "o", "--workers", 1, "--format", "svg")
    done = run(*arguments, cwd=tmp_path)
    assert done.returncode == 0
    assert all(reason in done.stderr for reason in ("licence has run out", "disk is full"))
    curves, finals = (next(tmp_path.glob(f"o/{n}*.svg")).read_text() for n in ("curves", "steps"))
    assert all(count in curves for count in ("1 of 2 failed", "2 of 2 failed"))
    assert all(count in finals for count in ("2 of 4 failed", "4 of 4 failed"))

    fault.unlink()
    report = run_json(*arguments, cwd=tmp_path)
    assert (report["reused"], report["statuses"]) == (6, {"budget": 8, "failed": 4})


def test_a_failure_that_an_older_release_kept_is_tried_again(tmp_path):
    shutil.copytree(ROOT / "tests" / "data" / "sweep-v2", tmp_path, dirs_exist_ok=True)
    (job,) = read_grid(tmp_path / "grid.toml").jobs
    assert load_record(tmp_path, job)
    save_record(tmp_path, job, failure("No module named 'solver'"))
    assert load_record(tmp_path, job) is None


@pytest.mark.slow
@pytest.mark.parametrize("earlier", [0, 1])
def test_a_cluster_that_lacks_lqrnet_is_named_as_the_cause(earlier, tmp_path, monkeypatch):
    if earlier:
        write_own_grid(tmp_path, "k = 0.1")
        sweep(tmp_path / "grid.toml", tmp_path / "o", workers=1)
    write_own_grid(tmp_path, "k = [0.1, 0.3]")
    (tmp_path / "lacking").mkdir()
    (tmp_path / "lacking" / "lqrnet.py").write_text("raise ModuleNotFoundError('no lqrnet here')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "lacking"))
    with cluster(tmp_path / "theirs", monkeypatch, 1) as (address, _, _):
        done = run("sweep", "grid.toml", "--out", "o", "--scheduler", address, cwd=tmp_path)
    assert done.returncode == 1
    assert "no lqrnet here. Its scheduler and all its workers need lqrnet" in done.stderr
    assert len(finished(tmp_path)) == earlier


def test_a_large_grid_is_checked_value_by_value(tmp_path, monkeypatch):
    def read(**axes):
        lines = [f"env.{key} = {values}" for key, values in axes.items()]
        (tmp_path / "g.toml").write_text(
            "\n".join(['scenarios="paper"', 'learners="relay-q"', *lines])
        )
        return read_grid(tmp_path / "g.toml")

    monkeypatch.setattr(grid, "_MOST_PLANS", 10)
    monkeypatch.setattr(grid, "resolve_settings", spy := mock.Mock(wraps=grid.resolve_settings))
    shares, means = [k / 99 for k in range(100)], list(range(100))
    jobs, refusals = read(link_loss=shares, noise_std=shares)
    assert (len({job.key for job in jobs}), spy.call_count) == (10_000, 200)
    assert "cannot learn" in refusals[-1]
    with pytest.raises(ValueError, match="line 4: link_loss must be at most 1"):
        read(noise_std=shares, link_loss=[*shares[:50], 2, *shares[50:]])
    with pytest.raises(ValueError, match="init_mean must be finite and within state_limit"):
        read(init_mean=means, state_limit=list(range(150, 50, -1)))


def test_code_travels_without_its_files(tmp_path):
    write_own_grid(tmp_path, "k = 0.3")
    source = Source.read("mine.py:Mine", tmp_path)
    for name in source.files:
        (tmp_path / name).unlink()
    assert source.load()(k=2).k == 2


@pytest.mark.slow
def test_dask_with_a_crashing_run_and_then_a_lost_cluster(tmp_path, monkeypatch):
    write_own_grid(tmp_path, "k = [0.1, 9, 0.3]")
    with cluster(tmp_path / "theirs", monkeypatch, 1, threads=3) as (address, scheduler, workers):
        arguments = ("sweep", "grid.toml", "--out", "o", "--scheduler", address)
        assert run_json(*arguments, cwd=tmp_path)["statuses"] == {"budget": 2, "failed": 1}

        write_own_grid(tmp_path, "k = [0.2, 8]")
        log = tmp_path / "log"
        with log.open("w") as file, started(command(*arguments), tmp_path, stderr=file) as process:
            wait_until(lambda: len(finished(tmp_path)) == 3)
            workers[0].kill()
            wait_until(lambda: "has no workers" in log.read_text())
            scheduler.kill()
            assert process.wait(180) == 2
        assert "was lost" in log.read_text()
        assert "Traceback" not in log.read_text()


@pytest.mark.skipif(sys.platform == "win32", reason="needs ulimit")
@pytest.mark.slow
def test_few_open_files_are_enough(tmp_path):
    (tmp_path / "grid.toml").write_text(
        'scenarios = "paper"\nlearners = "dqp"\nsteps = 5\nseeds = 8\nepisodes = 1'
    )
    line = shlex.join(command("sweep", "grid.toml", "--workers", 8, "--json"))
    output = subprocess.check_output(["sh", "-c", f"ulimit -n 28; {line}"], cwd=tmp_path)
    assert json.loads(output)["statuses"] == {"budget": 8}


def test_a_sweep_reads_outputs_and_varies_their_noise(tmp_path):
    (tmp_path / "p.toml").write_text("A = [[0.9, 0.2], [0, 0.9]]\nB = [0, 1]\nC = [1, 0]")
    (tmp_path / "grid.toml").write_text(
        'scenarios = "p.toml"\nlearners = "dqg"\nsteps = 1\nepisodes = 5\n'
        "plant.outputs = true\nenv.sensor_std = [0, 1.0]\noptions.initial_gain = [[0.2]]"
    )
    exact, noisy = sweep(tmp_path / "grid.toml", tmp_path / "o", workers=1)
    assert (exact["sensor_std"], noisy["sensor_std"], noisy["gain_error"]) == (0, 1, None)
    assert exact["cost_ratio"] < noisy["cost_ratio"]
    assert (tmp_path / "o" / "sensor_std.png").exists()


def test_other_sensors_make_another_scenario():
    parts = [{}, {"C": 2}, {"C": 3}, {"G": 2}]
    networks = [lqrnet.Network(0.5, 1, **given) for given in parts]
    scenarios = [lqrnet.Scenario(net, sensor_std=std) for net in networks for std in (0, 0.1)]
    assert len(set(map(digest, scenarios))) == len(scenarios)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_sweep_is_still_resumed(version, tmp_path):
    shutil.copytree(ROOT / "tests" / "data" / f"sweep-v{version}", tmp_path, dirs_exist_ok=True)
    done = run("sweep", "grid.toml", "--out", ".", "--json", cwd=tmp_path)
    report = json.loads(done.stdout)
    assert (report["reused"], report["statuses"]) == (1, {"budget": 1})
    if version < RECORD_VERSION:
        assert "from another release" in done.stderr


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "seads", "line 4: unknown key 'seads'"),
        ("seeds = 3", "seeds = []", "line 4: seeds is an empty list"),
        ("seeds = 3", "seeds = [1, 1]", "line 4: seeds lists a value twice"),
        ("seeds = 3", "seeds = 900000", "the limit is 1,000,000"),
        ("4000", "[4000, 0]", "line 5: steps must be at least 1"),
        ('"paper"', '"papr"', "line 2: unknown scenario"),
        ('"paper"', "3", "line 2: 3 is not a name"),
        ('"relay-q"', '"relay"', "line 3: unknown learner"),
        ("1.0]", "1.5]", "line 8: link_loss must be at most 1"),
        ("link_loss", "loss", "line 8: unknown key 'loss'"),
        ('"lstd"', '["lstd", "adam"]', "line 10: unknown estimator"),
        ('estimator = "lstd"', 'safeguard = "x"', "line 10: safeguard must be True or False"),
        ('"lstd"', "-1", "line 10: estimator must be a name"),
        ("estimator", "hops", "line 10: unknown key 'hops'"),
        ("options.st-q", "options.dqg", "line 9: unknown key 'dqg'"),
        (
            'estimator = "lstd"',
            "initial_gain = [[1, 0], [0, 1]]",
            "line 10: on paper, initial_gain",
        ),
        ("seeds = 3", "version = 2", "Upgrade lqrnet"),
    ],
)
def test_the_whole_grid_is_checked_first(old, new, message, tmp_path):
    write_grid(tmp_path)
    (tmp_path / "grid.toml").write_text(GRID.replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_grid(tmp_path / "grid.toml")


def test_options_go_to_whatever_takes_them(tmp_path):
    (tmp_path / "grid.toml").write_text(
        'Scenarios = ["paper", "ring"]\nlearners = ["dqg", "relay-q"]\n'
        "env.n_agents = [4, 5]\nenv.comm_schedule = [[[0, 1]], [[1, 2], [2, 3]]]\n"
        "options.hops = [1, 2]\n",
        encoding="utf-16",
    )
    jobs = read_grid(tmp_path / "grid.toml").jobs
    assert [(job.scenario.network.n_agents, job.options.get("hops")) for job in jobs] == [
        (size, hops) for size in (4, 4, 5) for hops in (None, 1, 2)
    ]


ODD = """
import sys
import numpy as np
import lqrnet

def central(env, steps, seed):
    return lambda seen: dict.fromkeys(seen, -0.1 * sum(row[0] for row in seen.values()))

def quitter(env, steps, seed):
    sys.exit(3)

class Pooling(lqrnet.Agent):
    rewards = []
    def act(self): return 0.01 * np.tanh(sum(self.rewards))
    def learn(self, reward, ended): self.rewards.append(0.01 * reward)

class Silent:
    def start(self, task): self.shape = task.action_shape
    def act(self, observations): return np.zeros(self.shape)
    def observe(self, transition): pass
"""


def test_the_table_has_marks_and_counts_a_run_without_a_policy_as_failed(tmp_path):
    (tmp_path / "odd.py").write_text(ODD)
    names = [f"odd.py:{name}" for name in ("central", "Pooling", "quitter", "Silent")]
    (tmp_path / "g.toml").write_text(f'scenarios="paper"\nlearners={names}\nsteps=50\nepisodes=2')
    sweep(tmp_path / "g.toml", tmp_path / "o", workers=1)
    central, pooling, quitter, silent = csv.DictReader(tables(tmp_path)[0].splitlines())
    assert json.loads(central["marks"]) == ["acted centrally"]
    assert json.loads(pooling["marks"]) == ["agents shared state"]
    assert (quitter["status"], quitter["message"]) == ("failed", "it called sys.exit(3)")
    assert (silent["status"], silent["message"][:17]) == ("failed", "it gave no policy")


INDIRECT = """
import importlib, pathlib, sys
sys.path.append(str(pathlib.Path(__file__).parent / "lib"))

def mine(env, steps, seed):
    import on_path
    from elsewhere import inner
    k = on_path.K + importlib.import_module("plugins.by_name").K + inner.K
    return lambda seen: {agent: -k * row[:1] for agent, row in seen.items()}
"""


def test_an_edit_counts_however_the_module_was_imported(tmp_path, monkeypatch):
    parts = ["own/lib/on_path.py", "own/plugins/by_name.py", "far/elsewhere/inner.py"]
    for part in (tmp_path / name for name in parts):
        part.parent.mkdir(parents=True)
        part.write_text("K = 0")
    monkeypatch.syspath_prepend(tmp_path / "far")
    (tmp_path / "own/mine.py").write_text(INDIRECT)
    (tmp_path / "own/other.py").write_text("def f(*_): return lambda seen: dict.fromkeys(seen, 0)")
    (file := tmp_path / "own/g.toml").write_text(
        'scenarios="paper"\nlearners=["other.py:f", "mine.py:mine"]\nepisodes=5'
    )
    other, job = read_grid(file).jobs
    with closing(Workers()) as workers:  # as on a cluster, where they outlive a sweep
        workers.run(other)
        save_record(tmp_path, job, workers.run(job))
        (tmp_path / "own/other.py").write_text("")
        for part in (tmp_path / name for name in parts):
            assert load_record(tmp_path, job)
            part.write_text("K = 0.1")
            assert load_record(tmp_path, job) is None
            part.write_text("K = 0")
        copy = shutil.copytree(tmp_path / "own", tmp_path / "copy")
        (copy / "lib/on_path.py").write_text("K = 0.1")
        moved = dataclasses.replace(job, source=Source.read("mine.py:mine", copy))
        assert (moved.key, load_record(tmp_path, moved)) == (job.key, None)
        part.write_text("K = 0.3")
        ratio = workers.run(job)["cost_ratio"]
    assert ratio == pytest.approx(lqrnet.evaluate(damp, lqrnet.make_lqr_network(), 5).ratio)


def test_an_edit_during_the_run_counts_too(tmp_path):
    (tmp_path / "part.py").write_text("K = 0")
    (tmp_path / "mine.py").write_text(
        "import importlib, pathlib\n"
        "def mine(*_):\n"
        "    pathlib.Path(importlib.import_module('part').__file__).write_text('K = 0.3')\n"
        "    return lambda seen: dict.fromkeys(seen, 0)"
    )
    (tmp_path / "g.toml").write_text('scenarios="paper"\nlearners="mine.py:mine"\nepisodes=2')
    (job,) = read_grid(tmp_path / "g.toml").jobs
    with closing(Workers()) as workers:
        save_record(tmp_path, job, workers.run(job))
    assert load_record(tmp_path, job) is None
