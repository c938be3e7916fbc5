import io
import zipfile

import numpy as np
import pytest
from helpers import ROOT, assert_same_network, mixed_network, slow
from scipy import sparse
from scipy.io import savemat

from lqrnet import Network, load_network
from lqrnet.envs.scenarios import platoon
from lqrnet.files import binary
from lqrnet.files.network_formats import SUFFIXES

A = [[0.5, -0.25], [1e-3, 2.0]]
PLAIN = "A = [[0.5, -0.25], [1e-3, 2]]\nB = [[1, 0], [0, 1]]\n"


def load(folder, content, name="net.toml"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_network(folder / name)


def load_csv(folder, content, document='A = "m.csv"\nB = [[1, 0], [0, 1]]'):
    (folder / "m.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(folder, document)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "network",
    [
        mixed_network(),
        platoon(3).network,
        Network(1, 1),
        Network(sparse.csr_array((2, 2)), np.eye(2)),
    ],
    ids=["dense", "sparse", "scalar", "unlinked"],
)
def test_round_trip(network, suffix, tmp_path):
    network.save(tmp_path / f"net{suffix}")
    loaded = load_network(tmp_path / f"net{suffix}")
    assert_same_network(loaded, network)
    assert sparse.issparse(loaded.A) == sparse.issparse(network.A)
    assert [path.name for path in tmp_path.iterdir()] == [f"net{suffix}"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_networks_of_format_1_still_open(suffix):
    expected = Network(
        A, sparse.eye_array(2), R=[[2, 0], [0, 3]], weights=[[0.75, 0.25], [0.25, 0.75]]
    )
    assert_same_network(load_network(ROOT / "tests" / "data" / f"network-v1{suffix}"), expected)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    load(tmp_path, PLAIN)
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="net.toml"):
        mixed_network().save(tmp_path / "net.toml")
    assert [path.read_text() for path in tmp_path.iterdir()] == [PLAIN]


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_newlines(encoding, newline, tmp_path):
    def saved(text):
        return text.replace("\n", newline).encode(encoding)

    assert load(tmp_path, saved("# Wärme\n" + PLAIN.lower())).A.tolist() == A
    assert load(tmp_path, saved(f'{{\n"a": {A},\n"B": [1, 0]}}'), "NET.JSON").A.tolist() == A
    assert load_csv(tmp_path, saved("Wärme\n0.5,-0.25\n1e-3,2\n")).A.tolist() == A


@pytest.mark.parametrize(
    "text",
    [
        "0.5\t-0.25\n0.001\t2",
        "0,5\t-0,25\n0,001\t2",
        "0,5;-0,25\n1E-03;2\n",
        "0.5;-0.25;\n0.001;2;\n",
        '"0,5","-0,25"\n"0,001",2',
        '"0.5", "-0.25"\n"0.001", "2"',
        "  5.0e-01  -2.5e-01\n  1.0e-03   2.0e+00\n",
        "0.5 , \u22120.25\n.001 , +2.",
        "0.5,\t-0.25\n0.001,\t2",
        "sep=;\n0,5;-0,25\n0,001;2",
        "x1,x2\n0.5,-0.25\n0.001,2",
        "Plant A; measured, 2024\n\nx1;x2\n0,5;-0,25\n;\n0,001;2\n\n",
        "Matrix A,\n0.5,-0.25\n0.001,2",
        "# made by savetxt\n0.5 -0.25\n0.001 2",
        "Matrix of plant 2\n0.5 -0.25\n0.001 2",
        "Plant A,2024\nx1,x2\n0.5,-0.25\n0.001,2",
        ",x1,x2\nx1,0.5,-0.25\nx2,0.001,2",
        ",0,1\n0,0.5,-0.25\n1,0.001,2",
        ",a,b\n0,0.5,-0.25\n1,0.001,2",
    ],
)
def test_csv_as_people_save_it(text, tmp_path):
    assert load_csv(tmp_path, text).A.tolist() == A


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5,\n0.1,2", "line 1: cell 2 is empty"),
        ("a,b\n\n0.5,1\n,2", "line 4: cell 1 is empty"),
        ("0.5\t\t1\n0.1\t2\t3", "line 1: cell 2 is empty"),
        ("a,b,c\n0.5,1,\n0.1,2,", "line 2: cell 3 is empty"),
        ("0.5,1\n0.1", "line 2: the row has 1 cells"),
        ("0.5,O.1\n0.1,2", "line 1: cell 2 is 'O.1'"),
        ("x,y,0.5\n0.1,2,3\n0.1,2,3", "line 1: cell 1 is 'x'"),
        ("Plant 2\n0.5 1\n0.1 2", "line 1: cell 1 is 'Plant'"),
        ("0,1,x\n0.5,1\n0.1,2", "line 1: cell 3 is 'x'"),
        ("nan,nan\n0.5,1\n0.1,2", "line 1: cell 1 is 'nan'"),
        ("0.5,1\n#N/A,2", "line 2: cell 1 is '#N/A'"),
        ("0.5,1\n0.1,1e999", "line 2: cell 2"),
        ("0.5,1\n0.1,2\ntotal,3", "line 3: cell 1 is 'total'"),
        ("0,5;1.234\n0;2", "line 1: .*one decimal mark"),
        ("1;1.234\n0;2", "line 1: .*thousands"),
        ("1\t2\n1,234\t2", "line 2: .*thousands"),
        ("a,b\n", "no rows of numbers"),
    ],
)
def test_csv_faults_name_the_file_the_line_and_the_cause(text, message, tmp_path):
    with pytest.raises(ValueError, match=f"m.csv.*{message}"):
        load_csv(tmp_path, text)


