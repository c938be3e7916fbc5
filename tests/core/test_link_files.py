"""The options of the links, in scenarios and in their files."""

import dataclasses
import math
import re
import warnings

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import ROOT
from scipy import sparse
from scipy.io import savemat

import lqrnet
from lqrnet import Network, Scenario, load_network
from lqrnet.experiments.sweeps.jobs import digest
from lqrnet.files.network_formats import LINK_KEYS, SUFFIXES, NetworkFile

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A, B = np.eye(3) / 2, np.eye(3)
CHAIN = Network(A, B, comm=[(0, 1), (1, 2)])
PLANT = f"A = {A.tolist()}\nB = {B.tolist()}\n"
EVERYTHING = {
    "link_delay": {"0->1": 2, "2->1": 1},
    "link_loss": {"0->1": 0.25, "1->2": 0.1},
    "link_jitter": 1,
    "link_burst": 2.5,
    "one_way": [[0, 1]],
    "link_bits": 96,
}
TABLE = "sender,receiver,delay,loss\n0,1,2,0.25\n1,2,1,0\n2,1,3,0.5\n"
OF_TABLE = {
    "link_delay": {"0->1": 2, "1->0": 2, "1->2": 1, "2->1": 3},
    "link_loss": {"0->1": 0.25, "1->0": 0.25, "2->1": 0.5},
    "one_way": [[0, 1]],
}
ALL_KEYS = "".join(f'{key} = "links.csv"\n' for key in OF_TABLE)
COMM = "comm = [[0, 1], [1, 2]]\n"


def links_of(scenario, **options):
    found = lqrnet.make_lqr_network(scenario, **options).settings.links.options()
    return {key: value for key, value in found.items() if value}


def defaults(scenario):
    return {key: value for key in LINK_KEYS if (value := getattr(scenario, key)) is not None}


@pytest.fixture
def document(tmp_path):
    def write(lines, table=TABLE):
        (tmp_path / "links.csv").write_text(table)
        (tmp_path / "net.toml").write_text(PLANT + lines)
        return tmp_path / "net.toml"

    return write


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in ({"A": A.tolist(), "B": B.tolist()} | sheets).items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_the_scenarios_links_are_defaults_that_explicit_values_override():
    scenario = Scenario(CHAIN, **EVERYTHING)
    assert links_of(scenario) == links_of(scenario, **dict.fromkeys(LINK_KEYS)) == EVERYTHING
    off = {"link_delay": 0, "link_loss": 0, "link_jitter": 0, "one_way": [], "link_bits": math.inf}
    assert links_of(scenario, **off) == {"link_burst": 2.5}
    with pytest.raises(ValueError, match="0 -> 1, but one_way leaves only the other way"):
        links_of(scenario, one_way=[(1, 0)])


def test_a_burst_is_in_vain_only_if_neither_side_gives_a_loss():
    links_of(Scenario(CHAIN, link_loss=0.2), link_burst=3)
    links_of(Scenario(CHAIN, link_burst=3), link_loss=0.2)
    with pytest.warns(UserWarning, match="link_burst has no effect"):
        links_of(Scenario(CHAIN, link_burst=3))


FRAME = pd.DataFrame({"from": [0, 1, 2], "to": [1, 2, 1], "delay": [2, 1, 3], "loss": [0, 0, 0.1]})
FORMS = {
    "everything": EVERYTHING,
    "numbers": {"link_delay": 2, "link_loss": 1 / 3},
    "matrices": {"link_delay": np.eye(3, k=1), "link_loss": sparse.eye_array(3, k=-1) / 3},
    "tables": {"link_delay": FRAME, "link_loss": FRAME, "one_way": FRAME},
    "graph": {"one_way": nx.DiGraph([(1, 0), (2, 1)]), "link_delay": {(1, 0): 1, (2, 1): 1}},
    "adjacency": {"one_way": [[0, 1, 0], [0, 0, 1], [0, 1, 0]]},
}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("form", FORMS)
def test_links_in_any_form_are_read_back(form, suffix, tmp_path):
    scenario = Scenario(CHAIN, **FORMS[form])
    scenario.save(path := tmp_path / f"net{suffix}")
    assert links_of(path) == links_of(scenario) != {}
    assert links_of(path, one_way=[]) == links_of(scenario, one_way=[])
    assert NetworkFile(path).variables["version"] == 4
    assert digest(Scenario.load(path)) == digest(scenario) != digest(Scenario(CHAIN))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_networks_of_format_4_still_open(suffix):
    assert defaults(Scenario.load(ROOT / "tests" / "data" / f"network-v4{suffix}")) == EVERYTHING


