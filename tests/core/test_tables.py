"""Matrices and links in files of their own, as pandas, R, MATLAB and networkx write them."""

import bz2
import gzip
import re
import warnings
import zipfile

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat

from lqrnet import load_network
from lqrnet.support.arrays import dense

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

B = np.array([[0.5, 0], [0, 0], [0, 0.5]])
LINKS = [(0, 2), (1, 2), (1, 3)]


def read(path, key="B", size=3):
    """Return the matrix or the links in `path`, as one part of a plant of `size` states."""
    identity = np.eye(size).tolist()
    parts = {"A": identity, "B": identity, key: f'"{path.name}"', "continuous": "false"}
    document = path.with_name("net.toml")
    document.write_text("\n".join(f"{name} = {value}" for name, value in parts.items()))
    net = load_network(document, n_agents=None if key == "comm" else 1)
    return net.comm if key == "comm" else dense(getattr(net, key))


def written(folder, text, name="m.csv"):
    (folder / name).write_text(text)
    return folder / name


def as_r_writes(matrix, sep=",", corner=True, quote='"', mark="."):
    def text(cells):
        return [f"{quote}{cell}{quote}" for cell in cells]

    lines = [text([""] * corner + [f"V{k + 1}" for k in range(matrix.shape[1])])]
    for k, row in enumerate(matrix, 1):
        lines.append(text([k]) + [f"{x:.15g}".replace(".", mark) for x in row])
    return "\n".join(map(sep.join, lines))


def as_matlab_writes(matrix, form="%.15g", sep=",", header=False):
    names = [",".join(f"Var{k + 1}" for k in range(matrix.shape[1]))] * header
    return "\n".join(names + [sep.join(form % x for x in row) for row in matrix])


WRITERS = {
    "pandas": lambda M: pd.DataFrame(M).to_csv(),
    "pandas-no-index": lambda M: pd.DataFrame(M).to_csv(index=False),
    "pandas-no-header": lambda M: pd.DataFrame(M).to_csv(header=False),
    "pandas-named-index": lambda M: pd.DataFrame(M).to_csv(index_label="index"),
    "pandas-filtered": lambda M: pd.DataFrame(M, 10 * np.arange(1, len(M) + 1)).to_csv(),
    "pandas-named-rows": lambda M: pd.DataFrame(M).rename(index="x{}".format).to_csv(),
    "pandas-german": lambda M: pd.DataFrame(M).to_csv(sep=";", decimal=","),
    "pandas-tabs": lambda M: pd.DataFrame(M).to_csv(sep="\t"),
    "pandas-printed": lambda M: pd.DataFrame(M).to_string(),
    "write.csv": as_r_writes,
    "write.csv-unquoted": lambda M: as_r_writes(M, quote=""),
    "write.csv2": lambda M: as_r_writes(M, ";", mark=","),
    "write.table": lambda M: as_r_writes(M, " ", corner=False),
    "write.table-no-header": lambda M: as_r_writes(M, " ").split("\n", 1)[1],
    "writematrix": as_matlab_writes,
    "writetable": lambda M: as_matlab_writes(M, header=True),
    "save-ascii": lambda M: as_matlab_writes(M, "%16.7e", ""),
}
#: These leave room for doubt on some matrices; the others must be read without a word.
TERSE = ("pandas-no-index", "pandas-no-header", "writematrix")


@pytest.mark.parametrize("writer", WRITERS)
def test_a_table_gives_the_matrix_that_went_in_or_says_why_not(writer, tmp_path):
    rng, read_rightly = np.random.default_rng(0), 0
    for _ in range(25):
        n, key = int(rng.integers(2, 6)), rng.choice(["A", "B"])
        shape = (n, n if key == "A" else int(rng.integers(1, 5)))
        matrix = rng.integers(-2, 4, shape) * rng.choice([1, 1, 0.25])
        matrix = matrix if rng.random() < 0.7 else matrix.astype(int)
        try:
            with warnings.catch_warnings(record=True) as doubts:
                warnings.simplefilter("always")
                found = read(written(tmp_path, WRITERS[writer](matrix)), key, n)
        except ValueError as error:
            assert writer in TERSE
            assert "may be the number" in str(error)
            continue
        assert writer in TERSE or not doubts
        assert doubts or np.array_equal(found, matrix)
        read_rightly += np.array_equal(found, matrix)
    assert read_rightly >= (10 if writer in TERSE else 25)


