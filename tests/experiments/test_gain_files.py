"""A first gain that is given as a file."""

import numpy as np
import pytest

from lqrnet import Network
from lqrnet.experiments.gain_files import read_gain

HEADER = "%%MatrixMarket matrix coordinate real general\n"


def test_a_sparse_gain_is_read_unless_its_rows_would_fill_the_memory(tmp_path):
    (tmp_path / "small.mtx").write_text(f"{HEADER}2 2 1\n1 2 0.5\n")
    (tmp_path / "huge.mtx").write_text(f"{HEADER}90000 90000 1\n1 2 0.5\n")
    assert read_gain("small.mtx", tmp_path) == [[0, 0.5], [0, 0]]
    with pytest.raises(ValueError, match=r"huge\.mtx"):
        read_gain("huge.mtx", tmp_path)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_gains_header_is_compared_with_the_names_of_the_states(tmp_path):
    network = Network([[0.5, 0], [0, 0.5]], [1, 0], state_names=["level", "flow"])
    (tmp_path / "K.csv").write_text("level,flow\n0.5,0.25")
    assert read_gain("K.csv", tmp_path, network) == [[0.5, 0.25]]
    (tmp_path / "K.csv").write_text("flow,level\n0.25,0.5")
    with pytest.warns(UserWarning, match="flow, level and level, flow .* different orders"):
        read_gain("K.csv", tmp_path, network)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_gain_has_a_column_for_each_output(tmp_path):
    C, names = [[1, 0, 0], [0, 1, 1]], ["level", "flow"]
    network = Network(np.eye(3) / 2, [1, 0, 0], C=C, output_names=names)
    (tmp_path / "K.csv").write_text("0,1\n0.5,0.25")  # as pandas writes it
    assert read_gain("K.csv", tmp_path, network) == [[0.5, 0.25]]
    (tmp_path / "K.csv").write_text("flow,level\n0.25,0.5")
    with pytest.warns(UserWarning, match="different orders"):
        read_gain("K.csv", tmp_path, network)
