"""Rewrite the tables of the docs and the README from the stored results and reports.

A table stands between the lines `<!-- table: NAME -->` and `<!-- end of table -->`.
Several processes may rerun different parts at once.
"""

import argparse
import csv
import io
import json
import re
import shutil
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any

from lqrnet.experiments import benchmark, compare, leaderboard, sweep
from lqrnet.experiments.board.files import boards, task_cell
from lqrnet.experiments.board.reading import read_report
from lqrnet.experiments.board.standings import STORED
from lqrnet.experiments.suites.ranking import rank, unranked
from lqrnet.experiments.suites.tasks import LONG_STEPS, STEPS

STORE = Path(__file__).resolve().parent
DOCS, ROOT = STORE.parent, STORE.parents[1]
PAGES = (DOCS / "results.md", DOCS / "leaderboard.md", ROOT / "README.md")
#: All that a part's last run wrote, of which only a little is stored.
OUTPUT = ROOT / "out/results"

PARTS = ("links", "default", "scenarios", "sensors", "loss", "delay", "compare", "ppo", "field")
NEEDS = {"ppo": ("stable_baselines3", "sb3"), "field": ("optax", "jax")}
PAPERS = ("st-q", "st-q-safeguarded", "dqg", "dqg-safeguarded", "dqp", "dqp-safeguarded")
DEMO = (*PAPERS, "relay-q", "team-model", "local-model")
#: For each sweep, the plot that it draws and the name that the docs give that plot.
SWEEP_FIGURES = {
    "scenarios": ("curves-1-paper.png", "samples.png"),
    "loss": ("link_loss.png", "link_loss.png"),
    "delay": ("link_delay.png", "link_delay.png"),
}
RUN_COLUMNS = (
    *("scenario", "link_loss", "link_delay", "learner", "seed", "status", "stable", "samples"),
    *("cost_ratio", "floor", "gap", "episodes_diverged", "gain_error", "marks", "error"),
    "policy_bits",
)
RANKING_COLUMNS = (
    *("learner", "iqm_gap", "low", "high", "rank", "tasks_solved", "worst_task", "worst_gap"),
    *("policy_bits", "not_ranked"),
)

REFERENCES = ("zero", "static", "design")
#: The rows of a table, in order.
LEARNERS = (
    *REFERENCES,
    *("team-model", "local-model", "certainty-equivalence", "relay-q"),
    *("neighborhood-q", "zeroth-order", *PAPERS, "ppo", "ppo_relay"),
)
HEADLINE = (
    *(("static", STEPS), ("team-model", STEPS), ("local-model", STEPS)),
    *(("mappo", LONG_STEPS), ("dial", LONG_STEPS)),
)
#: The leaderboard's stored reports, each with its budget and its entrants.
REPORTS = {
    "ours": (
        STEPS,
        "team-model local-model certainty-equivalence relay-q neighborhood-q st-q dqg dqp",
    ),
    "jax": (STEPS, "ippo mappo dial gnn"),
    "ppo-long": (LONG_STEPS, "ippo mappo"),
    "dial-long": (LONG_STEPS, "dial"),
    "gnn-long": (LONG_STEPS, "gnn"),
}
STANDING = ("IQM", "95% interval", "tasks solved", "worst task", "most bits")
LABELS = {
    "zero": "doing nothing",
    "floor": "the floor",
    "static": "best static gain",
    "design": "`design`, from the known plant",
    "ppo": "SB3 PPO",
    "ppo_relay": "SB3 PPO with `Relay(hops=1)`",
}
#: The columns of the table of floors, and who is scored against that floor in every part.
FLOORS = {"one hop a step": ("zero", "dqp"), "two hops a step": ("st-q",), "coordinator": ("dqg",)}
#: These marks say what could not be checked, and break no rule.
HARMLESS_MARKS = {"", "steps not counted", "locality not known"}
TABLE = re.compile(r"^(<!-- table: (\S+) -->\n).*?^(<!-- end of table -->)$", re.M | re.S)

Row = Mapping[str, Any]


def write(path: Path, content: bytes) -> None:
    """Replace the file in one step, so that an interruption leaves the old one whole."""
    draft = path.with_name(f".{path.name}.tmp")
    draft.write_bytes(content)
    draft.replace(path)


@contextmanager
def taking_turns() -> Iterator[None]:
    """Keep other processes of this script away from the stored results and the pages."""
    import fcntl

    with Path(__file__).open() as script:
        fcntl.flock(script, fcntl.LOCK_EX)
        yield


# Running the experiments


