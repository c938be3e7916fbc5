"""A first gain that is given as a file."""

import pytest

from lqrnet.experiments.gain_files import read_gain

HEADER = "%%MatrixMarket matrix coordinate real general\n"


def test_a_sparse_gain_is_read_unless_its_rows_would_fill_the_memory(tmp_path):
    (tmp_path / "small.mtx").write_text(f"{HEADER}2 2 1\n1 2 0.5\n")
    (tmp_path / "huge.mtx").write_text(f"{HEADER}90000 90000 1\n1 2 0.5\n")
    assert read_gain("small.mtx", tmp_path) == [[0, 0.5], [0, 0]]
    with pytest.raises(ValueError, match=r"huge\.mtx"):
        read_gain("huge.mtx", tmp_path)