def test_text_names_each_link(tmp_path):
    Scenario(CHAIN, **EVERYTHING).save(path := tmp_path / "net.toml")
    lines = path.read_text().splitlines()
    assert {'link_delay = {"0->1" = 2, "2->1" = 1}', "one_way = [[0, 1]]"} <= set(lines)


@pytest.mark.parametrize("name", ["v3.toml", "v3.json"])
def test_a_scenario_that_uses_none_of_them_is_written_as_ever(name, tmp_path):
    scenario = Scenario.load(stored := ROOT / "tests" / "data" / f"network-{name}")
    dataclasses.replace(scenario, link_delay=0, one_way=[]).save(tmp_path / name)
    assert (tmp_path / name).read_bytes() == stored.read_bytes()


def test_a_large_network_is_stored_sparsely(tmp_path):
    eye = sparse.eye_array(100_000, format="csr")
    network = Network(eye / 2, eye, comm=[(0, 1), (1, 99_999)])
    Scenario(network, link_delay={(99_999, 1): 3}).save(tmp_path / "net.npz")
    assert Scenario.load(tmp_path / "net.npz").link_delay == {"99999->1": 3}


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        "Our radios\n\nLoss;To;From;Delay\n;;;steps\n0,25;1;0;2\n0;2;1;1\n0,5;1;2;3\n",
        ",source,target,link_delay,link_loss\n0,0,1,2.0,0.25\n1,1,2,1.0,0.0\n2,2,1,3.0,0.5\n",
    ],
)
@pytest.mark.parametrize("comm", [COMM, 'comm = "links.csv"\n'])
def test_one_table_gives_all_and_no_column_is_called_unused(comm, table, document):
    assert defaults(Scenario.load(document(comm + ALL_KEYS, table))) == OF_TABLE


def test_other_columns_are_named_once(document):
    with pytest.warns(UserWarning, match=r"does not use the column loss \([^)]*\), which") as said:
        Scenario.load(document(COMM + 'link_delay = "links.csv"\none_way = "links.csv"'))
    assert len(said) == 1


def test_agents_may_have_names(document, tmp_path):
    table = "from,to,delay,loss\nmill,pump,2,0.25\npump,tank,1,0\ntank,pump,3,0.5\n"
    (tmp_path / "m.csv").write_text(",tank,mill,pump\ntank,0,0,3\nmill,0,0,2\npump,1,2,0\n")
    by_matrix = 'link_delay = "m.csv"\nlink_loss = "links.csv"\none_way = [["mill", "pump"]]'
    for keys, doubt in ((ALL_KEYS, "names become"), (by_matrix, "names become|column delay")):
        with pytest.warns(UserWarning, match=doubt):
            scenario = Scenario.load(document('comm = "links.csv"\n' + keys, table))
        assert defaults(scenario) == OF_TABLE


@pytest.mark.parametrize("header", ["", "0,1,2\n"])
def test_a_matrix_goes_from_sender_to_receiver(header, document):
    keys = 'link_delay = "links.csv"\none_way = "links.csv"'
    scenario = Scenario.load(document(COMM + keys, header + "0,2,0\n0,0,1\n0,3,0"))
    assert defaults(scenario) == {
        "link_delay": {"0->1": 2, "1->2": 1, "2->1": 3},
        "one_way": [[0, 1]],
    }


def test_graphml_gives_them_too(document, tmp_path):
    graph = nx.DiGraph([("a", "b", {"delay": 2}), ("b", "c", {}), ("c", "b", {"delay": 3})])
    graph.graph["edge_default"] = {"delay": 1}
    nx.write_graphml(graph, tmp_path / "g.graphml")
    lines = 'comm = "g.graphml"\nlink_delay = "g.graphml"\n'
    delays = {"link_delay": {"0->1": 2, "1->2": 1, "2->1": 3}}
    scenario = Scenario.load(document(lines + 'one_way = "g.graphml"'))
    assert defaults(scenario) == delays | {"one_way": [[0, 1]]}
    with pytest.warns(UserWarning, match="taken as two-way.*one_way"):
        assert defaults(Scenario.load(document(lines))) == delays


def test_the_columns_of_comm_are_used_with_a_warning(document):
    path = document('comm = "links.csv"')
    with pytest.warns(UserWarning, match="is read as the scenario's") as said:
        assert defaults(Scenario.load(path)) | {"one_way": [[0, 1]]} == OF_TABLE
    assert len(said) == 2
    assert re.search('in steps.*add the key link_delay = "links.csv"', str(said[0].message))
    with pytest.warns(UserWarning, match="does not use the column (delay|loss).*column"):
        assert not defaults(Scenario.load(path, keys={"link_delay": None, "link_loss": None}))


