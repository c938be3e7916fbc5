"""Sensors and noise matrices in our own files, and in those of other programs."""

import re
import warnings

import numpy as np
import pytest
from helpers import ROOT, assert_same_network
from scipy import signal, sparse
from scipy.io import savemat

from lqrnet import Network, Scenario, load_network
from lqrnet.files.network_formats import SCENARIO_KEYS, SUFFIXES, NetworkFile
from lqrnet.support.arrays import dense

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A = np.array([[0.0, 1, 0, 0], [-2, -1, 1, 0], [0, 0, 0, 1], [1, 0, -3, -1]])
B = np.array([[0.0, 0], [1, 0], [0, 0], [0, 2]])
C = np.array([[1.0, 0, 0, 0], [0, 0, 2, 0]])
G = np.array([[0.0], [1], [0], [0.5]])
ZERO, ONES = np.zeros((2, 2)), np.ones((2, 2))
MASS = np.eye(4) + 0.2 * np.eye(4, k=1)
AD, BD, *_ = signal.cont2discrete((A, B, C, ZERO), 0.1)
GD = signal.cont2discrete((A, G, C, ZERO[:, :1]), 0.1)[1]
TEXT = f"A = {AD.tolist()}\nB = {BD.tolist()}\n"


@pytest.fixture
def mat(tmp_path):
    def save(**variables):
        savemat(tmp_path / "plant.mat", variables)
        return tmp_path / "plant.mat"

    return save


def toml(folder, lines):
    (folder / "plant.toml").write_text(TEXT + lines)
    return folder / "plant.toml"


def assert_is(net, C=None, G=None):
    expected = (AD, BD, np.eye(4) if C is None else C, np.eye(4) if G is None else G)
    for found, matrix in zip((net.A, net.B, net.C, net.G), expected, strict=True):
        np.testing.assert_allclose(dense(found), matrix, atol=1e-12, strict=True)


def first_suggestion(refusal):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*does not use")
        return eval(re.search(r": (load_network\(.*\)), or ", str(refusal.value))[1])


def sensed_scenario():
    network = Network(
        [[0.5, -0.25, 0], [0, 1, 0.125], [0, 0, 2]],
        [[0], [0.5], [1]],
        state_dims=[1, 1, 1],
        action_owners=[1],
        C=sparse.csr_array([[0, 0.1, 1], [1, 0, 0], [0, 3, 0], [1, 1, 1]]),
        G=[[1, 0], [0, 1 / 3], [0.5, 0]],
        output_owners=[2, 0, 2, 0],
        output_names=["θ", 'the "level"', "flow", "sum"],
    )
    gain = np.array([[0, 1, 1.5, 0]])
    return Scenario(network, noise_std=[0.1, 0.2], initial_gain=gain, sensor_std=[0, 0.1, 1, 2])


SCENARIOS = {
    "all": sensed_scenario(),
    "noisy states": Scenario(Network(AD, BD), sensor_std=0.25),
    "one output": Scenario(Network(AD, BD, C=C[0], output_names=["y"]), sensor_std=0.5),
    "one noise": Scenario(Network(AD, BD, G=G)),
    "one state": Scenario(Network(0.5, 1, C=[[1], [2]], G=[[1, 2, 3]])),
    "swapped": Scenario(Network(AD, BD, output_owners=[1, 1, 0, 0])),
    "named": Scenario(Network(AD, BD, output_names=list("abcd"))),
}


def assert_same_scenario(found, expected):
    assert_same_network(found.network, expected.network)
    for key in SCENARIO_KEYS:
        np.testing.assert_array_equal(getattr(found, key), getattr(expected, key), err_msg=key)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("name", SCENARIOS)
def test_sensors_are_read_back_exactly_and_earlier_releases_refuse_them(name, suffix, tmp_path):
    SCENARIOS[name].save(path := tmp_path / f"plant{suffix}")
    assert_same_scenario(Scenario.load(path), SCENARIOS[name])
    assert_same_scenario(Scenario.load(path, outputs=True), SCENARIOS[name])
    assert NetworkFile(path).variables["version"] == 3


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_networks_of_format_3_still_open(suffix):
    stored = Scenario.load(ROOT / "tests" / "data" / f"network-v3{suffix}")
    assert_same_scenario(stored, sensed_scenario())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_file_with_nothing_new_is_of_version_2(suffix, tmp_path):
    Scenario(Network(AD, BD)).save(path := tmp_path / f"plant{suffix}")
    variables = NetworkFile(path).variables
    assert (variables["version"], "sensor_std" in variables) == (2, False)
    assert load_network(path, outputs=True).reads_states


