"""A network's step and operating point."""

import control
import numpy as np
import pytest
from scipy.io import savemat

import lqrnet
from lqrnet import Network, load_network
from lqrnet.envs import Scenario
from lqrnet.experiments.sweeps.jobs import digest
from lqrnet.files.network_formats import NetworkFile

A, B, C = np.diag([0.5, 0.6]), np.eye(2), [[1.0, 1.0]]
POINT = {"dt": 3.0, "operating_inputs": [30.0, -0.1], "operating_outputs": [315.15]}


def test_they_change_no_fingerprint_and_no_digest():
    bare, placed = (Network(A, B, C=C, output_owners=[0], **more) for more in ({}, POINT))
    assert (bare.dt, bare.operating_inputs, bare.operating_outputs) == (None, None, None)
    assert (bare.physical_parts(), placed.physical_parts()) == ({}, POINT)
    assert bare.fingerprint == placed.fingerprint
    assert digest(Scenario(bare)) == digest(Scenario(placed))


@pytest.mark.parametrize("suffix", [".toml", ".json", ".npz", ".mat"])
def test_files_keep_them_and_only_the_point_needs_version_4(tmp_path, suffix):
    path = tmp_path / f"plant{suffix}"
    for saved, version in [
        (Network(A, B, dt=3), 2),
        (Network(A, B, C=C, output_owners=[0], **POINT), 4),
    ]:
        for holder in (saved, Scenario(saved)):
            holder.save(path)
            loaded = load_network(path)
            assert loaded.physical_parts() == saved.physical_parts()
            assert loaded.fingerprint == saved.fingerprint
            assert np.ravel(NetworkFile(path).variables["version"])[0] == version


def test_whatever_knows_its_step_sets_it(tmp_path):
    assert (
        Network.from_continuous(-A, B, 0.2, C=C, output_owners=[0], operating_outputs=[1]).dt == 0.2
    )
    for own, given, step in [(0, 0.3, 0.3), (0.5, None, 0.5), (True, None, None), (True, 2, 2)]:
        assert Network.from_statespace(control.ss(A, B, np.eye(2), 0, own), given).dt == step
    steps = {"four-area": 1.0, "building": 60.0, "platoon": 0.1, "masses": 0.2, "paper": None}
    assert {name: lqrnet.make_lqr_network(name).network.dt for name in steps} == steps
    savemat(tmp_path / "unknown.mat", {"A": A, "B": B, "Ts": -1})
    assert load_network(tmp_path / "unknown.mat").dt is None


@pytest.mark.parametrize(
    "bad", [{"dt": 0}, {"operating_inputs": [1, 2, 3]}, {"operating_outputs": [1, np.nan]}]
)
def test_bad_values_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Network(A, B, **bad)


def test_a_workspace_with_namesakes_still_loads(tmp_path):
    savemat(tmp_path / "w.mat", {"A": A, "B": B, "operating_point": 7, "operating_inputs": [1] * 5})
    with pytest.warns(UserWarning, match="does not use operating_inputs"):
        assert load_network(tmp_path / "w.mat").operating_inputs is None