def test_a_mangled_table_is_read_or_refused_with_its_name(tmp_path):
    rng, refusals = np.random.default_rng(0), []
    for write in WRITERS.values():
        for _ in range(30):
            text = list(write(B))
            for place in rng.integers(len(text), size=3):
                text[place] = rng.choice(["", *'\n\n,,;\t "#-.e01x'])
            try:
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    assert np.isfinite(read(written(tmp_path, "".join(text)))).all()
            except ValueError as error:
                refusals.append(str(error))
    assert len(refusals) > 100
    assert all("m.csv" in message and "unpack" not in message for message in refusals)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("1,0.5,0\n2,0,0\n3,0,0.5", "row numbers"),
        ("state,u1,u2\n0,0.5,0\n1,0,0\n2,0,0.5", "row numbers"),
        ("1 1 0.5\n3 1 0.5\n3 2 0.5", "triplets"),
        (",u1,u2\n2,0.5,0\n0,0,0\n1,0,0.5", "out of order"),
        (",a,b,c\nb,1,0,0\na,0,1,0\nc,0,0,1", "different orders"),
        ("0\n0\n0\n1", "one too many"),
        ("0,0\n0,25\n1,0", "may be the number 0.25"),
        (",u\n10,0.5\n20,0\n30,1", "column 1 alone has no name"),
    ],
)
def test_a_table_that_can_mean_two_matrices_says_so(text, doubt, tmp_path):
    with pytest.warns(UserWarning, match=f"m.csv, line .*{doubt}"):
        read(written(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("All entries times 1000\n{}", "times 1000"),
        ("Gain (x100)\n{}", "x100"),
        ("u1 [1e-3],u2\n{}", "1e-3"),
        ("gain = 5\n{}", "gain = 5"),
        ("# * 2\n{}", r"\* 2"),
        ("offset,5,7\nu1,u2\n{}", "offset 5 7"),
        ("# dt = 1\n{}", "dt = 1"),
        ("Continuous-time model\n{}", "Continuous"),
        ("# 0.1,0.2\n{}", "0.1,0.2"),
        ("{}\n% transposed", "transposed.*line 4"),
        ("{}\n\nAll values are in percent", "percent.*line 5"),
        ("Inputs [%]\n{}", "Inputs"),
        ("B' =\n{}", "B' ="),
        ("# -B\n{}", "-B"),
        ("Inverse of the gains\n{}", "Inverse"),
        ("Sampled at 20 Hz\n{}", "20 Hz"),
        ("{}  # doubled to 0.5", "doubled to 0.5.*line 3"),
        ("u2,u1\n{}", "u2, u1 are out of order"),
        ("# u10 u9\n{}", "u10, u9 are out of order"),
        ("u1,u2,unit\n0.5,0,kW\n0,0,\n0,0.5,MW", "column unit"),
        ("0.5,high,0\n0,low,0\n0,low,0.5", "column 2"),
        (",name,u1,u2\n0,a,0.5,0\n1,b,0,0\n2,c,0,0.5", "column name"),
    ],
)
def test_what_stands_around_the_numbers_is_named_if_it_could_matter(text, named, tmp_path):
    with pytest.warns(UserWarning, match=named) as said:
        assert read(written(tmp_path, text.format(as_matlab_writes(B)))).tolist() == B.tolist()
    assert len(said) == 1


@pytest.mark.parametrize(
    "title",
    [
        "Table 3.1: inputs",
        "# 3 x 2, saved 01.02.2024 by v1.2",
        "B =",
        "n = 3",
        "Discrete time",
        "u9,u10",
        "# Written by MATLAB 9.14",
        "A large-scale plant",
        "Continuous stirred tanks",
    ],
)
def test_a_plain_title_is_passed_over(title, tmp_path):
    assert read(written(tmp_path, f"{title}\n{as_matlab_writes(B)}")).tolist() == B.tolist()


@pytest.mark.parametrize("factor", ["1.0e+03 *", "1.0000e+03   *"])
@pytest.mark.parametrize("rows", ["2\n0\n4", "2  0\n0  0\n4  0"])
def test_matlabs_common_factor_is_applied(factor, rows, tmp_path):
    found = read(written(tmp_path, f"B =\n\n   {factor}\n\n{rows}"))
    assert found[:, 0].tolist() == [2000, 0, 4000]


