"""A first gain, inputs × outputs, that is given as a file's name."""

import math
from pathlib import Path
from typing import Any

from lqrnet.files.binary import require_unpacked_size
from lqrnet.files.matrix_files import Wanted, read_named_file
from lqrnet.files.text import prefixed
from lqrnet.learners import load_result
from lqrnet.network import Network
from lqrnet.support.arrays import as_matrix, dense


def read_gain(value: object, folder: Path = Path(), network: Network | None = None) -> Any:
    """Return the rows of the matrix, or of the result's gain, that a text names. Others pass."""
    if not isinstance(value, str):
        return value
    path = folder / value
    if path.suffix.lower() == ".npz" and path.is_file():
        try:
            stored = load_result(path).gain
        except ValueError:
            pass  # it may be any archive of arrays
        else:
            if stored is None:
                raise ValueError(f"{path}: its controller has no gain on the readings")
            return dense(stored).tolist()
    shape = network and (network.n_inputs, network.n_outputs)
    wanted = Wanted("initial_gain", lambda *found: shape in (None, found))
    matrix = read_named_file(path, path.name, "initial_gain", wanted)
    names = (network.state_names, network.action_names, network.output_names) if network else ()
    wanted.leftovers.report(names=filter(None, names))
    gain = as_matrix("initial_gain", matrix)
    with prefixed(str(path)):
        require_unpacked_size(32 * math.prod(gain.shape))  # as lists of floats
    rows = dense(gain)
    return (rows.T if shape and shape[0] == 1 == rows.shape[1] else rows).tolist()
