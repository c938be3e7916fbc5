"""Tables at any width, and streams in any state."""

import io
import json
import os
import subprocess
import sys
from contextlib import redirect_stdout

import pytest
from helpers import command

from lqrnet.scripts.console import cell, print_table

HEADER = ["task", "learner", "cost over the optimum", "gap", "interval", "bits", "runs"]
ROWS = [
    ["distant-100", "examples/agents/partial_sums.py:Sums", 1234567.0, 1.0234, "1.02 to 1.05", 384,
     "2 budget, 1 diverged; 1 unstable"],
    ["dense", "st-q(step_size=0.00125)", 3.5e21, None, "0.998 to 12.25", 2.5e-5, "3 budget"],
]  # fmt: skip
NUMBERS = [cell(value) for row in ROWS for value in row if isinstance(value, int | float)]
NUMBERS += ["1.05", "0.998", "12.25", "0.00125", "100"]


class Terminal(io.StringIO):
    def isatty(self):
        return True


def printed(stream, header=HEADER, rows=ROWS):
    with redirect_stdout(stream):
        print_table(header, rows)
    return stream.getvalue()


@pytest.mark.parametrize("width", [5, 20, 30, 41, 60, 80, 200])
def test_no_number_breaks_and_the_table_fits(width, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("NO_COLOR", "1")
    text = printed(Terminal()).replace("\x1b[1m", "").replace("\x1b[0m", "")
    assert [number for number in NUMBERS if number not in text] == []
    assert width < 30 or max(map(len, text.splitlines())) <= width
    assert width < 80 or text.count("distant-100") == text.count("─\n") + text.count("─ \n")


def test_in_a_file_a_row_stays_one_line_however_many_numbers_it_has():
    text = printed(io.StringIO(), [f"c{k}" for k in range(40)], [[1234567] * 40])
    assert max(line.count("1,234,567") for line in text.splitlines()) == 40


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
@pytest.mark.slow
@pytest.mark.parametrize("closing", ["<&- >&- 2>&-", "2>&-", ""])
def test_a_command_does_its_work_though_nobody_reads(closing, tmp_path):
    (tmp_path / "g.toml").write_text('scenarios="paper"\nlearners="dqp"\nsteps=5\nepisodes=2')
    line = [
        "sh",
        "-c",
        f'"$@" {closing}',
        "sh",
        *command("sweep", "g.toml", "--out", "o", "--json"),
    ]
    reader, broken = os.pipe()
    os.close(reader)
    stdout = subprocess.PIPE if closing else broken
    done = subprocess.run(line, cwd=tmp_path, stdout=stdout, stderr=broken, text=True)
    os.close(broken)
    assert done.returncode == 0
    assert ",budget," in (tmp_path / "o" / "results.csv").read_text()
    if closing == "2>&-":
        assert json.loads(done.stdout)["runs"] == 1


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.slow
def test_a_full_disk_is_one_error():
    with open("/dev/full", "w") as full:  # noqa: PTH123
        done = subprocess.run(command("scenarios"), stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (2, "error: [Errno 28] No space left on device\n")