@pytest.mark.parametrize("cells", ["12.5,30%", "-1,30", "fast,"])
def test_columns_of_comm_that_are_something_else_stay_unused(cells, document):
    path = document('comm = "links.csv"', f"from,to,delay,loss\n0,1,{cells}\n1,2,1,0")
    with pytest.warns(UserWarning, match="does not use the column (delay|loss).*column"):
        scenario = Scenario.load(path)
    assert (defaults(scenario), scenario.network.comm) == ({}, CHAIN.comm)


@pytest.mark.parametrize(
    ("key", "table", "message"),
    [
        ("link_delay", "u,v,delay\n0,1,2.5", r"line 4 \(links.csv\): link_delay\[0 -> 1\] .*whole"),
        ("link_loss", "u,v,loss\n0,1,0\n1,2,30%", "links.csv, line 3: the link 1 -> 2 .*'30%'"),
        ("link_loss", "u,v,loss\n0,1,0\n1,2,0,3", "line 3: the link 1 -> 2 has more cells"),
        ("link_loss", "u,v,loss\n0,1,0\n1,2", "line 3: the link 1 -> 2 .*empty cell"),
        ("link_loss", "u,v,delay\n0,1,2", "needs a column 'loss'"),
        ("link_delay", "u,v,delay\n0,2,1", "0 -> 2, which is not in comm"),
        ("link_delay", "u,v,delay\n0,1,1\n0,1,2", "0 -> 1 twice"),
        ("one_way", "u,v\n0,7", "the link 0 -> 7, whose ends"),
        ("link_delay", "0,1,2\n1,2,1", "needs a header .* or a 3×3 matrix"),
    ],
)
def test_a_bad_table_is_refused(key, table, message, document):
    with pytest.raises(ValueError, match=message):
        Scenario.load(document(f'{COMM}{key} = "links.csv"', table))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('link_loss = {"1->2" = 2}', r"link_loss\[1 -> 2\] must be at most 1"),
        ('link_delay = {"first" = 2}', "link_delay must name each link"),
        ("link_burst = 1\nlink_loss = 0.9", "link_burst must be at least"),
        ("one_way = [0, 1]", "one_way must list pairs"),
        ("link_bits = 0", "link_bits must be at least 1"),
    ],
)
def test_a_bad_key_is_refused_at_its_line(line, message, document):
    with pytest.raises(ValueError, match=f"net.toml, line 4: {message}"):
        load_network(document(COMM + line))


def test_a_workbook_has_a_sheet_for_each(tmp_path, document):
    rows = [line.split(",") for line in TABLE.split()]
    path = workbook(tmp_path / "w.xlsx", comm=rows, one_way=rows, link_jitter=[[2]])
    keys = {"link_delay": "comm", "link_loss": "comm"}
    with pytest.warns(UserWarning, match="does not use the column (delay|loss).*sheet one_way"):
        assert defaults(Scenario.load(path, keys=keys)) == OF_TABLE | {"link_jitter": 2}
    workbook(tmp_path / "w.xlsx", links=rows)
    lines = COMM + ALL_KEYS.replace("links.csv", "w.xlsx:links")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*does not use w.xlsx:A")
        assert defaults(Scenario.load(document(lines))) == OF_TABLE


def test_a_workspace_gives_them_by_their_exact_names(tmp_path):
    plant, path = {"A": A, "B": B, "comm": CHAIN.comm}, tmp_path / "w.mat"
    savemat(path, plant | {"link_delay": np.eye(3, k=1), "link_loss": 0.1, "one_way": [0.0, 1.0]})
    expected = {"link_delay": {"0->1": 1, "1->2": 1}, "link_loss": 0.1, "one_way": [[0, 1]]}
    assert defaults(Scenario.load(path)) == expected
    savemat(path, plant | {"link_delays": 2})
    with pytest.warns(UserWarning, match="does not use link_delays"):
        assert not defaults(Scenario.load(path))


def test_a_workspace_whose_variable_means_something_else_still_opens(tmp_path):
    savemat(path := tmp_path / "w.mat", {"A": A, "B": B, "link_delay": 0.05, "link_jitter": 1})
    with pytest.warns(UserWarning, match="whole number, got 0.05. So lqrnet does not use link_de"):
        assert defaults(Scenario.load(path)) == {"link_jitter": 1}
    Scenario.load(path, keys={"link_delay": None})
    with pytest.raises(ValueError, match="must be a whole number"):
        Scenario.load(path, keys={"link_delay": "link_delay"})


def test_two_rows_of_two_are_a_matrix_unless_they_can_be_pairs():
    pair = Network(np.eye(2) / 2, np.eye(2), comm=[(0, 1)])
    assert links_of(pair, one_way=[[0, 0], [1, 0]]) == {"one_way": [[1, 0]]}
    with pytest.raises(ValueError, match="and also its way back"):
        links_of(pair, one_way=[[0, 1], [1, 0]])
