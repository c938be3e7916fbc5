"""The pages show what the stored results give, and docs/results/update.py formats it rightly."""

import importlib.util
import re
import tomllib
from collections import Counter

import pytest
from helpers import ROOT
from scipy.stats import trim_mean

spec = importlib.util.spec_from_file_location("update", ROOT / "docs/results/update.py")
update = importlib.util.module_from_spec(spec)
spec.loader.exec_module(update)

TOO_LARGE = "dqp is limited to 64 states and inputs together, and this network has 200"


def run(gap, **fields):
    """Return a run as it is read from a stored file."""
    ordinary = {"scenario": "ring", "learner": "dqp", "status": "budget", "stable": "True"}
    return {
        **ordinary,
        "gap": str(gap),
        "episodes_diverged": "0",
        "marks": "",
        "error": "",
    } | fields


def failed(error):
    return run("", status="failed", stable="", episodes_diverged="", error=error)


@pytest.mark.parametrize("path", update.PAGES, ids=lambda path: path.name)
def test_a_page_holds_what_the_stored_results_give(path):
    page = path.read_text(encoding="utf-8")
    assert page == update.filled(page, update.tables()), "run `make tables`"


def test_each_table_stands_once():
    pages = "".join(path.read_text(encoding="utf-8") for path in update.PAGES)
    assert sorted(name for _, name, _ in update.TABLE.findall(pages)) == sorted(update.tables())


@pytest.mark.parametrize("name", [*update.SWEEP_FIGURES, "sensors"])
def test_the_stored_runs_are_those_of_the_sweep_file(name):
    grid = tomllib.loads((ROOT / f"docs/sweeps/{name}.toml").read_text(encoding="utf-8"))
    axes = {
        name: values for name, values in grid.get("env", {}).items() if isinstance(values, list)
    }
    ((axis, values),) = (axes or {"link_loss": [""]}).items()
    stored = Counter(
        (row["scenario"], row["learner"], row[axis] and float(row[axis]))
        for row in update.load(name)
    )
    assert stored == {
        (scenario, learner, value): grid["seeds"]
        for scenario in grid["scenarios"]
        for learner in grid["learners"]
        for value in values
    }


@pytest.mark.parametrize(
    ("runs", "text"),
    [
        ([run(1.0), run(5.0), run(1.234)], "1.23"),
        ([run(1.0234)], "1.023"),
        ([run(9.999)], "10"),
        ([run(48_765)], "49,000"),
        ([run(1.1), run(1.2), run(900, stable="False")], "1.20 (1/3 unstable)"),
        ([run(1.1), run(900, episodes_diverged="0.01"), run(1.2)], "1.20 (1/3 unstable)"),
        ([run(1.1), run(1.3), failed("it broke")], "1.20 (1/3 failed)"),
        ([run(2, status="diverged"), run(2)], "2.00 (1/2 diverged)"),
        ([run(1.7, stable="False")] * 3, "1.70 (3/3 unstable)"),
        ([run(1.1), *[run(900, episodes_diverged="1")] * 2], "2/3 unstable"),
        ([run(900, learner="zero", stable="", episodes_diverged="1")], "blows up"),
        ([failed("it broke")] * 2, "2/2 failed"),
        ([failed(TOO_LARGE)] * 3, "too large"),
        ([run(1.5), run(1.5, marks="too much traffic")], "1.50 (too much traffic)"),
        ([run(1.5, marks="steps not counted; locality not known")], "1.50"),
        ([], ""),
    ],
)
def test_a_cell_hides_no_bad_run(runs, text):
    assert update.cell(runs) == text