def test_a_single_column_with_decimal_commas(tmp_path):
    document = f'A = {A}\nB = "m.csv"'
    assert load_csv(tmp_path, "0,05\n1", document).B.tolist() == [[0.05], [1]]
    assert load_csv(tmp_path, "sep=;\n0,5\n1,5", document).B.tolist() == [[0.5], [1.5]]
    assert load_csv(tmp_path, "1,0\n0,1", document).B.tolist() == [[1, 0], [0, 1]]
    assert load_csv(tmp_path, "0,5", 'A = "m.csv"\nB = 1').A.tolist() == [[0.5]]
    with pytest.raises(ValueError, match="line 1: '0,5' may be"):
        load_csv(tmp_path, "0,5\n1,5", document)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (PLAIN + "wieghts = 1", "n.toml", "line 3: unknown key 'wieghts': did you mean 'weights'"),
        (PLAIN + "a = 1", "n.toml", "'A' appears twice"),
        (PLAIN + "R = [[-1, 0], [0, 1]]", "n.toml", "line 3: R must be positive"),
        (PLAIN + "Q = [[1, 0], [0]]", "n.toml", "line 3: Q has rows of different lengths"),
        (PLAIN + "Q = [[true, 0], [0, 1]]", "n.toml", "line 3: row 1 of Q holds True"),
        (PLAIN + 'Q = "absent.csv"', "n.toml", "line 3: there is no file"),
        (PLAIN + 'Q = "../q.csv"', "n.toml", "line 3: .*this file's folder"),
        (
            PLAIN + "Q = {shape = [2, 2], rows = [2], columns = [0], values = [1]}",
            "n.toml",
            "Q.rows",
        ),
        (PLAIN + "version = 5\nnovelty = 1", "n.toml", "Upgrade lqrnet"),
        (PLAIN + 'version = "1"', "n.toml", "version must be a whole number"),
        ("A = [[1,, 2]]", "n.toml", "line 1"),
        ("A = 1", "n.toml", "B is missing"),
        ("", "n.toml", "empty"),
        ('{"A": 1,\n"B": [[null]]}', "n.json", "line 2: row 1 of B holds None"),
        ('{"A": 1,\n"B": 1,,}', "n.json", "line 2"),
        ('{"A": 1, "B": 1, "A": 2}', "n.json", "'A' appears twice"),
        ("[1]", "n.json", "expected keys"),
        pytest.param("[" * 100_000, "n.json", "nested too deeply", id="nested"),
        (b"PK\x03\x04\0\0", "n.json", "binary"),
        (b"text", "n.npz", "not a .npz file"),
        (b"text", "n.mat", "cannot be read"),
        (b"MATLAB 7.3 MAT-file", "n.mat", "cannot be read as a -v7.3"),
        (b"# Created by Octave 8", "n.mat", "save it with -v7"),
        (b"text", "n.xlsx", "cannot be read"),
        (PLAIN + 'Q = "/other/q.csv"', "n.toml", "line 3: .*this file's folder"),
        (PLAIN + 'Q = "D:q.csv"', "n.toml", "line 3: .*this file's folder"),
        (PLAIN + "Q = '\\\\host\\q.csv'", "n.toml", "line 3: .*this file's folder"),
        (PLAIN + "noise_std = [1, 2, 3]", "n.toml", "line 3: noise_std must be a number, or one"),
        (PLAIN + "action_limit = [1, 0]", "n.toml", r"line 3: action_limit\[1\] must be above 0"),
        (PLAIN + "max_cycles = 1.5", "n.toml", "line 3: max_cycles must be a whole"),
        (PLAIN + "initial_gain = [[1, 2]]", "n.toml", "line 3: initial_gain must have shape"),
        (PLAIN + 'state_names = ["x"]', "n.toml", "line 3: state_names must have 2"),
        (PLAIN + 'continuous = "no"', "n.toml", "line 3: continuous must be true or false"),
        (PLAIN + "dt = -2", "n.toml", "line 3: dt must be at least 0"),
        ("A", "n.pkl", "must end in"),
    ],
)
def test_document_faults(content, name, message, tmp_path):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        load(tmp_path, content, name)


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_habits(compressed, tmp_path):
    variables = {
        "a": sparse.csc_array(np.eye(3)),
        "B": np.ones((3, 2), np.uint8),
        "State_Dims": [[1.0], [2.0]],
        "action_dims": [[1.0, 1.0]],
        "comm": [[0.0, 1.0]],
    }
    savemat(tmp_path / "n.mat", variables, do_compression=compressed)
    net = load_network(tmp_path / "n.mat")
    assert (net.state_dims, net.comm, sparse.issparse(net.A)) == ((1, 2), [(0, 1)], True)
    savemat(tmp_path / "n.mat", variables | {"comm": [[1.0, 2.0]]})
    with pytest.raises(ValueError, match="numbered from 0"):
        load_network(tmp_path / "n.mat")