def test_octaves_text_is_read_only_as_a_full_matrix(tmp_path):
    text = "# Created by Octave 9.2.0\n# name: B\n# type: {}\n# rows: 3\n# columns: 1\n 3\n 1\n 2\n"
    assert read(written(tmp_path, text.format("matrix"))).tolist() == [[3], [1], [2]]
    for kind in ("diagonal matrix", "permutation matrix", "float diagonal matrix", "double_range"):
        with pytest.raises(ValueError, match=f"type: {kind}"):
            read(written(tmp_path, text.format(kind)))
    with pytest.raises(ValueError, match="several"):
        read(written(tmp_path, 2 * text.format("matrix")))


@pytest.mark.parametrize(
    "other", ['B = "B.csv"', 'B = [1, 0]\nstate_names = ["flow", "level"]'], ids=["table", "names"]
)
def test_labels_are_compared_across_the_plant(other, tmp_path):
    written(tmp_path, ",pump\nflow,1\nlevel,0", "B.csv")
    document = written(tmp_path, f'A = "A.csv"\n{other}', "p.toml")
    written(tmp_path, "flow,level\n0.5,0\n0.1,0.9", "A.csv")
    load_network(document)
    written(tmp_path, "Level,Flow\n0.9,0.1\n0,0.5", "A.csv")
    with pytest.warns(UserWarning, match="different orders"):
        load_network(document)


@pytest.mark.parametrize("rate", ["d{}/dt", "{}_dot", "{}(k+1)", "{}'"])
def test_rows_that_are_labelled_as_rates_are_compared_with_the_columns(rate, tmp_path):
    rows = f"{rate.format('depth')},0.5,0.5\n{rate.format('flow')},0.2,0.2"
    read(written(tmp_path, f",depth,flow\n{rows}"), "A", 2)
    with pytest.warns(UserWarning, match="and flow, depth .* are in different orders"):
        read(written(tmp_path, f",flow,depth\n{rows}"), "A", 2)


def test_a_closing_comma_shows_that_commas_are_delimiters(tmp_path):
    assert read(written(tmp_path, "3,5,\n1,2,\n0,7,")).tolist() == [[3, 5], [1, 2], [0, 7]]


def test_a_comment_may_follow_the_numbers_of_any_row(tmp_path):
    assert read(written(tmp_path, "3 # level\n1\n2  # flow")).tolist() == [[3], [1], [2]]