def test_made_up_results_go_from_the_benchmark_to_a_table(tmp_path, monkeypatch):
    monkeypatch.setattr(update, "STORE", tmp_path)
    scored = {"episodes_diverged": 0.0, "marks": []}
    both = ["too many hops", "too much traffic"]
    runs = [
        {**scored, "status": "budget", "stable": True, "gap": 1.5, "marks": ["too many hops"]},
        {**scored, "status": "budget", "stable": False, "gap": 2.5, "marks": both},
        {"status": "failed", "stable": None, "message": "it broke, badly", "marks": []},
    ]
    rows = [
        {"scenario": "ring", "learner": "dqp", "runs": runs},
        {"scenario": "ring", "learner": "zero", "runs": [], "gap": 7.0, **scored},
        {"scenario": "dense", "learner": "zero", "runs": [], "gap": 12.3, **scored},
    ]
    update.store("made-up", update.runs_of(rows))
    assert [path.name for path in tmp_path.iterdir()] == ["made-up.csv"]
    assert update.gap_table(update.load("made-up")).splitlines() == [
        "|  | `ring` | `dense` |",
        "| --- | --- | --- |",
        "| doing nothing | 7.00 | 12 |",
        "| `dqp` (too many hops) | 2.00 (1/3 failed, 1/3 unstable, too much traffic) |  |",
    ]


def test_a_made_up_ranking_goes_from_the_benchmark_to_the_tables(tmp_path, monkeypatch):
    def row(task, learner, *gaps, **fields):
        plain = {"status": "budget", "episodes_diverged": 0.0, "marks": [], "policy_bits": 32.0}
        runs = [plain | {"seed": seed, "gap": gap} | fields for seed, gap in enumerate(gaps)]
        own = {"runs": []} if learner in update.REFERENCES else {"runs": runs}
        return {"scenario": task, "learner": learner, **runs[0], **own}

    refused = {"status": "failed", "message": TOO_LARGE, "policy_bits": None}
    rows = [
        *(row("a", "zero", 7.0), row("b", "zero", 900.0, episodes_diverged=1.0)),
        row("c", "zero", 5.0),
        row("a", "team-model", 1.02, 1.01),
        row("b", "team-model", None, None, **refused),
        row("c", "team-model", 1.0, 1.0, marks=["too much traffic"], policy_bits=1056.0),
        row("a", "dqg", 1.0, 1.0, marks=["used a coordinator"]),
    ]
    monkeypatch.setattr(update, "STORE", tmp_path)
    update.store_suite("links", rows)
    runs, ranking = update.load("links"), update.load("links-ranking")
    assert update.entered_table(runs, ranking).splitlines()[2:] == [
        "| doing nothing | 7.00 | 900 (blows up) | 5.00 |",
        "| `team-model` | 1.010; 1.020 | 900 (too large) | 5.00 (sends 1,056 bits) |",
    ]
    assert update.ranking_table(ranking).splitlines()[2:] == [
        "| 1 | `team-model` | 228 |  | 1 | `b` (900) | 1,056 |",
        "|  | `dqg` | not ranked: used a coordinator |  |  |  |  |",
    ]


def test_a_reader_can_derive_each_stored_iqm_from_the_table():
    def rows_of(table):
        return [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]

    def gaps_in(cell):
        gaps = [float(gap) for gap in re.sub(r",| \(.*", "", cell).split("; ")]
        return gaps * (3 // len(gaps))

    tables = update.tables()
    ranked = [row for row in rows_of(tables["ranking"]) if row[0].isdigit()]
    assert len(ranked) >= 3
    for (_, name, iqm, *_), (label, *cells) in zip(
        ranked, rows_of(tables["entered"])[1:], strict=True
    ):
        derived = trim_mean([gaps_in(cell) for cell in cells], 0.25, axis=None)
        assert label == name
        assert derived == pytest.approx(gaps_in(iqm)[0], rel=0.01)


@pytest.mark.parametrize("name", ["links", "default", "scenarios", "loss", "delay"])
def test_the_papers_learners_are_also_stored_with_their_safeguard(name):
    assert set(update.PAPERS) <= {run["learner"] for run in update.load(name)}


def test_only_the_marked_lines_change():
    page = "a\n<!-- table: x -->\n{}<!-- end of table -->\nb\n"
    for old in ("", "| old |\n"):
        assert update.filled(page.format(old), {"x": "| \\1 |\n"}) == page.format("\n| \\1 |\n\n")


@pytest.mark.parametrize(
    ("page", "message"),
    [
        ("<!-- table: y -->\n<!-- end of table -->\n", "no table 'y'"),
        ("<!-- table: x -->\nprose\n<!-- table: x -->\n<!-- end of table -->\n", "lacks its line"),
    ],
)
def test_a_faulty_marker_is_refused(page, message):
    with pytest.raises(ValueError, match=message):
        update.filled(page, {"x": ""})
