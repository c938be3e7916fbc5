"""The sizes of a network's noises, as users give them: a number, or one for each noise."""

import numpy as np
from scipy import sparse

from lqrnet.network import Network
from lqrnet.support.arrays import Floats, Sparse, number_or_vector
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