@pytest.mark.parametrize(
    ("text", "key", "cause"),
    [
        ("1/2\n1\n2\n3", "B", "line 1: cell 1 is '1/2'"),
        ("B =\n  Columns 1 through 2\n\n1 0\n0 1\n0 0\n  Column 3\n\n0\n0\n1", "B", "Columns 1"),
        ("B =\n\n   (1,1)   0.5\n   (3,2)   0.5\n", "B", r"row by row.*\(1,1\)"),
        ("from,to\n0,2\n2,1\nmill,pump", "comm", "line 4: cell 1 is 'mill'"),
        ("from,to\na,b\nb,c\nas built", "comm", "line 4: a link needs two ends"),
    ],
)
def test_a_row_that_cannot_be_read_is_the_cause(text, key, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(written(tmp_path, text), key)


def test_named_columns_that_have_left_the_diagonal_are_doubted(tmp_path):
    read(written(tmp_path, "hall,attic\n0.9,0.1\n0.2,0.7"), "A", 2)
    read(written(tmp_path, "angle,rate\n0,1\n-1,-0.1"), "A", 2)
    with pytest.warns(UserWarning, match="another order than the rows"):
        read(written(tmp_path, "attic,hall\n0.1,0.9\n0.7,0.2"), "A", 2)


def test_a_note_below_the_numbers_is_passed_over(tmp_path):
    text = pd.DataFrame(B).rename(index="x{}".format).to_csv() + "\nMeasured by us; not checked"
    assert read(written(tmp_path, text)).tolist() == B.tolist()


def test_a_row_of_units_does_not_hide_the_header(tmp_path):
    text = ",u1,u2\nunit,kg,kg\n1,0.5,0\n2,0,0\n3,0,0.5"
    assert read(written(tmp_path, text)).tolist() == B.tolist()


@pytest.mark.parametrize("header", ["", "a,b,c\n"])
def test_an_empty_corner_of_a_symmetric_matrix_is_no_header(header, tmp_path):
    with pytest.raises(ValueError, match="cell 1 is empty"):
        read(written(tmp_path, header + ",0.1,0\n0.1,1,0.1\n0,0.1,1"), "A")


def test_a_header_that_names_all_columns_settles_the_doubt(tmp_path):
    assert read(written(tmp_path, "u1,u2\n1,0.5\n2,0\n3,0"))[:, 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("B.npy", lambda path: np.save(path, B)),
        ("B.npz", lambda path: sparse.save_npz(path, sparse.csc_array(B))),
        ("all.mat", lambda path: savemat(path, {"A": 1, "B": B})),
        ("B.mtx", lambda path: mmwrite(path, sparse.coo_array(B))),
        ("B.mtx", lambda path: mmwrite(path, B, comment="dense")),
        ("B.xlsx", lambda path: pd.DataFrame(B).to_excel(path)),
        ("B.csv.gz", lambda path: pd.DataFrame(B).to_csv(path)),
        ("B.xlsx", lambda path: pd.DataFrame(B).to_excel(path, index=False, header=False)),
        ("B.xlsx", lambda path: pd.DataFrame(B, columns=["u", "v"]).to_excel(path, startcol=2)),
    ],
)
def test_other_files_of_a_matrix(name, write, tmp_path):
    write(tmp_path / name)
    assert read(tmp_path / name).tolist() == B.tolist()


@pytest.mark.parametrize(("suffix", "pack"), [("gz", gzip.compress), ("bz2", bz2.compress)])
def test_packed_matrix_market(suffix, pack, tmp_path):
    path = tmp_path / f"B.mtx.{suffix}"
    packed = pack(b"%%MatrixMarket matrix array unsigned-integer general\n3 1\n4\n5\n6\n")
    path.write_bytes(packed)
    assert read(path).tolist() == [[4], [5], [6]]
    for content, cause in (
        (packed[:-9], "cannot be unpacked"),
        (pack(bytes(2**20)) * 99, "16 MiB"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"B.mtx.{suffix}.*{cause}"):
            read(path)


def test_matrix_market_is_known_by_its_first_line(tmp_path):
    text = "%%MatrixMarket matrix coordinate real symmetric\n% note\n3 3 2\n1 1 +5D-1\n\n3 1 2.\n"
    assert read(written(tmp_path, text, "B.txt")).tolist() == [[0.5, 0, 2], [0, 0, 0], [2, 0, 0]]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("real general\n3 2 1\n1 1 0,5", "line 3"),
        ("integer general\n3 2 1\n1 1 0.5", "line 3"),
        ("real general\n3 2 1\n1 1 0.5 7", "line 3"),
        ("real general\n3 2 2\n1 1 0.5", "announces 2"),
        ("real general\n3 2 1\n0 1 0.5", "cannot be read"),
        ("real general\n3 99999999999 0", "rows and columns"),
        ("real symmetric\n3 3 2\n1 2 1\n2 1 1", "one triangle"),
        ("complex general\n3 2 1\n1 1 1 1", "real matrix"),
    ],
)
def test_faulty_matrix_market_is_refused(body, message, tmp_path):
    with pytest.raises(ValueError, match=f"B.mtx.*{message}"):
        read(written(tmp_path, f"%%MatrixMarket matrix coordinate {body}", "B.mtx"))


def test_a_workbook_with_a_sheet_per_matrix(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the plant"])
    sheets = {"A": [["Plant A"], [], [0.5, 0.1], [0, 0.9]], "B2": [[0], [1]], "R": [[0.1]]}
    for name, rows in (sheets | {"state_names": [["level"], ["flow"]]}).items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "p.xlsx")
    net = load_network(tmp_path / "p.xlsx", keys={"B": "B2"})
    assert (net.A.tolist(), net.R.tolist()) == ([[0.5, 0.1], [0, 0.9]], [[0.1]])
    assert net.state_names == ("level", "flow")
    document = written(tmp_path, 'A = "p.xlsx"\nB = "p.xlsx:B2"', "p.toml")
    with pytest.warns(UserWarning, match="does not use p.xlsx:R"):
        assert load_network(document).B.tolist() == [[0], [1]]

    book["B2"]["B1"] = book["B2"]["B2"] = "=1/2"
    book.save(tmp_path / "p.xlsx")
    with pytest.raises(ValueError, match="sheet B2, row 1: cell 2 is '#UNCALCULATED!'"):
        load_network(document)


