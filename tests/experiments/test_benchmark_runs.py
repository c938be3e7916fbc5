"""Going on with an interrupted benchmark, and doing its runs elsewhere."""

import json
import sys
import time

import pytest
from test_sweep import cluster

from lqrnet.experiments import benchmark

ENTRANT = """
import os
from pathlib import Path


def damp(env, steps, seed, gain=0.3):
    here = Path({folder!r})
    with (here / "calls").open("a") as calls:
        calls.write(str(seed))
    if seed == 2 and (here / "interrupt").exists():
        raise KeyboardInterrupt
    if seed == 1 and (here / "die").exists():
        os._exit(3)
    return lambda seen: {{agent: -(gain + 0.01 * seed) * row[:1] for agent, row in seen.items()}}
"""
SMALL = {"scenarios": ["paper"], "steps": 100, "seeds": 3, "episodes": 5}


@pytest.fixture
def entrant(tmp_path, monkeypatch):
    # Modules that other tests wrote and imported would count as edited since lqrnet was imported.
    monkeypatch.setattr("lqrnet.experiments.execution.imports._IMPORTED_AT", time.time() - 0.01)
    (tmp_path / "mine.py").write_text(ENTRANT.format(folder=str(tmp_path)))
    return f"{tmp_path / 'mine.py'}:damp"


def interrupt(entrant, folder):
    (folder / "interrupt").touch()
    with pytest.raises(KeyboardInterrupt):
        benchmark(entrant, out=folder / "out", **SMALL)
    (folder / "interrupt").unlink()
    (folder / "calls").unlink()


def gaps(rows):
    return [run["gap"] for row in rows for run in row["runs"]]


def test_it_goes_on_from_the_finished_runs_and_then_forgets_them(entrant, tmp_path):
    interrupt(entrant, tmp_path)
    resumed = benchmark(entrant, out=tmp_path / "out", **SMALL)
    assert (tmp_path / "calls").read_text() == "2"
    assert not (tmp_path / "out/benchmark-unfinished").exists()
    fresh = benchmark(entrant, out=tmp_path / "out", **SMALL)
    assert (tmp_path / "calls").read_text() == "2012"
    for ours, theirs in zip(resumed[-1]["runs"], fresh[-1]["runs"], strict=True):
        assert json.dumps(ours | {"cpu_seconds": 0}) == json.dumps(theirs | {"cpu_seconds": 0})


@pytest.mark.parametrize(
    "change",
    [
        {"options": {"gain": 0.2}},
        {"steps": 200},
        {"episodes": 6},
        {"env_options": {"link_delay": 1}},
    ],
    ids=str,
)
def test_runs_of_another_benchmark_are_not_used(entrant, tmp_path, change):
    interrupt(entrant, tmp_path)
    benchmark(entrant, out=tmp_path / "out", **SMALL | change)
    assert (tmp_path / "calls").read_text() == "012"


@pytest.mark.parametrize("spoilt", ["mine.py", "out/benchmark-unfinished/*.json"])
def test_an_edited_entrant_or_a_damaged_run_is_done_again(entrant, tmp_path, spoilt):
    interrupt(entrant, tmp_path)
    for path in tmp_path.glob(spoilt):
        path.write_text(path.read_text() + "# edited")
    benchmark(entrant, out=tmp_path / "out", **SMALL)
    assert (tmp_path / "calls").read_text() == "012"


def test_a_helper_that_was_saved_after_it_may_have_been_imported_is_not_trusted(
    entrant, tmp_path, monkeypatch
):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/far_helper.py").write_text("GAIN = 0.1")
    monkeypatch.syspath_prepend(tmp_path / "lib")
    (mine := tmp_path / "mine.py").write_text(f"import far_helper\n{mine.read_text()}")
    try:
        interrupt(entrant, tmp_path)
        benchmark(entrant, out=tmp_path / "out", **SMALL)
    finally:
        del sys.modules["far_helper"]
    assert (tmp_path / "calls").read_text() == "012"


def test_an_object_cannot_go_to_a_worker():
    with pytest.raises(ValueError, match="give it as 'file.py:Name'"):
        benchmark(lambda env, steps, seed: None, workers=2, **SMALL)


@pytest.mark.slow
def test_workers_give_the_same_rows_and_outlive_a_run_that_dies(entrant, tmp_path):
    entrants = [entrant, "local-model"]
    assert gaps(benchmark(entrants, workers=2, **SMALL)) == pytest.approx(
        gaps(benchmark(entrants, **SMALL))
    )
    (tmp_path / "die").touch()
    runs = benchmark(entrant, workers=2, out=tmp_path / "out", **SMALL)[-1]["runs"]
    assert [run["status"] for run in runs] == ["finished", "failed", "finished"]
    assert "exit status 3" in runs[1]["message"]
    for name in ("die", "calls"):
        (tmp_path / name).unlink()
    benchmark(entrant, workers=2, out=tmp_path / "out", **SMALL)
    assert (tmp_path / "calls").read_text() == "1"


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_rows(entrant, tmp_path, monkeypatch):
    with cluster(tmp_path / "dask", monkeypatch, workers=1) as (address, *_):
        rows = benchmark(entrant, scheduler=address, **SMALL)
    assert gaps(rows) == pytest.approx(gaps(benchmark(entrant, **SMALL)))
