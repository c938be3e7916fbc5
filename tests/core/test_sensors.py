import control
import numpy as np
import pytest
from helpers import assert_same_network, mixed_network, sensed_network
from scipy import linalg, sparse

import lqrnet
from lqrnet import Network

STABLE, EYE = np.diag([0.5, 0.6, 0.7, 0.8]), np.eye(4)


def test_without_sensors_the_outputs_are_the_states():
    net = mixed_network()
    assert (net.output_dims, net.n_noises) == (net.state_dims, 6)
    np.testing.assert_array_equal([net.C, net.G], [np.eye(6)] * 2)
    spelled_out = Network(**net.parts(), C=np.eye(6), G=sparse.eye_array(6))
    assert spelled_out.fingerprint == net.fingerprint
    assert spelled_out.parts().keys() == net.parts().keys()


def test_parts_rebuild_it_and_each_part_changes_its_fingerprint():
    net = sensed_network()
    assert_same_network(Network(**net.parts()), net)
    changes = [{}, {"C": 2 * net.C}, {"G": 2 * net.G}, {"output_owners": [0, 2, 2]}]
    assert len({Network(**net.parts() | change).fingerprint for change in changes}) == 4


@pytest.mark.parametrize(
    ("given", "owners"),
    [
        ({"C": EYE[[3, 0, 1]]}, [1, 0, 0]),
        ({"C": sparse.csr_array(EYE[:2])}, [0, 0]),
        ({"C": [0, 0, 1, 1]}, [1]),
        ({"C": np.ones((2, 4))}, [0, 1]),
        ({"C": EYE[:2], "output_dims": [0, 2]}, [1, 1]),
        ({"C": EYE[:2], "output_owners": [0, 0]}, [0, 0]),
        ({"output_dims": [4, 0]}, [0, 0, 0, 0]),
    ],
)
def test_who_owns_the_outputs(given, owners):
    net = Network(STABLE, EYE[:, ::2], **given)
    assert (net.outputs.owner.tolist(), len(net.output_dims)) == (owners, 2)


def test_an_even_split_that_gives_an_agent_anothers_sensor_gets_a_warning():
    with pytest.warns(UserWarning, match="gives output 0 to agent_0, none of whose states"):
        Network(STABLE, EYE[:, ::2], C=[[0, 0, 1, 0], [1, 0, -1, 0]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"C": np.ones((4, 2))}, "C must have a column for each of A's 4 states"),
        ({"C": [[1, 0, 0, np.nan]]}, "C must be finite"),
        ({"G": np.ones((2, 4))}, "G must have a row for each of A's 4 states"),
        ({"C": np.ones((3, 4))}, "3 outputs do not split evenly among 2 agents"),
        ({"C": EYE[:2], "output_dims": [1, 2]}, "adds up to 3, but there are 2 outputs"),
        ({"C": EYE[:2], "output_dims": [1, 0, 1]}, "lists 3 agents, but the network has 2"),
        ({"C": EYE[:2], "output_owners": [0, 2]}, "output_owners lists 3 agents"),
        ({"C": EYE[:2], "output_names": ["a"]}, "output_names must have 2 entries"),
    ],
)
def test_faults_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        Network(STABLE, EYE[:, ::2], **given)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("mode", [1.0, -1.0, 1.3])
def test_a_lasting_mode_must_show_in_the_outputs(seed, mode):
    mix = np.random.default_rng(seed).normal(size=(3, 3))
    A = np.linalg.solve(mix, np.diag([mode, 0.5, 0.9]) @ mix)
    with pytest.raises(ValueError, match=f"cannot be detected .* mode at {mode:g}"):
        Network(A, np.ones(3), C=mix[1:])
    assert Network(A, np.ones(3), C=mix[:1]).n_outputs == 1


def test_a_continuous_plant_is_held_as_python_control_holds_it():
    A, B, G, C = [[0, 1], [-2, -1.5]], [[0], [1]], [[1], [0.5]], [[1, 0]]
    held = control.c2d(control.ss(A, np.hstack([B, G]), C, 0), 0.1)
    net = Network.from_statespace(control.ss(A, B, C, 0), 0.1, outputs=True, G=G)
    np.testing.assert_allclose(np.hstack([net.A, net.B, net.G]), np.hstack([held.A, held.B]))
    np.testing.assert_array_equal(net.C, C)
    # A fast stable mode is no unstable one, although its rate lies outside the unit circle.
    assert Network.from_continuous(np.diag([-5, -1]), [1, 1], 0.1, C=[0, 1]).n_outputs == 1


def test_a_systems_outputs_are_used_only_on_request_and_without_feedthrough():
    system = control.ss([[0.5, 1], [0, 0.5]], [[0], [1]], [[1, 0]], 0.2, dt=1)
    with pytest.warns(UserWarning, match="outputs=True"):
        assert Network.from_statespace(system).reads_states
    with pytest.raises(ValueError, match=r"direct feedthrough: D\[0, 0\] is 0.2"):
        Network.from_statespace(system, outputs=True)


def test_exact_costs_follow_the_noises():
    net, noise, sensor = sensed_network(), np.array([0.5, 2]), np.array([0.3, 0, 1])
    W, K = net.G * noise**2 @ net.G.T, 0.05 * np.random.default_rng(0).normal(size=(4, 3))
    P = linalg.solve_discrete_are(net.A, net.B, net.Q, net.R)
    assert lqrnet.optimal_cost(net, noise) == pytest.approx(np.trace(P @ W))

    jitter = K * sensor**2 @ K.T
    X = linalg.solve_discrete_lyapunov(net.A - net.B @ K @ net.C, W + net.B @ jitter @ net.B.T)
    expected = np.trace(X) + np.trace(K @ net.C @ X @ net.C.T @ K.T + jitter)
    cost = lqrnet.stationary_cost(net, K, noise_std=noise, sensor_std=sensor)
    assert cost == pytest.approx(expected)
    with pytest.raises(ValueError, match="takes no sensors"):
        lqrnet.stationary_cost(mixed_network(), 0, "relay", sensor_std=0.1)
