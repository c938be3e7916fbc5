import control
import networkx as nx
import numpy as np
import pytest
from helpers import assert_same_network, mixed_network
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, sparse

from lqrnet import Network, load_network, optimal_gain

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

I2, I3 = np.eye(2), np.eye(3)


def test_defaults_are_an_agent_per_input_on_the_coupling_graph():
    A = np.eye(6)
    A[0, 2] = 0.1
    B = np.kron(I3, [[0], [1]])
    B[5, 1] = 0.2
    net = Network(A, B)
    assert (net.state_dims, net.action_dims) == ((2, 2, 2), (1, 1, 1))
    assert net.comm == [(0, 1), (1, 2)]
    np.testing.assert_array_equal(net.Q, np.eye(6))
    np.testing.assert_allclose(net.weights * 3, [[2, 1, 0], [1, 1, 1], [0, 1, 2]])


def test_links_may_differ_from_the_coupling():
    net = mixed_network()
    assert net.comm == [(0, 1), (1, 2)]
    assert len(net.coupling.pairs) == 3


def test_sparse_matrices_stay_sparse():
    net = Network(sparse.eye(50_000), sparse.eye(50_000))
    assert all(map(sparse.issparse, (net.A, net.B, net.Q, net.R, net.weights)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"A": np.ones((2, 3))}, "A must be square"),
        ({"A": [[1, 2], [3]]}, "A has rows of different lengths"),
        ({"A": [[1, np.nan], [0, 1]]}, r"A\[0, 1\] is nan"),
        ({"A": sparse.csr_array([[np.inf, 0], [0, 1]])}, "A must be finite"),
        ({"A": I2 * 1j}, "A must hold real numbers"),
        ({"A": [["a", "b"], ["c", "d"]]}, "A must hold real numbers"),
        ({"B": I3}, "B must have a row for each"),
        ({"B": []}, "B must be a matrix with entries"),
        ({"Q": I3}, "Q must have shape"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q must be symmetric"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be positive semidefinite"),
        ({"Q": [[0, 1], [1, 0]]}, "Q must be positive semidefinite"),
        ({"R": -10 * I2}, "R must be positive definite"),
        ({"R": np.ones((2, 2))}, "R must be positive definite"),
        ({"state_dims": [1, 2]}, "state_dims adds up to 3"),
        ({"state_dims": [0.5, 1.5]}, "state_dims must list"),
        ({"state_dims": [2], "action_dims": [1, 1]}, "state_dims lists 1 agents"),
        ({"A": I3, "B": np.ones((3, 2))}, "give state_dims"),
        ({"comm": [(1, 2)]}, "numbered from 0 to 1"),
        ({"comm": [(1, 1)]}, "two different agents"),
        ({"comm": [0, 1, 1]}, "comm must be a list of pairs"),
        ({"comm": nx.path_graph(3)}, "comm has 3 nodes"),
        ({"weights": np.full((2, 2), 0.5)}, "comm does not link"),
        ({"comm": [(0, 1)], "weights": [[1, 0], [0.5, 0.5]]}, "column 0 sums to 1.5"),
        ({"comm": [(0, 1)], "weights": [[2, -1], [-1, 2]]}, "weights must not be negative"),
    ],
)
def test_errors_name_the_argument_and_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        Network(**{"A": I2, "B": I2, **options})


def test_a_number_is_that_multiple_of_the_identity():
    assert_same_network(Network(I3, I3, Q=2, R=np.array(0.1)), Network(I3, I3, 2 * I3, 0.1 * I3))
    assert sparse.issparse(Network(sparse.eye(3), I3, Q=2).Q)


@pytest.mark.parametrize("suffix", [".toml", ".mat"])
def test_tolerances_follow_the_precision_of_the_input(suffix, tmp_path):
    C = np.float32([[0.1, 0.7, 1.3]])
    net = Network(0.5 * I3, I3, Q=C.T @ C)
    net.save(tmp_path / f"net{suffix}")
    assert_same_network(load_network(tmp_path / f"net{suffix}"), net)

    rng = np.random.default_rng(0)
    for C in rng.normal(size=(10, 2, 30)):
        printed = [[float(f"{x:.6g}") for x in row] for row in C.T @ C]
        for Q in (printed, np.float32(C.T) @ np.float32(C)):
            np.testing.assert_allclose(Network(np.eye(30), np.eye(30), Q).Q, Q, rtol=1e-5)
    with pytest.raises(ValueError, match="semidefinite"):
        Network(I2, I2, Q=[[1, 1.000001], [1.000001, 1]])