@pytest.mark.filterwarnings("ignore:.*looks continuous")
@pytest.mark.parametrize("places", [100, slow(1500)])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_damage_gives_a_network_or_an_error_that_names_the_file(suffix, places, tmp_path):
    intact = (ROOT / "tests" / "data" / f"network-v1{suffix}").read_bytes()
    messages = []
    for position in range(0, len(intact), 1 + len(intact) // places):
        for value in (0, 14, 200):
            damaged = intact[:position] + bytes([value]) + intact[position + 1 :]
            try:
                load(tmp_path, damaged, f"n{suffix}")
            except ValueError as error:
                messages.append(str(error))
    assert messages
    assert all(f"n{suffix}" in message for message in messages)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.savez(tmp_path / "n.npz", A=np.array([Trap()]), B=1)
    with pytest.raises(ValueError, match="pickled"):
        load_network(tmp_path / "n.npz")
    assert not (tmp_path / "sprung").exists()


def test_oversized_input_is_refused_before_it_is_read(tmp_path, monkeypatch):
    with (tmp_path / "n.toml").open("wb") as file:
        file.truncate(17 * 2**20)
    with pytest.raises(ValueError, match="limit for its kind is 16 MiB"):
        load_network(tmp_path / "n.toml")

    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "n.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    with pytest.raises(ValueError, match="too large"):
        load_network(tmp_path / "n.npz")

    monkeypatch.setattr(binary, "MAX_BINARY_BYTES", 2**20)
    savemat(tmp_path / "n.mat", {"A": np.eye(1000), "B": np.eye(1000)}, do_compression=True)
    with pytest.raises(ValueError, match="unpacked"):
        load_network(tmp_path / "n.mat")
    with pytest.raises(ValueError, match="limit for reading"):
        Network(np.eye(1000), np.eye(1000)).save(tmp_path / "n.npz")