@pytest.mark.parametrize("version", [{}, {"version": 2}])
def test_a_foreign_file_is_the_plant_that_it_always_was(version, mat):
    sensors = {"output_dims": [2, 0], "sensor_std": 0.1, "output_name": "y"}
    path = mat(A=AD, B=BD, C=C, D=ONES, G=GD, **sensors, **version)
    with pytest.warns(UserWarning, match='use C .*D .*G .*sensor_std .*"G": "G".*outputs=True'):
        scenario = Scenario.load(path)
    assert_is(scenario.network)
    assert scenario.sensor_std == 0


def test_the_warning_names_the_keys_of_a_generalised_plant(mat):
    with pytest.warns(UserWarning, match='keys={"G": "B1"}.*keys={"C": "C2"}'):
        load_network(mat(A=AD, B1=GD, B2=BD, C1=ONES @ C, C2=C), keys={"B": "B2"})


def test_both_cases_of_a_letter_can_be_set_aside(mat):
    path = mat(A=AD, B=BD, C=C, c=C, G=G, g=G)
    assert_is(load_network(path, keys=dict.fromkeys("CcGg")))


@pytest.mark.parametrize(
    ("variables", "arguments"),
    [
        ({"B": B, "C": C, "D": ZERO, "G": G}, {"outputs": True, "keys": {"G": "G"}}),
        ({"B1": G, "B2": B, "C": C, "D": 0}, {"outputs": True, "keys": {"B": "B2", "G": "B1"}}),
        ({"B1": G, "B2": B, "C2": C, "D22": ZERO}, {"keys": {"B": "B2", "C": "C2", "G": "B1"}}),
        ({"b": B, "c": C, "d": [], "w": G.ravel()}, {"outputs": True, "keys": {"g": "w"}}),
        (
            {name: sparse.csc_array(M) for name, M in {"B": B, "C": C, "D": ZERO, "G": G}.items()},
            {"outputs": True, "keys": {"G": "G"}},
        ),
        (
            {"E": MASS, "A": MASS @ A, "B": MASS @ B, "C": C, "Bw": MASS @ G},
            {"outputs": True, "keys": {"G": "Bw"}},
        ),
        (
            {"E": 2 * np.eye(4), "A": 2 * A, "B": 2 * B, "C": C, "Bw": sparse.csc_array(2 * G)},
            {"outputs": True, "keys": {"G": "Bw"}},
        ),
    ],
    ids=["plain", "B1", "generalised", "lower case", "sparse", "descriptor", "diagonal E"],
)
@pytest.mark.parametrize("in_struct", [False, True])
def test_c_and_g_are_used_when_asked_for(variables, arguments, in_struct, mat):
    variables = {"A": A} | variables
    net = load_network(mat(**{"sys": variables} if in_struct else variables), dt=0.1, **arguments)
    assert_is(net, C, GD)
    assert net.output_dims == (1, 1)


def test_outputs_bring_their_names_owners_and_noise(mat):
    names = np.array(["left", "right"], dtype=object)
    path = mat(A=AD, B=BD, C=C, OutputName=names, output_owners=[1, 1], sensor_std=[0.1, 0.2])
    scenario = Scenario.load(path, outputs=True)
    assert (scenario.network.output_names, scenario.network.output_dims) == (tuple(names), (0, 2))
    assert scenario.sensor_std.tolist() == [0.1, 0.2]


def test_a_missing_c_is_refused_with_the_call_that_works(mat):
    with pytest.raises(ValueError, match="the key C is missing") as refusal:
        load_network(mat(A=AD, B=BD, C1=np.eye(4), C2=C), outputs=True)
    assert "--key C=C2 --outputs" in str(refusal.value)
    assert_is(first_suggestion(refusal), C)


@pytest.mark.parametrize(
    ("b", "c", "d"),
    [
        ("B", "C", "D"),
        ("B2", "C2", "D22"),
        ("B2", "C2", "D"),
        ("B2", "C", "D2"),
        ("B", "C", "D22"),
        ("B", "C1", "D12"),
        ("Bu", "Cy", "Dyu"),
        ("B_u", "C_y", "D_yu"),
        ("Bu", "C", "Du"),
        ("Bd", "Cd", "Dd"),
    ],
)
def test_a_direct_feedthrough_is_refused(b, c, d, mat):
    path = mat(A=AD, **{b: BD, c: C, d: [[0, 0], [0.5, 0]]})
    with pytest.raises(ValueError, match=r"direct feedthrough: D\[1, 0\] is 0.5") as refusal:
        load_network(path, keys={"B": b, "C": c})
    assert f"If {d} is something else" in str(refusal.value)
    assert_is(first_suggestion(refusal), C)


