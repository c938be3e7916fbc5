"""Fitting a plant to a log: beside nfoursid, and as the log grows.

As a script, it fits one CSV file in a fresh process, and prints what that took as JSON.
"""

import json
import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from measuring import Row, microseconds, probe
from probes import seconds

import lqrnet
from lqrnet.learners.logs.predictor import run

A = np.array([[0.9, 0.2, 0, 0], [-0.2, 0.9, 0, 0], [0, 0.05, 0.95, 0], [0, 0, 0.1, 0.7]])
B = np.array([[1, 0], [0, 0.3], [0, 0.5], [0.5, 1]])
C = np.array([[1, 0, 0, 0.5], [0, 0.3, 1, 0]])
BLOCK_ROWS = 10  # nfoursid's horizon. It is slower with a longer one


def logged(rows: int, seed: int, noise: float = 0.1) -> np.ndarray:
    """Return the columns u0, u1, y0 and y1, from rest."""
    random = np.random.default_rng(seed)
    u = random.normal(size=(rows, 2))
    x = run(A, u @ B.T + noise * random.normal(size=(rows, 4)), np.zeros(4))
    return np.hstack([u, x @ C.T + noise * random.normal(size=(rows, 2))])


def quality(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> float:
    """Return the mean per cent of a free run from rest, against the plant without noise."""
    u, y = np.hsplit(logged(5000, seed=1, noise=0), 2)
    errors = y - run(np.array(a), u @ b.T, np.zeros(len(a))) @ c.T
    return float(np.mean(100 * (1 - np.linalg.norm(errors, axis=0) / np.linalg.norm(y, axis=0))))


def beside_nfoursid() -> Iterator[Row]:
    """nfoursid is told the order. We choose it, and also test the fit and build a scenario."""
    import pandas as pd
    from nfoursid.nfoursid import NFourSID

    inputs, outputs = ["u0", "u1"], ["y0", "y1"]
    log, models = pd.DataFrame(logged(5000, seed=0), columns=inputs + outputs), {}

    def ours() -> int:
        network = lqrnet.fit_plant(log, inputs, outputs).scenario.network
        models["ours"] = network.A, network.B, network.C
        return 1

    def theirs() -> int:
        rival = NFourSID(log, outputs, inputs, BLOCK_ROWS)
        rival.subspace_identification()
        system, _ = rival.system_identification(rank=len(A))
        models["theirs"] = system.a, system.b, system.c
        return 1

    us = microseconds(ours=ours, theirs=theirs)
    measured = f"{us['ours'] / 1e3:.3g} ms against {us['theirs'] / 1e3:.3g} ms"
    yield Row("fit_plant over nfoursid, 5,000 rows", measured, us["theirs"] / us["ours"], 10)
    own, other = quality(*models["ours"]), quality(*models["theirs"])
    measured = f"{own:.2f}% against {other:.2f}%"
    yield Row("its free run, in points above nfoursid's", measured, own - other, -0.1)


def log_fits() -> Iterator[Row]:
    yield from beside_nfoursid()
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            path, table = Path(folder, "log.csv"), np.column_stack([range(rows), logged(rows, 0)])
            np.savetxt(path, table, "%.7g", ",", header="t,u0,u1,y0,y1", comments="")
            runs.append(probe(path, script=Path(__file__).name))
    for key, unit in (("seconds", "s"), ("memory", "MB")):
        small, large = (one[key] for one in runs)
        what, measured = (
            f"a CSV log, 100,000 to 1,000,000 rows: {key}",
            f"{small:.3g} to {large:.3g}",
        )
        yield Row(what, f"{measured} {unit}", large / small, at_most=12)


if __name__ == "__main__":
    lqrnet.fit_plant({"z": logged(500, 0)}, [0, 1], [2, 3])  # loads the compiled code
    fit = partial(lqrnet.fit_plant, sys.argv[1], [1, 2], [3, 4], time=0)
    taken = seconds(fit)
    tracemalloc.start()  # the process's own peak would be that of its parent
    fit()
    print(json.dumps({"seconds": taken, "memory": tracemalloc.get_traced_memory()[1] / 1e6}))
