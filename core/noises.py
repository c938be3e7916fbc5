"""A network's noises, whose deviations users give as a number or as one for each."""

import numpy as np
from scipy import sparse

from lqrnet.network import Network
from lqrnet.support.arrays import Bools, Floats, Sparse, number_or_vector
from lqrnet.support.checks import real_number


def checked_noise_std(network: Network, noise_std: object) -> float | Floats:
    each = "state" if network.has_noise_per_state else "column of G"
    return number_or_vector(real_number, "noise_std", noise_std, network.n_noises, each)


def checked_sensor_std(network: Network, sensor_std: object) -> float | Floats:
    return number_or_vector(real_number, "sensor_std", sensor_std, network.n_outputs, "output")


def noise_covariance(network: Network, noise_std: object) -> Sparse:
    """Return W = G diag(noise_std²) G', the covariance of what a step adds to the state."""
    deviations = np.zeros(network.n_noises) + checked_noise_std(network, noise_std)
    scaled = sparse.csr_array(network.G) @ sparse.diags_array(deviations)
    return sparse.csr_array(scaled @ scaled.T)


def sensor_noise_as_states(network: Network, noisy: Bools) -> Network:
    """Return the same plant with a further state for each `noisy` output: that sensor's noise.

    The new states come last, cost nothing, last one step, and each has a noise of its own.
    """
    count = int(noisy.sum())
    nothing, each = sparse.csr_array((count, count)), sparse.eye_array(count)
    added = sparse.eye_array(network.n_outputs, format="csr")[:, noisy]
    changed = {
        "A": sparse.block_diag([network.A, nothing]),
        "B": sparse.vstack([network.B, sparse.csr_array((count, network.n_inputs))]),
        "Q": sparse.block_diag([network.Q, nothing]),
        "G": sparse.block_diag([network.G, each]),
        "C": sparse.hstack([network.C, added]),
        "state_owners": np.concatenate([network.states.owner, network.outputs.owner[noisy]]),
        "output_owners": network.outputs.owner,
    }
    return Network(**network.parts() | changed | {"state_dims": None, "state_names": None})
