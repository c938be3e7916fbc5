"""An env with given agents and links, around a plant that is made up or fitted."""

import warnings

import numpy as np

from lqrnet.blocks import Blocks
from lqrnet.envs.settings import EnvOptions, Settings, resolve_settings
from lqrnet.links import Links
from lqrnet.network import Network
from lqrnet.support.arrays import Floats, Matrix

_NO_LIMIT = 1e30


def stand_in(
    agents: tuple[Blocks, Blocks],
    links: Links,
    weights: Matrix | None,
    options: EnvOptions,
    *,
    A: Floats,
    B: Floats,
    C: Floats,
    G: Floats | None = None,
    Q: Floats | None = None,
    R: Floats | None = None,
) -> Settings:
    """Return settings without limits. After the plant's states comes an idle one for each agent.

    Args:
        agents: How the outputs and the inputs split among them.
    """
    (outputs, inputs), n = agents, len(A)
    idle, none = (0, len(outputs)), (0, 0)
    with warnings.catch_warnings(action="ignore"):  # they would be about no plant of the user's
        network = Network(
            np.pad(A, idle),
            np.pad(B, [idle, none]),
            None if Q is None else np.pad(Q, idle),
            R,
            state_owners=np.pad(np.arange(len(outputs)), (n, 0)),
            action_dims=inputs.sizes,
            action_owners=inputs.owner,
            comm=links.graph.pairs.tolist(),
            weights=weights,
            C=np.pad(C, [none, idle]),
            G=None if G is None else np.pad(G, [idle, none]),
            output_dims=outputs.sizes,
            output_owners=outputs.owner,
        )
    fixed: EnvOptions = {"action_limit": _NO_LIMIT, "state_limit": _NO_LIMIT, "dtype": np.float64}
    return resolve_settings(network, {**links.options(), **fixed, **options})
