"""An error knows its argument, and a file's reader goes by that and not by the wording."""

import pickle

import numpy as np
import pytest

from lqrnet import Network, load_network
from lqrnet.support.arrays import as_gain, number_or_vector
from lqrnet.support.checks import BadValue, one_of, real_number

EYE = np.eye(2)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("noise_std", lambda: number_or_vector(real_number, "noise_std", [1, -1], 2, "state")),
        ("initial_gain", lambda: as_gain("initial_gain", [[1]], (2, 2))),
        ("scenario", lambda: one_of("scenario", "rnig", ["ring"])),
        ("weights", lambda: Network(EYE, EYE, weights=np.full((2, 2), 0.5))),
        ("comm", lambda: Network(EYE, EYE, comm=[(0, 5)])),
        ("state_dims", lambda: Network(EYE, EYE, state_dims=[1, 2])),
        ("dt", lambda: Network.from_continuous(EYE, EYE, 1e9)),
    ],
)
def test_an_error_names_its_bare_argument_in_any_process(name, call):
    with pytest.raises(BadValue) as caught:
        call()
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.name, str(copy)) == (name, str(caught.value))


def test_a_fault_in_an_entry_points_to_the_line_of_its_key(tmp_path):
    path = tmp_path / "n.toml"
    path.write_text("A = [[1, 0], [0, 1]]\nB = [[1], [1]]\nnoise_std = [1, -1]")
    with pytest.raises(ValueError, match=r"line 3: noise_std\[1\] must be at least 0"):
        load_network(path)


@pytest.mark.parametrize(("E", "may_be_other"), [(np.ones((2, 2)), False), (np.eye(3), True)])
def test_a_singular_descriptor_is_not_offered_to_be_left_out(tmp_path, E, may_be_other):
    np.savez(tmp_path / "n.npz", A=EYE, B=EYE, E=E)
    with pytest.raises(ValueError) as caught:
        load_network(tmp_path / "n.npz")
    assert ("If E is something else" in str(caught.value)) == may_be_other


@pytest.mark.parametrize(("text", "listed"), [("A = 1", True), ('A = 1\nB = "is missing"', False)])
def test_a_text_file_is_listed_only_when_a_key_is_missing(tmp_path, text, listed):
    (tmp_path / "n.toml").write_text(text)
    with pytest.raises(ValueError) as caught:
        load_network(tmp_path / "n.toml")
    assert ("The file holds" in str(caught.value)) == listed