def test_other_sheets_are_named_if_they_could_matter(tmp_path):
    def load(**sheets):
        with pd.ExcelWriter(tmp_path / "p.xlsx") as book:
            for name, rows in ({"A": np.eye(2) / 2, "B": np.eye(2)} | sheets).items():
                pd.DataFrame(rows).to_excel(book, sheet_name=name, index=False, header=False)
        return load_network(tmp_path / "p.xlsx")

    load(C=np.eye(2), D=np.zeros((2, 2)), Notes=["A plant", "of two tanks"])
    with pytest.warns(UserWarning, match="does not use C .*Settings .*Wiring "):
        load(C=[[1, 0]], Settings=[["step", 0.1]], Wiring=[["a", "b"], ["b", "c"]])
    with pytest.warns(UserWarning, match="does not use Notes"):
        load(Notes=["A model in continuous time"])


@pytest.mark.parametrize(("is_calculated", "stored"), [(True, 0), (False, 2), (False, 0)])
def test_the_dummy_result_of_a_formula_is_refused(is_calculated, stored, tmp_path):
    book = openpyxl.Workbook()
    for cell in (0, 1, "=A1*7"):
        book.active.append([cell])
    book.calculation.fullCalcOnLoad = None if is_calculated else True
    book.save(tmp_path / "raw.xlsx")
    path = tmp_path / "B.xlsx"
    with zipfile.ZipFile(tmp_path / "raw.xlsx") as raw, zipfile.ZipFile(path, "w") as copy:
        for name in raw.namelist():
            copy.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % stored, raw.read(name)))
    if is_calculated or stored:
        assert read(path).tolist() == [[0], [1], [stored]]
    else:
        with pytest.raises(ValueError, match="row 3: cell 1 is '#UNCALCULATED!'"):
            read(path)


GRAPH = nx.Graph(LINKS)
ADJACENCY = nx.to_numpy_array(GRAPH, range(4))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("g.graphml", lambda path: nx.write_graphml(GRAPH, path)),
        ("g.edgelist", lambda path: nx.write_edgelist(GRAPH, path)),
        ("g.csv", lambda path: nx.to_pandas_edgelist(GRAPH).assign(weight=2.5).to_csv(path)),
        ("g.csv", lambda path: pd.DataFrame(LINKS).to_csv(path)),
        ("g.csv", lambda path: path.write_text(as_r_writes(np.array(LINKS)))),
        ("g.csv", lambda path: pd.DataFrame(ADJACENCY).to_csv(path, index=False)),
        ("g.mtx", lambda path: mmwrite(path, sparse.coo_array(ADJACENCY), field="pattern")),
        ("g.xlsx", lambda path: pd.DataFrame(ADJACENCY).to_excel(path)),
        ("g.xlsx", lambda path: nx.to_pandas_adjacency(GRAPH).to_excel(path)),
        ("g.csv", lambda path: nx.to_pandas_adjacency(GRAPH).to_csv(path, index_label="agent")),
        ("g.csv", lambda path: nx.to_pandas_adjacency(GRAPH).to_csv(path, index=False)),
        ("g.csv", lambda path: nx.to_pandas_adjacency(GRAPH).sort_index().to_csv(path)),
        ("g.csv", lambda path: nx.to_pandas_adjacency(GRAPH).to_csv(path, lineterminator=",\n")),
        ("g.csv", lambda path: nx.to_pandas_adjacency(GRAPH).to_csv(path, header=False)),
        ("g.csv", lambda path: nx.to_pandas_adjacency(GRAPH, dtype=bool).to_csv(path)),
        ("g.txt", lambda path: path.write_text(nx.to_pandas_adjacency(GRAPH).to_string())),
        ("g.txt", lambda path: path.write_text("0 2\n1 2\n1 3\n\nAs built")),
        ("g.csv", lambda path: path.write_text("from,to\n0,2\n1,2\n1,3\nAs built")),
        ("g.csv", lambda path: path.write_text("name,from,to\nL1,0,2\nL2,1,2\nL3,1,3")),
        ("g.csv", lambda path: path.write_text(as_r_writes(ADJACENCY))),
        ("g.csv", lambda path: path.write_text("from,to\nbus,bus\n0,2\n1,2\n1,3")),
        ("g.csv", lambda path: path.write_text("Links\nid,tbus,fbus\n1,2,0\n2,2,1\n3,3,1")),
    ],
)
def test_files_of_links(name, write, tmp_path):
    write(tmp_path / name)
    assert read(tmp_path / name, "comm", 4) == LINKS


