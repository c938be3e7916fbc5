"""Write chain.mat: nine masses between two walls, joined by springs, as a textbook models them.

The model is continuous, with x = [positions; velocities]. A force acts on every third mass.
"""

from pathlib import Path

import numpy as np
from scipy.io import savemat

count, mass, stiffness, damping = 9, 1.0, 1.0, 0.05
identity, zeros = np.eye(count), np.zeros((count, count))
springs = 2 * identity - np.eye(count, k=1) - np.eye(count, k=-1)
actuated = np.arange(1, count, 3)

A = np.block([[zeros, identity], [-stiffness / mass * springs, -damping / mass * springs]])
B = np.vstack([zeros, identity / mass])[:, actuated]

savemat(
    Path(__file__).with_name("chain.mat"),
    {
        "A": A,
        "B": B,
        # Each mass is an agent, which knows its own position and velocity. Six have no input.
        "state_owners": np.tile(np.arange(count), 2),
        "action_owners": actuated,
        "state_names": np.repeat(["position", "velocity"], count).astype(object),
        "action_names": np.repeat(["force"], len(actuated)).astype(object),
    },
)
