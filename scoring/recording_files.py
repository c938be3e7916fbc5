"""The file of a recording: plain arrays in a .npz file.

Packets of one type and shape are stacked as `packets_K`. `places_K` has the step, the round and the
link of each.
"""

import itertools
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from lqrnet.files.atomic import write_atomically
from lqrnet.files.binary import npz_bytes, read_npz
from lqrnet.files.text import prefixed, require_version

FORMAT, FORMAT_VERSION = "lqrnet recording", 1
_AXES = {
    **{"states": 2, "inputs": 2, "costs": 1, "observations": 3, "readings": 2, "links": 2},
    **dict.fromkeys(("lost", "sent", "bits", "landed"), 3),
}

AllPackets = Sequence[Sequence[Sequence[np.ndarray | None]]]


def write_recording(
    name: str | os.PathLike[str], arrays: Mapping[str, object], packets: AllPackets
) -> None:
    if Path(name).suffix.lower() != ".npz":
        raise ValueError(f"{name}: a recording's file must end in .npz")
    alike: dict[object, list[tuple[tuple[int, int, int], np.ndarray]]] = defaultdict(list)
    for step, rounds in enumerate(packets):
        for turn, links in enumerate(rounds):
            for link, packet in enumerate(links):
                if packet is not None:
                    alike[packet.dtype, packet.shape].append(((step, turn, link), packet))
    entries = {"format": FORMAT, "version": FORMAT_VERSION, **arrays}
    for k, group in enumerate(alike.values()):
        places, contents = map(np.array, zip(*group, strict=True))
        if contents.dtype.hasobject:
            raise ValueError("a packet holds Python objects, which are never stored")
        entries |= {f"places_{k}": places, f"packets_{k}": contents}
    write_atomically(name, npz_bytes(entries))


def is_recording(entries: Mapping[str, np.ndarray]) -> bool:
    return str(entries.get("format")) == FORMAT


def recorded_arrays(path: Path, entries: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the checked arrays among a file's entries."""
    if not is_recording(entries):
        raise ValueError(f"{path}: this is not a recording, as Recording.save writes one")
    require_version(path, np.asarray(entries.get("version")).tolist(), FORMAT_VERSION)
    for name, axes in (_AXES | {"diverged": 0}).items():
        if (
            name not in entries
            or entries[name].ndim != axes
            or entries[name].dtype.kind not in "bif"
        ):
            raise ValueError(f"{path}: the recording is damaged: {name} is missing or malformed")
    steps = len(entries["inputs"])
    for name in _AXES.keys() - {"links", "inputs"}:
        if len(entries[name]) != steps + (name != "costs"):
            raise ValueError(f"{path}: the recording is damaged: {name} has the wrong length")
    return {name: entries[name] for name in _AXES}


def read_recording(name: str | os.PathLike[str]) -> tuple[dict[str, np.ndarray], bool, AllPackets]:
    """Return the arrays, whether the episode diverged, and the packets."""
    path = Path(name)
    entries = read_npz(path)
    arrays = recorded_arrays(path, entries)
    packets = np.full(arrays["sent"].shape, None, object)
    with prefixed(f"{path}: the recording's packets are damaged", Exception):
        for k in itertools.takewhile(lambda k: f"places_{k}" in entries, itertools.count()):
            contents = entries[f"packets_{k}"]
            for row, (step, turn, link) in enumerate(entries[f"places_{k}"].tolist()):
                packets[step, turn, link] = contents[row, ...]
    return arrays, bool(entries["diverged"]), packets.tolist()