@pytest.mark.parametrize("spoilt", [",1", "about 0,1", "0,?"])
def test_a_spoilt_first_link_is_not_taken_for_a_header(spoilt, tmp_path):
    with pytest.raises(ValueError, match="line 2"):
        read(written(tmp_path, f"from,to\n{spoilt}\n1,2"), "comm")


@pytest.mark.parametrize(
    ("text", "doubt", "links"),
    [
        ("0,1\n0,2\n1,2", "header that pandas writes", [(0, 1), (0, 2), (1, 2)]),
        ("Links\n0,1\n0,2\n1,2", "header that pandas writes", [(0, 1), (0, 2), (1, 2)]),
        ("0 2 0.5\n1 2 1.5", "weights", [(0, 2), (1, 2)]),
        ("from,to\nmill,pump\nmill,tank", "'mill' -> 0, 'pump' -> 1", [(0, 1), (0, 2)]),
        ("My links\n\nfrom_bus,to_bus\n2nd mill,b\nb,c", "'2nd mill' -> 0", [(0, 1), (1, 2)]),
        ("upstream,downstream\na,b\nb,c", "line 2: .*'a' -> 0", [(0, 1), (1, 2)]),
        ("node1,node2\nnode2,node3", "'node1' -> 0", [(0, 1), (1, 2)]),
        ("delay,target,source\n1,2,0\n1,2,1", "column delay", [(0, 2), (1, 2)]),
        ("source,target,weight\n0,2,1\n1,2,0", "column weight", [(0, 2), (1, 2)]),
        ("0 2 {'loss': 0.1}\n1 2 {}", "column loss", [(0, 2), (1, 2)]),
        ("0,0,2\n0,0,3\n2,3,0", "adjacency", [(0, 2), (1, 2)]),
    ],
)
def test_doubts_about_links_are_voiced(text, doubt, links, tmp_path):
    with pytest.warns(UserWarning, match=doubt):
        assert read(written(tmp_path, text), "comm") == links


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2,\n0,1,1,\n1,0,0,\n1,0,0,",
        "1,2,3\n0,1,1\n1,0,0\n1,0,0",
        ",tank,mill,pump\nmill,1,0,1\npump,0,1,0\ntank,0,1,0",
        ",V1,V2,V3\n1,0,1,1\n2,1,0,0\n3,1,0,0\nAs built",
    ],
)
def test_the_adjacency_of_three_agents_is_not_taken_for_weighted_links(text, tmp_path):
    assert read(written(tmp_path, text), "comm") == [(0, 1), (0, 2)]


def test_shifted_columns_follow_their_labels_even_if_the_table_is_symmetric(tmp_path):
    ring = nx.to_pandas_adjacency(nx.cycle_graph(4))[[1, 2, 3, 0]]
    assert read(written(tmp_path, ring.to_csv()), "comm", 4) == [(0, 1), (0, 3), (1, 2), (2, 3)]


def test_the_attributes_of_graphml_links_are_named(tmp_path):
    nx.write_graphml(nx.Graph([(0, 1, {"delay": 2}), (1, 2, {})]), tmp_path / "g.graphml")
    with pytest.warns(UserWarning, match="column delay"):
        assert read(tmp_path / "g.graphml", "comm") == [(0, 1), (1, 2)]


def test_three_columns_that_may_be_either_are_refused(tmp_path):
    with pytest.raises(ValueError, match="line 1: these may be links with weights, or"):
        read(written(tmp_path, pd.DataFrame(LINKS).to_csv(header=False)), "comm", 4)
