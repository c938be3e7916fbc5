"""State-space models as MATLAB and NumPy users keep them, and whole scenarios in one file."""

import re
import warnings

import h5py
import numpy as np
import pytest
from helpers import ROOT, assert_same_network
from scipy import signal, sparse
from scipy.io import savemat

import lqrnet
from lqrnet import Network, Scenario, load_network
from lqrnet.files.network_formats import SCENARIO_KEYS, SUFFIXES
from lqrnet.models import looks_continuous, looks_sampled
from lqrnet.support.arrays import dense

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A = np.array([[0.0, 1, 0, 0], [-2, -1, 1, 0], [0, 0, 0, 1], [1, 0, -3, -1]])
B = np.array([[0.0, 0], [1, 0], [0, 0], [0, 2]])
C, D = np.eye(1, 4), np.zeros((1, 2))
AD, BD, *_ = signal.cont2discrete((A, B, C, D), 0.1)
MASS = np.eye(4) + 0.2 * np.eye(4, k=1)


def save_v73(path, variables):
    """Write as MATLAB does: HDF5 behind a 512-byte header, with the axes reversed."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, inner in value.items():
                put(node, field, inner)
        elif isinstance(value, np.ndarray) and value.dtype.names:  # an array of structs
            node, kind = group.create_group(name), "struct"
            store = group.file.require_group("#refs#")
            for field in value.dtype.names:
                parts = [put(store, f"{field}{k}", part) for k, part in enumerate(value[field])]
                node.create_dataset(field, data=[[p.ref] for p in parts], dtype=h5py.ref_dtype)
        elif sparse.issparse(value):
            node, kind, columns = group.create_group(name), "double", sparse.csc_array(value)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["data"] = columns.data
            node["ir"], node["jc"] = np.uint64(columns.indices), np.uint64(columns.indptr)
        elif isinstance(value, str):
            node = group.create_dataset(name, data=np.uint16([[ord(c)] for c in value]))
            kind = "char"
        elif np.size(value) == 0:
            node, kind = group.create_dataset(name, data=np.uint64([0, 0])), "double"
            node.attrs["MATLAB_empty"] = np.uint8(1)
        elif np.asarray(value).dtype == object:
            store = group.file.require_group("#refs#")
            cells = [[put(store, f"{name}{k}", text).ref] for k, text in enumerate(value)]
            node, kind = group.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=["v7", "v7.3"])
def mat(request, tmp_path):
    def save(**variables):
        (savemat if request.param == "v7" else save_v73)(tmp_path / "plant.mat", variables)
        return tmp_path / "plant.mat"

    return save


def assert_is_the_held_plant(net):
    np.testing.assert_allclose(dense(net.A), AD, atol=1e-12)
    np.testing.assert_allclose(dense(net.B), BD, atol=1e-12)


def suggested_calls(path, **arguments):
    """Return the message of a refusal, and the networks that the calls in it give."""
    with pytest.raises(ValueError, match="The file holds") as refusal:
        load_network(path, **arguments)
    calls = re.findall(r": (load_network\(.*\)), or ", str(refusal.value))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*does not use")  # the variables that were not chosen
        return str(refusal.value), [eval(call) for call in calls]


@pytest.mark.parametrize(
    "variables",
    [
        {
            "A": A,
            "B": B,
            "C": np.eye(4),
            "D": D,
            "name": "two masses",
            "version": "2b",
            "t": np.arange(9),
        },
        {"A": A, "B": B, "C1": np.eye(4), "D12": D, "nx": 4, "nu": 2},
        {"A": sparse.csc_array(A), "B": B, "S": np.eye(4), "R": MASS, "hsv": np.ones((4, 1))},
        {"a": A.astype(np.int8), "b": B.astype(np.uint8), "c": np.eye(4)},
        {"A": A, "a": 3.0, "B": B, "b": [1, 2], "heights": [1, 2], "comment": "x"},
        {"sys": {"A": A, "B": B, "E": np.zeros((0, 0)), "Ts": 0}, "other": {"mass": 5}},
        {"Problem": {"A": sparse.csc_array(MASS @ A), "aux": {"E": MASS, "B": MASS @ B}}},
        {"E": sparse.diags_array([1e-9, 1, 1, 1.0]), "A": A * [[1e-9], [1], [1], [1]], "B": B},
    ],
    ids=["abcd", "compleib", "slicot", "integers", "workspace", "struct", "nested", "diagonal-E"],
)
def test_a_continuous_model_loads_as_it_is(variables, mat):
    net = load_network(mat(**variables), dt=0.1)
    assert_is_the_held_plant(net)
    assert dense(net.Q).tolist() == np.eye(4).tolist()
    assert dense(net.R).tolist() == np.eye(2).tolist()


def test_numbers_and_names_as_matlab_stores_them(mat):
    names = np.array(["x1", "v1 ", "x2", "Geschwindigkeit ü"], dtype=object)
    path = mat(A=AD, B=BD, Q=3, R=0.5, StateName=names, noise_std=[1, 2, 3, 4], max_cycles=7.0)
    scenario = Scenario.load(path)
    assert (scenario.network.Q[3, 3], scenario.network.R.tolist()) == (3, [[0.5, 0], [0, 0.5]])
    assert scenario.network.state_names[::3] == ("x1", "Geschwindigkeit ü")
    assert (scenario.noise_std.tolist(), scenario.max_cycles) == ([1, 2, 3, 4], 7)
    assert load_network(mat(A=AD, B=BD[:, 0])).B.tolist() == BD[:, :1].tolist()


def test_a_numpy_file_may_hold_other_things(tmp_path):
    np.savez(tmp_path / "p.npz", A=A, B=B, notes={"by": "me"}, Ts=0.1, **{"run.1": [1]})
    assert_is_the_held_plant(load_network(tmp_path / "p.npz", continuous=True))


@pytest.mark.parametrize(
    ("variables", "arguments", "cause"),
    [
        ({"A": A, "B1": np.eye(4), "B2": B}, {}, r"B is missing\nThe file holds A \(4×4\), B1"),
        ({"Ac": A, "Bc": B, "Cc": C}, {}, "A is missing"),
        ({"one": {"A": A, "B": B}, "two": {"A": 2 * A, "B": B}}, {}, "2 models"),
        ({"A": A, "B": B, "Ts": 0.1}, {}, "is the model continuous"),
        ({"A": AD, "B": BD, "dt": 0.1}, {"dt": 0.1}, "is the model continuous"),
        ({"A": AD, "B": BD, "version": 1}, {"dt": 0.1}, "already discrete"),
        ({"A": AD, "B": BD, "Ts": -1}, {"dt": 0.1}, "already discrete"),
        ({"A": AD, "B": BD, "continuous": 0}, {"continuous": True}, "already discrete"),
        ({"A": A, "B": B, "Ts": 0}, {}, "needs dt"),
        ({"A": A, "B": B, "E": np.ones((4, 1))}, {"dt": 0.1}, "E must have shape"),
        ({"A": A, "B": B, "R": np.eye(4)}, {"dt": 0.1}, "R must have shape"),
        ({"A": A, "B": B, "version": 2019}, {"dt": 0.1}, "Upgrade lqrnet"),
        ({"A": AD, "B": BD, "state_dim": [2, 2]}, {}, "did you mean 'state_dims'"),
        ({"A": AD, "B": BD, "state_dims": [2, 2]}, {"n_agents": 3}, "fixed size of 2"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*looks")  # the second reading is wrong, and is told so
def test_a_refusal_shows_the_call_that_works(variables, arguments, cause, tmp_path):
    savemat(tmp_path / "plant.mat", variables)
    message, networks = suggested_calls(tmp_path / "plant.mat", **arguments)
    assert re.search(cause, message)
    assert_is_the_held_plant(networks[0])


def test_a_step_alone_is_a_question(tmp_path):
    path, text = tmp_path / "p.toml", f"A = {A.tolist()}\nB = {B.tolist()}\nD = [0]\ndt = 0.1\n"
    path.write_text(text)
    message, (held, taken) = suggested_calls(path)
    assert "line 4: is the model continuous?" in message
    assert "or --discrete" in message
    assert_is_the_held_plant(held)
    assert taken.A.tolist() == A.tolist()
    path.write_text(text + "continuous = true")
    assert_is_the_held_plant(load_network(path))
    assert_same_network(load_network(path, dt=0.5), Network.from_continuous(A, B, 0.5))


def test_a_saved_network_is_never_held_again(tmp_path):
    Network.from_continuous(A, B, 0.1).save(tmp_path / "p.npz")
    assert_is_the_held_plant(load_network(tmp_path / "p.npz", dt=0.1))  # the file's own step
    with pytest.raises(ValueError, match="already discrete with step 0.1"):
        load_network(tmp_path / "p.npz", dt=0.2)
    Network(AD, BD).save(tmp_path / "p.npz")
    with pytest.raises(ValueError, match="already discrete"):
        load_network(tmp_path / "p.npz", dt=0.1)


@pytest.mark.parametrize(
    ("variables", "arguments", "doubt"),
    [
        ({"A": A, "B": B}, {}, "looks continuous.*dt=0.1"),
        ({"A": AD, "B": BD}, {"dt": 0.1}, "looks already discrete"),
        (
            {"A": A, "B": B, "Ad": AD, "Bd": BD},
            {"keys": {"A": "Ad"}},
            r"does not use Bd \(4×2\), which",
        ),
        ({"A": AD, "B": BD, "M": MASS}, {}, "does not use M .*mass matrix"),
        ({"A": AD, "B": BD, "B1": BD, "B2": BD}, {}, "does not use B1 .*B2"),
        ({"A": AD, "B": BD, "R": 470.0, "L": 0.01}, {}, "R is read as our R"),
        ({"A": AD, "B": BD, "r": 0.3, "g": 9.81}, {}, "r is left alone"),
        ({"A": AD, "B": BD, "reduced": {"A": 1, "B": 1}}, {}, "does not use reduced.A"),
        ({"A": AD, "B": BD[:, ::-1] * (B[:, ::-1] != 0)}, {"n_agents": 2}, "does not drive"),
    ],
)
def test_what_may_be_another_plant_gets_a_warning(variables, arguments, doubt, tmp_path):
    savemat(tmp_path / "plant.mat", variables)
    with pytest.warns(UserWarning, match=doubt):
        load_network(tmp_path / "plant.mat", **arguments)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("C", C),
        ("C", 2 * np.eye(4)),
        ("D", np.ones((4, 2))),
        ("N", np.ones((4, 2))),
        ("G", np.eye(4)),
        ("disturbance", np.ones((4, 1))),
        ("Rw", np.eye(2) / 2),
        ("L", sparse.csc_array([[1.0, -1], [-1, 1]])),
        ("adjacency", np.zeros((2, 2))),
        ("pairs", np.array([[0, 1], [1, 0], [0, 1]])),
        ("sizes", np.array([3, 1])),
        ("InputDelay", 2),
        ("sample_time", 0.5),
        ("Tsamp", 0.5),
        ("input_scale", 1000),
        ("discount", 0.9),
        ("note", "in continuous time"),
        ("cost.Q", 5),
        ("settings.Ts", 0),
    ],
)
def test_a_variable_that_could_matter_is_named_until_it_is_set_aside(name, value, mat):
    outer, _, field = name.partition(".")
    path = mat(A=AD, B=BD, **{outer: {field: value} if field else value})
    with pytest.warns(UserWarning, match=f"does not use {name} ") as said:
        assert_is_the_held_plant(load_network(path))
    (warning,) = said
    assert_is_the_held_plant(eval(re.search(r"load_network\(.*\)", str(warning.message))[0]))


def test_what_cannot_matter_is_passed_over(mat):
    harmless = {"N": np.zeros((4, 2)), "InputDelay": 0, "x0": np.ones(4), "g": 9.81, "nx": 4}
    harmless |= {"time": np.arange(50.0), "photo": np.ones((30, 30)), "note": "discrete time"}
    harmless |= {"trajectory": np.ones((4, 500))}
    assert_is_the_held_plant(load_network(mat(A=AD, B=BD, comments=3, **harmless)))


@pytest.mark.parametrize("name", ["RR", "Ts"])
def test_only_an_unused_variable_can_be_set_aside(name, mat):
    with pytest.raises(ValueError, match=f"unknown key '{name}'"):
        load_network(mat(A=AD, B=BD, R=2, Ts=-1), keys={name: None})


def test_the_rest_of_a_named_file_is_named_too(tmp_path):
    np.savez(tmp_path / "all.npz", A=AD, B=BD, E=MASS, Q=7)
    (tmp_path / "p.toml").write_text('A = "all.npz"\nB = "all.npz"\nQ = 2\nC = [1, 0, 0, 0]')
    with pytest.warns(UserWarning, match=r"use C \(4\), all.npz:E \(4×4\), which"):
        load_network(tmp_path / "p.toml")


def test_a_small_a_beside_a_is_no_second_model(mat):
    assert_is_the_held_plant(load_network(mat(sys={"A": AD, "B": BD, "a": 3.0})))


def test_an_array_of_structs(mat):
    models = np.array([(AD / 2, BD / 2), (AD, BD)], dtype=[("A", object), ("B", object)])
    with pytest.warns(UserWarning, match=r"does not use sys\(1\).A"):
        assert_is_the_held_plant(load_network(mat(sys=models), keys={"A": "sys(2).A"}))


def element(code, data):
    return np.int32([code, len(data)]).tobytes() + data + bytes(-len(data) % 8)


def test_objects_keep_their_names_and_do_no_harm(tmp_path):
    def opaque(name):
        texts = b"".join(element(1, text) for text in (name, b"MCOS", b"tf"))
        return element(14, element(6, np.int32([17, 0]).tobytes()) + texts + element(14, b""))

    path = tmp_path / "p.mat"
    savemat(path, {"A": AD, "B": BD})
    path.write_bytes(path.read_bytes() + opaque(b"inner") + opaque(b"outer"))
    assert_is_the_held_plant(load_network(path))
    with pytest.raises(ValueError, match=r"inner \(a MATLAB object\), outer \(a MATLAB"):
        load_network(path, keys={"B": "inner"})


@pytest.mark.parametrize("length", [9, 2**31 - 1])
def test_an_unreadable_text_matters_only_if_it_is_needed(length, tmp_path):
    path = tmp_path / "p.mat"
    savemat(path, {"sys": {"A": AD, "B": BD, "title": "seven.."}})
    shapes = (np.int32([5, 8, 1, k]).tobytes() for k in (7, length))
    path.write_bytes(path.read_bytes().replace(*shapes))
    assert_is_the_held_plant(load_network(path))
    with pytest.raises(ValueError, match="sys.title is unreadable"):
        load_network(path, keys={"Q": "title"})


def test_a_wrong_checksum_is_noticed(tmp_path):
    path = tmp_path / "p.mat"
    savemat(path, {"A": AD, "B": BD}, do_compression=True)
    path.write_bytes(path.read_bytes()[:-4] + bytes(4))
    with pytest.raises(ValueError, match="cannot be read"):
        load_network(path)


def test_of_a_variable_that_was_saved_twice_the_last_counts(tmp_path):
    with (tmp_path / "p.mat").open("wb") as file:
        savemat(file, {"A": A, "B": BD})
        savemat(file, {"A": AD})
    with pytest.warns(UserWarning, match=r"does not use A \(earlier\)"):
        assert_is_the_held_plant(load_network(tmp_path / "p.mat"))


def test_a_text_is_never_offered_as_a_matrix(tmp_path):
    savemat(tmp_path / "p.mat", {"Author": "me", "plant": AD, "B": BD}, format="4")
    assert_is_the_held_plant(suggested_calls(tmp_path / "p.mat")[1][0])
    savemat(tmp_path / "p.mat", {"Aclass": "x", "nx": 4, "ABCD": np.ones((5, 6))}, format="4")
    with pytest.raises(ValueError, match=r"Dymola.*A = ABCD\(1:nx, 1:nx\)"):
        load_network(tmp_path / "p.mat")


@pytest.mark.parametrize("shape", [(3_000_000, 3_000_000), (2, 3_000_000)])
def test_a_size_that_is_only_declared_is_refused(shape, mat):
    def one_entry(*shape):
        return sparse.csc_array(([1.0], ([0], [0])), shape)

    with pytest.raises(ValueError, match="only 2 entries.*limited to 100,000"):
        load_network(mat(A=one_entry(shape[0], shape[0]), B=one_entry(*shape)))


def test_an_array_that_hdf5_only_declares_is_refused(tmp_path):
    save_v73(tmp_path / "p.mat", {"B": np.ones((3000, 1))})
    with h5py.File(tmp_path / "p.mat", "r+") as file:
        file.create_dataset("A", (3000, 3000), float, chunks=True)
    with pytest.raises(ValueError, match="A is unreadable.*holds less"):
        load_network(tmp_path / "p.mat")


def test_very_many_inputs_get_no_dense_cost():
    assert sparse.issparse(Network(1, np.ones((1, 5000)), state_dims=[1]).R)


@pytest.mark.parametrize("noise", [0, 1e-300, 1e-16, -1e-9, 1e-7])
def test_round_off_does_not_hide_a_continuous_plant(noise):
    slow_pendulum = np.array([[noise, 1], [0.81, noise]])
    assert looks_continuous(slow_pendulum)
    assert not looks_sampled(slow_pendulum)


@pytest.mark.parametrize(("size", "ratio"), [(20, 2), (40, 8), (6, 1), (20, 30), (501, 5)])
def test_a_stable_step_is_never_held_in_silence(size, ratio):
    diffusion = ratio * (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1))
    step = np.linalg.solve(np.eye(size) + diffusion, np.eye(size) - diffusion)
    assert looks_sampled(step)
    assert size < 20 or not looks_continuous(step)


def test_a_fast_swing_is_continuous_even_if_it_grows():
    assert looks_continuous(np.array([[0.1, 1], [-20, 0.1]]))
    assert not looks_continuous(np.array([[2.5, 0.1], [-0.1, 2.5]]))


def test_looks():
    pendulum, integrators = [[0, 1], [9.8, -0.1]], [[0, 1], [0, 0]]
    assert all(
        looks_continuous(np.array(M))
        for M in (A, pendulum, integrators, [[1, 9], [-9, -4]], [[9, 1], [0, -5]])
    )
    for name in lqrnet.envs.scenarios.SCENARIOS:
        assert not looks_continuous(lqrnet.make_lqr_network(name).network.A), name


@pytest.mark.parametrize("E", [np.diag([1.0, 1, 1, 0]), np.arange(16.0).reshape(4, 4) / 7])
def test_a_singular_descriptor_is_refused(E, mat):
    with pytest.raises(ValueError, match="plant.mat: E is singular"):
        load_network(mat(A=A, B=B, E=E), dt=0.1)


def test_text_without_dimensions_does_not_crash_the_process(tmp_path):
    savemat(tmp_path / "p.mat", {"A": AD, "B": BD, "note": "x"})
    dimensions = np.int32([5, 8, 1, 1]).tobytes()
    damaged = (
        (tmp_path / "p.mat").read_bytes().replace(dimensions, np.int32([5, 0, 1, 1]).tobytes())
    )
    (tmp_path / "p.mat").write_bytes(damaged)
    with pytest.raises(ValueError, match="damaged"):
        load_network(tmp_path / "p.mat")


def test_an_object_is_explained(tmp_path):
    save_v73(tmp_path / "p.mat", {"sys": np.uint32([1, 2])})
    with h5py.File(tmp_path / "p.mat", "r+") as file:
        file["sys"].attrs["MATLAB_object_decode"] = 3
    with pytest.raises(ValueError, match="sys is a MATLAB object.*ssdata"):
        load_network(tmp_path / "p.mat")


def test_n_agents_splits_as_evenly_as_it_can(tmp_path):
    path = tmp_path / "p.npz"
    np.savez(path, A=np.eye(7) / 2, B=np.ones((7, 2)))
    with pytest.warns(UserWarning, match="do not split evenly.*n_agents=2"):
        assert load_network(path).state_dims == (4, 3)
    net = lqrnet.make_lqr_network(path, n_agents=3).network
    assert (net.state_dims, net.action_dims) == ((3, 2, 2), (1, 1, 0))
    assert load_network(path, n_agents=1).action_dims == (2,)
    with pytest.raises(ValueError, match="only 7 states"):
        load_network(path, n_agents=8)


def whole_scenario():
    network = Network(
        [[0.5, -0.25, 0], [0, 1, 0.125], [0, 0, 2]],
        sparse.csr_array([[0], [0.5], [1]]),
        R=3,
        state_owners=[1, 0, 1],
        action_owners=[1],
        state_names=["θ", 'the "level"', "flow"],
        action_names=["valve"],
    )
    return Scenario(network, 40, [0.1, 0.2, 0], 0.5, [7.0], [10, 20, 30], np.array([[0, 1, 1.5]]))


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("stored", [False, True], ids=["saved", "format-2"])
def test_one_file_is_a_whole_scenario(suffix, stored, tmp_path):
    scenario = whole_scenario()
    path = (ROOT / "tests" / "data" if stored else tmp_path) / f"network-v2{suffix}"
    if not stored:
        scenario.save(path)
    env = lqrnet.make_lqr_network(path)
    assert_same_network(env.network, scenario.network)
    assert_same_network(load_network(path), scenario.network)
    for key in SCENARIO_KEYS:
        np.testing.assert_array_equal(getattr(env.settings, key), getattr(scenario, key))
    assert lqrnet.make_lqr_network(path, noise_std=0).settings.noise_std == 0