def test_no_suggested_call_drops_a_feedthrough_unasked(mat):
    with pytest.raises(ValueError, match="the key B is missing") as refusal:
        load_network(mat(A=AD, B2=BD, C=C, D=ONES), outputs=True)
    with pytest.raises(ValueError, match="direct feedthrough"):
        first_suggestion(refusal)


def test_other_feedthroughs_of_a_generalised_plant_are_named(mat):
    path = mat(A=AD, B1=GD, B=BD, C1=C, C=C, D11=0 * G[:2], D12=ONES, D21=G[:2])
    with pytest.warns(UserWarning, match=r"use C1 .*D12 .*D21 \(2×1\).*is not read.*sensor_std"):
        assert_is(load_network(path, keys={"G": "B1"}, outputs=True), C, GD)


@pytest.mark.parametrize(("rows", "name", "value"), [(1, "Dyw", 0.1), (3, "H", np.ones((3, 1)))])
def test_whatever_could_reach_the_outputs_is_named(rows, name, value, mat):
    path = mat(A=AD, B=BD, C=np.eye(rows, 4), **{name: value})
    with pytest.warns(UserWarning, match=f"does not use {name} "):
        load_network(path, outputs=True)


def test_a_transposed_c_is_turned(mat):
    with pytest.warns(UserWarning, match="its transpose is read as C"):
        assert_is(load_network(mat(A=AD, B=BD, C=C.T), outputs=True), C)
    assert_is(load_network(mat(A=AD, B=BD, C=C[:1].T), outputs=True), C[:1])


def test_outputs_without_a_clear_owner_are_split_with_a_warning(mat):
    with pytest.warns(UserWarning, match="3 outputs do not split evenly.*output_owners"):
        net = load_network(mat(A=AD, B=BD, C=np.tri(3, 4, 1)), outputs=True)
    assert net.output_dims == (2, 1)


def test_text_uses_c_once_it_speaks_of_sensors(tmp_path):
    matrices = f"C = {C.tolist()}\nG = {GD.tolist()}\n"
    with pytest.warns(UserWarning, match="does not use C .*outputs=True"):
        assert_is(load_network(toml(tmp_path, matrices)), None, GD)
    for line in ("version = 3", "sensor_std = 0", "output_dims = [1, 1]"):
        assert_is(load_network(toml(tmp_path, matrices + line)), C, GD)
    assert_is(load_network(toml(tmp_path, matrices + "version = 3"), keys={"C": None}), None, GD)


def test_c_and_g_may_be_tables(tmp_path):
    (tmp_path / "C.csv").write_text(",x1,x2,x3,x4\nleft,1,0,0,0\nright,0,0,2,0\n")
    (tmp_path / "G.csv").write_text("sep=;\n0\n1\n0\n0,5\n")
    lines = 'C = "C.csv"\nG = "G.csv"\n'
    assert_is(load_network(toml(tmp_path, lines), outputs=True), C, G)
    with pytest.warns(UserWarning, match="left, right and right, left .* different orders"):
        load_network(toml(tmp_path, lines + 'output_names = ["right", "left"]'))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("C = [[1, 0]]", "line 3: C must have a column for each of A's 4 states"),
        ("G = [[1, 0]]", "line 3: G must have a row for each of A's 4 states"),
        ("D = 2", "line 3: the plant has a direct feedthrough"),
        ("output_dims = [1, 1]", "line 3: output_dims adds up to 2"),
        ("sensor_std = -1", "line 3: sensor_std must be at least 0"),
        ("sensor_std = [1, 1]", r"line 3: sensor_std .* one per output \(4\)"),
        ("noise_std = [1, 1, 1, 1]\nG = [1, 0, 0, 0]", r"line 3: .* one per column of G \(1\)"),
        ("initial_gain = [[0, 0, 0, 0], [0, 0, 0, 0]]\nC = [1, 0, 0, 0]", r"shape \(2, 1\)"),
        ("G = {shape = [4, 9000000], rows = [0], columns = [0], values = [1]}", "G declares"),
        ("sensor_sd = 1", "did you mean 'sensor_std'"),
    ],
)
def test_faults_name_the_line_and_the_cause(lines, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load_network(toml(tmp_path, lines + "\nversion = 3"))


def test_a_plant_that_cannot_be_detected_is_refused(mat):
    with pytest.raises(ValueError, match="plant.mat: the plant cannot be detected"):
        load_network(mat(A=np.diag([0.5, 1.1]), B=np.eye(2), C=[1, 0]), outputs=True)


def test_outputs_is_true_or_false(mat):
    with pytest.raises(ValueError, match="outputs must be True or False"):
        load_network(mat(A=AD, B=BD), outputs=[0, 1])
