"""Reading a log's columns, both in a file's head and in the blocks after it."""

import numpy as np
import pandas as pd
import pytest

from lqrnet.files.log_tables import LogTable
from lqrnet.files.stamps import seconds_of

ROWS = 600
VALUES = np.random.default_rng(0).normal(size=(ROWS, 2)).round(4)
FRAME = pd.DataFrame({"t": 90 * np.arange(ROWS), "u": VALUES[:, 0], "y": VALUES[:, 1]})
STAMPS = pd.date_range("2024-02-12 20:00", periods=ROWS, freq="90s")
PLAIN = FRAME.to_csv(index=False)


def read(tmp_path, text):
    (tmp_path / "log.csv").write_text(text, encoding="utf-8")
    table = LogTable(tmp_path / "log.csv")
    time, *chosen = (table.names.index(name) for name in "tuy")
    return table.columns(chosen, time)


def stamped(form, **options):
    return FRAME.assign(t=STAMPS.strftime(form)).to_csv(index=False, **options)


FORMS = {
    "plain": PLAIN,
    "index": FRAME.to_csv(),
    "german": FRAME.to_csv(index=False, sep=";", decimal=","),
    "spaces": FRAME.to_string(index=False),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "titles": "Rig 2\nrun,7\n\n" + PLAIN.replace("t,u,y\n", "t,u,y\ns,W,K\n") + "\nThe end\n",
    "savetxt": "# " + PLAIN,
    "closed": PLAIN.replace("\n", ",\n"),
    "words": FRAME.assign(state="on, mostly").to_csv(index=False),
    "cut": PLAIN + "54000,0.1",
    "iso": stamped("%Y-%m-%d %H:%M:%S+01:00"),
    "dotted": stamped("%d.%m.%Y %H:%M:%S", sep=";", decimal=","),
    "american": stamped("%m/%d/%Y %I:%M:%S %p"),
    "matlab": stamped("%d-%b-%Y %H:%M:%S"),
    "clock": stamped("%H:%M:%S"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form, tmp_path):
    values, time = read(tmp_path, FORMS[form])
    assert np.array_equal(values[:ROWS], VALUES)
    assert np.isnan(values[ROWS:]).all()
    assert np.array_equal(time[:ROWS] - time[0], FRAME.t)


@pytest.mark.parametrize("row", [0, 1, 50, 450])
def test_a_missing_cell_is_nan_and_a_wrong_one_names_its_line(row, tmp_path):
    def with_cell(text):
        lines = PLAIN.split("\n")
        lines[row + 1] = f"{90 * row},{text},1"
        return "\n".join(lines)

    for text in ("", "NaN", "#N/A"):
        assert np.argwhere(np.isnan(read(tmp_path, with_cell(text))[0])).tolist() == [[row, 0]]
    with pytest.raises(ValueError, match=f"line {row + 2}: cell 2 is 'about 3'"):
        read(tmp_path, with_cell("about 3"))
    if row:
        with pytest.raises(ValueError, match=f"line {row + 2}: the row has 4 cells"):
            read(tmp_path, with_cell("1,5"))


def test_a_workbook(tmp_path):
    FRAME.assign(t=STAMPS)[:30].to_excel(tmp_path / "log.xlsx", index=False)
    values, time = LogTable(tmp_path / "log.xlsx").columns([1, 2], 0)
    assert np.array_equal(values, VALUES[:30])
    assert np.diff(time) == pytest.approx(90)


def test_stamps_are_not_guessed():
    with pytest.raises(ValueError, match="day or its month first"):
        seconds_of(["01/02/2024", "01/03/2024"], "here")
    with pytest.raises(ValueError, match="'noon' is not a time"):
        seconds_of(["2024-01-01", "noon"], "here")