def rerun(part: str, workers: int | None) -> None:
    """Run one part's experiment, store its results and replace its figure."""
    out = OUTPUT / part
    if part != "field":  # a sweep would reuse runs that it found, and a benchmark only goes on
        shutil.rmtree(out, ignore_errors=True)
    if part == "compare":
        compare(DEMO, out=out)
        write(DOCS / "figures/compare.png", (out / "compare.png").read_bytes())
    elif (grid := DOCS / f"sweeps/{part}.toml").exists():
        store(part, sweep(grid, out, workers=workers))
        if part in SWEEP_FIGURES:
            drawn, name = SWEEP_FIGURES[part]
            write(DOCS / "figures" / name, (out / drawn).read_bytes())
    elif part == "field":
        for name, (steps, entrants) in REPORTS.items():
            benchmark(entrants.split(), "field", steps=steps, out=out / name, workers=workers)
            store_report(name, out / name / "benchmark.json")
    elif part == "ppo":
        file = ROOT / "examples/sb3_entrants.py"
        entrants = {name: f"{file}:{name}" for name in ("ppo", "ppo_relay")}
        rows = benchmark(entrants, "links", scenarios=["dispatch", "partners"], out=out)
        store(part, runs_of(row for row in rows if row["runs"]))
    else:
        store_suite(part, benchmark(suite=part, out=out))


def store_suite(suite: str, rows: list[Any]) -> None:
    runs = runs_of(row for row in rows if row["learner"] not in ("optimum", "floor"))
    runs += [
        {"scenario": row["scenario"], "learner": "design", "floor": row["floor"]}
        | {"cost_ratio": ratio, "gap": ratio / row["floor"], "marks": []}
        for row in rows
        if row["learner"] == "zero" and (ratio := row.get("design_ratio"))
    ]
    if suite != "links":
        store(suite, runs)
        return
    ranking = {row["learner"]: row for row in rank(rows)}
    for run in (run for run in runs if run["learner"] in ranking):
        entry, seed = ranking[run["learner"]]["entered"][run["scenario"]], run["seed"]
        run |= {"entered": entry["gaps"][seed], "penalty": entry["penalties"][seed]}
    for row in ranking.values():
        row["low"], row["high"] = row["interval"] or (None, None)
    left_out = [{"learner": name, "not_ranked": why} for name, why in unranked(rows).items()]
    with taking_turns():
        store(suite, runs, (*RUN_COLUMNS, "entered", "penalty"))
        store("links-ranking", [*ranking.values(), *left_out], RANKING_COLUMNS)


def store_report(name: str, path: Path) -> None:
    """Keep what the leaderboard reads, with a line for each row and six digits for each number."""
    report = json.loads(
        json.dumps(read_report(path)), parse_float=lambda x: float(f"{float(x):.6g}")
    )
    text = json.dumps(report, separators=(",", ":")).replace('{"scenario"', '\n{"scenario"')
    write(STORED / f"{name}.json", f"{text}\n".encode())


def runs_of(rows: Iterable[Row]) -> list[dict[str, Any]]:
    """Return a benchmark's runs. A reference, such as doing nothing, has none and counts as one."""
    return [
        {"scenario": row["scenario"], "learner": row["learner"], **run}
        for row in rows
        for run in row["runs"] or [row]
    ]