@pytest.mark.parametrize("units", [(1, 1, 1), (1e3, 1e-3, 1), (1e-3, 1e-3, 1e3)])
def test_units_do_not_change_which_costs_are_accepted(units):
    def network(**costs):
        return Network(I3, I3, **{k: np.outer(units, units) * M for k, M in costs.items()})

    definite = [[1, 0.99, 0], [0.99, 1, 0], [0, 0, 1]]
    assert network(Q=np.ones((3, 3)), R=definite).n_agents == 3
    assert network(Q=[[1, 1, 0], [1, 1, 0], [0, 0, 0]]).n_agents == 3
    for Q, cause in [
        ([[1, 1.001, 0], [1.001, 1, 0], [0, 0, 1]], "semidefinite"),
        ([[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]], "symmetric"),
        ([[1, 0, 0.5], [0, -1, 0], [0.5, 0, 1]], "semidefinite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            network(Q=Q)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, lambda rows: np.array(rows, bool)])
def test_links_from_an_adjacency_matrix(kind):
    assert Network(I3, I3, comm=kind([[1, 0, 1], [0, 0, 1], [1, 1, 0]])).comm == [(0, 2), (1, 2)]
    assert Network(I2, I2, comm=kind([[0, 1], [1, 0]])).comm == [(0, 1)]
    assert Network(I2, I2, comm=kind([[0, 0], [0, 0]])).comm == []
    with pytest.warns(UserWarning, match="one-way link 0 -> 2, but its links are taken as two-way"):
        assert Network(I3, I3, comm=kind([[0, 0, 1], [0, 0, 0], [0, 0, 0]])).comm == [(0, 2)]


def test_a_directed_graph_means_two_way_links_and_points_to_one_way():
    with pytest.warns(UserWarning, match="one-way link 0 -> 1.*the option one_way"):
        assert Network(I2, I2, comm=nx.DiGraph([(0, 1)])).comm == [(0, 1)]


@pytest.mark.parametrize(
    ("graph", "mapping"),
    [
        (nx.parse_edgelist(["0 2", "2 1", "1 3"]), "'0' -> 0, '2' -> 1, '1' -> 2, '3' -> 3"),
        (nx.Graph([(1, 3), (3, 2), (2, 4)]), "1 -> 0, 3 -> 1, 2 -> 2, 4 -> 3"),
        (nx.Graph([("n1", "n3"), ("n3", "n2"), ("n2", "n4")]), "'n3' -> 1"),
    ],
)
def test_numbered_nodes_out_of_order_get_a_warning(graph, mapping):
    with pytest.warns(UserWarning, match=mapping) as caught:
        net = Network.from_continuous(np.eye(4), np.eye(4), 0.1, comm=graph)
    assert net.comm == [(0, 1), (1, 2), (2, 3)]
    assert [warning.filename for warning in caught] == [__file__]


def test_doubts_about_a_state_space_are_voiced():
    with pytest.warns(UserWarning, match="agents see their states"):
        Network.from_statespace(control.ss(I2 / 2, I2, [[1, 0]], 0, dt=0.1))
    with pytest.warns(UserWarning, match="C and D are not used"):
        Network.from_statespace(control.ss(I2 / 2, I2, I2, I2, dt=0.1))
    unspecified = control.ss(-I2, I2, I2, 0, dt=None)
    with pytest.raises(ValueError, match="the timebase is unspecified"):
        Network.from_statespace(unspecified)
    with pytest.warns(UserWarning, match="taken as continuous"):
        np.testing.assert_allclose(Network.from_statespace(unspecified, dt=1).A, I2 / np.e)


def test_round_off_in_symmetry_is_accepted():
    Q = Network(I2, I2, Q=[[2, 1 + 4e-16], [1, 2]]).Q
    np.testing.assert_array_equal(Q, Q.T)


@given(st.integers(0, 10_000), st.integers(2, 7))
def test_definiteness_is_judged_at_any_scale(seed, size):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0] * 10 ** rng.uniform(-1.5, 1.5, (size, 1))

    def cost(smallest):
        return basis * np.array([smallest, *np.ones(size - 1)]) @ basis.T

    identity = np.eye(size)
    assert Network(identity, identity, Q=cost(0), R=cost(0.01)).n_agents == size
    with pytest.raises(ValueError, match="Q must be positive"):
        Network(identity, identity, Q=cost(-0.1))


def test_a_network_is_independent_of_its_input_and_cannot_change():
    A = np.eye(2)
    net = Network(A, A)
    A[0, 0] = 5
    assert net.A[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        net.A[0, 0] = 5
    with pytest.raises(AttributeError, match="cannot be changed"):
        net.A = A


def test_networkx_labels_may_be_anything():
    named = nx.Graph([("north", (1, 2)), ("north", 7)])
    assert Network(I3, I3, comm=named).comm == [(0, 1), (0, 2)]
    assert Network(I3, I3, comm=nx.Graph([(2, 1), (2, 0)])).comm == [(0, 2), (1, 2)]


def test_continuous_systems_are_held_once():
    system = control.ss([[0, 1], [0, 0]], [[0], [1]], I2, 0)
    net = Network.from_statespace(system, dt=0.5)
    np.testing.assert_allclose(net.A, [[1, 0.5], [0, 1]])
    np.testing.assert_allclose(net.B, [[0.125], [0.5]])

    held = control.c2d(system, 0.5)
    assert_same_network(Network.from_statespace(held), Network(held.A, held.B))
    assert_same_network(Network.from_statespace(held, dt=0.5), Network(held.A, held.B))
    scipy_system = signal.StateSpace(system.A, system.B, system.C, system.D)
    assert_same_network(Network.from_statespace(scipy_system, dt=0.5), net)
    with pytest.raises(ValueError, match="already discrete"):
        Network.from_statespace(held, dt=0.1)
    with pytest.raises(ValueError, match="give dt"):
        Network.from_statespace(system)
    np.testing.assert_allclose(optimal_gain(net), control.dlqr(held, I2, 1)[0])


def test_links_default_to_the_coupling_before_the_hold():
    net = Network.from_continuous(np.eye(3, k=1) + np.eye(3, k=-1), I3, dt=1.0)
    assert net.A[0, 2] != 0
    assert net.comm == [(0, 1), (1, 2)]