def store(name: str, rows: Iterable[Row], columns: Sequence[str] = RUN_COLUMNS) -> None:
    def field(row: Row, column: str) -> Any:
        if column == "error":
            return row["message"] if row.get("status") == "failed" else None
        value = row.get(column)
        if isinstance(value, float):
            return f"{value:.6g}"
        return "; ".join(value) if isinstance(value, list) else value

    text = io.StringIO()
    lines = [columns, *([field(row, column) for column in columns] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(lines)
    write(STORE / f"{name}.csv", text.getvalue().encode())


# Making the tables


def load(name: str) -> list[Row]:
    with (STORE / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def number(gap: float, digits: int = 2) -> str:
    """Give three decimals near 1, two below 10, and so many significant `digits` from there on."""
    if round(gap, 3) < 1.1:
        return f"{gap:.3f}"
    if round(gap, 2) < 10:
        return f"{gap:.2f}"
    return f"{float(f'{gap:.{digits}g}'):,.1f}".removesuffix(".0")


def precise(stored: str) -> str:
    """Give enough digits for a reader to check an IQM."""
    return number(float(stored), 3)


def blew_up(run: Row) -> bool:
    return float(run["episodes_diverged"] or 0) > 0


def too_large(run: Row) -> bool:
    return "is limited to" in run["error"]


def trouble(run: Row) -> str | None:
    """Say in a word what went wrong with a run, if anything did."""
    if not run["gap"]:
        return "failed"
    if run["stable"] == "False" or blew_up(run):
        return "unstable"
    return "diverged" if run["status"] == "diverged" else None


def marks(run: Row) -> set[str]:
    return set(run["marks"].split("; ")) - HARMLESS_MARKS


def with_notes(text: str, notes: Sequence[str]) -> str:
    return f"{text} ({', '.join(notes)})" if notes else text


def cell(runs: Sequence[Row], told: Set[str] = frozenset()) -> str:
    """Return the runs' median gap, a count of those that went wrong, and any marks not `told`."""
    if not runs:
        return ""
    if all(map(too_large, runs)):
        return "too large"
    if runs[0]["learner"] in REFERENCES and blew_up(runs[0]):
        return "blows up"
    troubles = Counter(filter(None, map(trouble, runs)))
    counts = [f"{count}/{len(runs)} {word}" for word, count in sorted(troubles.items())]
    broken = sorted({mark for run in runs for mark in marks(run)} - told)
    gaps = [float(run["gap"]) for run in runs if run["gap"]]
    if 2 * sum(map(blew_up, runs)) >= len(gaps):  # the median would be the charge for blowing up
        return with_notes(", ".join(counts), broken)
    return with_notes(number(median(gaps)), counts + broken)


def entered_cell(runs: Sequence[Row]) -> str:
    """Return the gap with which each run enters the IQM, once if they agree, and any penalties."""
    if runs[0]["learner"] in REFERENCES:
        return with_notes(precise(runs[0]["gap"]), ["blows up"] * blew_up(runs[0]))
    if not runs[0]["entered"]:  # the learner is not ranked
        return cell(runs)
    gaps = [precise(gap) for gap in sorted((run["entered"] for run in runs), key=float)]
    penalties = Counter(penalty(run) for run in runs if run["penalty"])
    notes = [why if n == len(runs) else f"{n}/{len(runs)} {why}" for why, n in penalties.items()]
    return with_notes("; ".join(gaps if len(set(gaps)) > 1 else gaps[:1]), notes)


def penalty(run: Row) -> str:
    if run["penalty"] == "too much traffic":
        return f"sends {bits(run)} bits"
    return "too large" if too_large(run) else run["penalty"]


def bits(row: Row) -> str:
    return f"{float(row['policy_bits']):,.0f}"


def standing(row: Row) -> list[str]:
    """Return the cells under `STANDING` for a row of the stored ranking."""
    if row["not_ranked"]:
        return [f"not ranked: {row['not_ranked']}", *[""] * (len(STANDING) - 1)]
    ends = [precise(row[end]) for end in ("low", "high") if row[end]]
    worst = f"`{row['worst_task']}` ({precise(row['worst_gap'])})"
    return [precise(row["iqm_gap"]), " to ".join(ends), row["tasks_solved"], worst, bits(row)]


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def label(learner: str) -> str:
    return LABELS.get(learner, f"`{learner}`")


def task_names(runs: Iterable[Row]) -> list[str]:
    return list(dict.fromkeys(f"`{run['scenario']}`" for run in runs))


def by_task(runs: Sequence[Row], learner: str) -> list[list[Row]]:
    tasks = dict.fromkeys(run["scenario"] for run in runs)
    return [[run for run in only(runs, learner) if run["scenario"] == task] for task in tasks]


def gap_table(runs: Sequence[Row]) -> str:
    """Return a row for each learner and a column for each task."""
    rows = []
    for learner in sorted({run["learner"] for run in runs}, key=LEARNERS.index):
        scored = [marks(run) for run in only(runs, learner) if run["gap"]]
        everywhere = set.intersection(*scored) if scored else set()
        cells = [cell(some, everywhere) for some in by_task(runs, learner)]
        rows.append([with_notes(label(learner), sorted(everywhere)), *cells])
    return markdown(["", *task_names(runs)], rows)


def entered_cells(runs: Sequence[Row], learner: str) -> list[str]:
    return [entered_cell(some) if some else "" for some in by_task(runs, learner)]


def entered_table(runs: Sequence[Row], ranking: Sequence[Row]) -> str:
    """Return what the ranking is made from, in its order."""
    ranked = ["zero", *(row["learner"] for row in ranking if row["rank"])]
    rows = ([label(learner), *entered_cells(runs, learner)] for learner in ranked)
    return markdown(["", *task_names(runs)], rows)


def ranking_table(ranking: Sequence[Row]) -> str:
    rows = ([row["rank"], label(row["learner"]), *standing(row)] for row in ranking)
    return markdown(["rank", "learner", *STANDING], rows)


def seconds(time: float | None) -> str:
    return "" if time is None else f"{time:.{int(time < 10)}f}"


def board_ranking_table(board: Sequence[Row]) -> str:
    def cells(row: Row) -> list[str]:
        if row["rank"]:
            ends = " to ".join(number(end) for end in row["interval"] or ())
            standing = [str(row["rank"]), label(row["learner"]), number(row["iqm_gap"]), ends]
        elif row["steps"]:
            standing = ["", label(row["learner"]), f"not ranked: {row['not_ranked']}", ""]
        else:
            standing = [
                "",
                label(row["learner"]),
                number(row["iqm_gap"]) if row["iqm_gap"] else "",
                "",
            ]
        if not row["steps"]:
            return [*standing, "", "", ""]
        tasks = sum("not run" not in penalties for penalties in row["penalties"].values())
        return [*standing, str(tasks), f"{row['steps']:,}", seconds(row["cpu_seconds"])]

    header = ["rank", "entrant", "IQM", "95% interval", "tasks run", "steps", "CPU seconds"]
    return markdown(header, map(cells, board))


def board_gap_table(board: Sequence[Row], tasks: Sequence[str]) -> str:
    rows = (
        [label(row["learner"]), *(task_cell(row, task, number) for task in tasks)]
        for row in board
        if row["learner"] != "floor"
    )
    return markdown(["", *(f"`{task}`" for task in tasks)], rows)


def headline_table(rows: Sequence[Row]) -> str:
    """Return a few rows of the leaderboard, each as a column, so that the table is narrow."""
    shown = [row for at in HEADLINE for row in rows if (row["learner"], row["budget"]) == at]
    lines = [
        [f"`{task}`", *(task_cell(row, task, number) for row in shown)] for task in rows[0]["gaps"]
    ]
    lines.append(["**IQM**", *(number(row["iqm_gap"]) for row in shown)])
    lines.append(["**steps**", *(f"{row['steps']:,}" if row["steps"] else "" for row in shown)])
    return markdown(["", *(label(row["learner"]) for row in shown)], lines)


def floor_table(runs: Sequence[Row]) -> str:
    """Return a row for each task, and a column for each speed of news."""
    columns = [
        {run["scenario"]: f"{float(run['floor']):.3f}" for run in only(runs, *who) if run["floor"]}
        for who in FLOORS.values()
    ]
    rows = [
        [f"`{task}`", *(floors.get(task, "") for floors in columns)] for task in sorted(columns[0])
    ]
    return markdown(["task", *FLOORS], rows)


def only(runs: Iterable[Row], *learners: str) -> list[Row]:
    return [run for run in runs if run["learner"] in learners]


def tables() -> dict[str, str]:
    links, default, scenarios = load("links"), load("default"), load("scenarios")
    ranking = load("links-ranking")
    rows, of_boards = leaderboard(), {}
    for budget, board in boards(rows).items():
        of_boards[f"ranking-{budget}"] = board_ranking_table(board)
        of_boards[f"gaps-{budget}"] = board_gap_table(board, list(board[0]["gaps"]))
    return {
        **of_boards,
        "headline": headline_table(rows),
        "links": gap_table(links + load("ppo")),
        "ranking": ranking_table(ranking),
        "entered": entered_table(links, ranking),
        "default": gap_table(default),
        "scenarios": gap_table(scenarios),
        "sensors": gap_table(load("sensors")),
        "floors": floor_table(links + default + scenarios),
    }


def filled(page: str, tables: Mapping[str, str]) -> str:
    """Return the page with each marked table replaced."""
    found = [name for _, name, _ in TABLE.findall(page)]
    if found != re.findall(r"^<!-- table: (.*) -->", page, re.M):
        raise ValueError("a table lacks its line <!-- end of table -->")
    if unknown := set(found) - set(tables):
        raise ValueError(f"there is no table {min(unknown)!r}, only {', '.join(tables)}")
    return TABLE.sub(lambda match: f"{match[1]}\n{tables[match[2]]}\n{match[3]}", page)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rerun",
        nargs="*",
        choices=PARTS,
        metavar="PART",
        help=f"first run these experiments again, or all of them: {', '.join(PARTS)}",
    )
    parser.add_argument("--workers", type=int, help="processes for a sweep or the leaderboard")
    arguments = parser.parse_args()

    for part in PARTS if arguments.rerun == [] else arguments.rerun or ():
        library, extra = NEEDS.get(part, ("lqrnet", ""))
        if not find_spec(library):
            print(f"kept the stored {part} runs: new ones need the {extra} extra", file=sys.stderr)
            continue
        print(f"running {part}", file=sys.stderr)
        rerun(part, arguments.workers)
    with taking_turns():
        rewrite_pages()
        leaderboard(out=OUTPUT / "leaderboard")
        write(
            DOCS / "figures/leaderboard.png", (OUTPUT / "leaderboard/leaderboard.png").read_bytes()
        )


def rewrite_pages() -> None:
    try:
        current = tables()
    except KeyError as error:
        sys.exit(f"the pages stay as they are, as some stored results lack the column {error}")
    for path in PAGES:
        page = path.read_text(encoding="utf-8")
        try:
            updated = filled(page, current)
        except ValueError as error:
            sys.exit(f"{path}: {error}")
        if updated != page:
            write(path, updated.encode())
            print(f"rewrote {path}", file=sys.stderr)


if __name__ == "__main__":
    main()
