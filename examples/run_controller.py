"""Run an exported .json or .npz controller with NumPy alone. docs/export.md has the format.

    python run_controller.py controller.json readings.csv

Each row of the CSV has one step's readings. The inputs for that step are printed.
"""

import json
import sys
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

#: Gives the value of a signal so many steps ago, or None if its packet is missing.
Receive = Callable[[str, int], float | None]


def load(path: str | Path) -> dict[str, Any]:
    if Path(path).suffix == ".npz":
        with np.load(path) as archive:
            file = {key: archive[key].tolist() for key in archive}
        file["agents"] = [
            {k.removeprefix(f"{name}_"): v for k, v in file.items() if k.startswith(f"{name}_")}
            for name in file.get("agents", [])
        ]
    else:
        file = json.loads(Path(path).read_text(encoding="utf-8"))
    if (file.get("format"), file.get("version")) != ("lqrnet-controller", 1):
        raise ValueError(f"{path} is not an exported controller of version 1")
    return file


class Agent:
    """One agent's system: z⁺ = A z + B v and w = C z + D v."""

    def __init__(self, spec: dict[str, Any]) -> None:
        self.spec = spec
        n, p, m = len(spec["A"]), len(spec["input_names"]), len(spec["output_names"])
        shapes = {"A": (n, n), "B": (n, p), "C": (m, n), "D": (m, p), "E": (p, n), "F": (p, p)}
        self.A, self.B, self.C, self.D, self.E, self.F = (
            np.reshape(spec[name], shape) for name, shape in shapes.items()
        )
        self.z, self.v = np.zeros(n), np.zeros(p)

    def run_round(self, turn: int, receive: Receive) -> dict[str, float]:
        """Read this round's inputs, and return its outputs."""
        spec = self.spec
        for k in np.flatnonzero(np.equal(spec["input_rounds"], turn)):
            value = receive(spec["input_signals"][k], spec["input_ages"][k])
            if value is not None:
                self.v[k] = value
            elif spec["if_missing"][k] == "estimate":  # with "hold", the last value stays
                self.v[k] = self.E[k] @ self.z + self.F[k] @ self.v
        outputs = self.C @ self.z + self.D @ self.v
        due = np.flatnonzero(np.equal(spec["output_rounds"], turn))
        return {spec["output_names"][k]: outputs[k] for k in due}

    def end_step(self) -> None:
        self.z = self.A @ self.z + self.B @ self.v


class Team:
    """All agents in one process. A list of past signals stands in for the links."""

    def __init__(self, path: str | Path) -> None:
        self.file = load(path)
        self.agents = [Agent(spec) for spec in self.file["agents"]]
        oldest = max(max(agent.spec["input_ages"], default=0) for agent in self.agents)
        self.past: deque[dict[str, float]] = deque(maxlen=oldest + 1)

    def receive(self, signal: str, age: int) -> float | None:
        return self.past[age].get(signal) if age < len(self.past) else None

    def step(self, readings: np.ndarray) -> np.ndarray:
        """Return the inputs to apply. Both are in the plant's own units. NaN is no reading."""
        point = self.file["operating_outputs"]
        if np.shape(readings) != (len(point),) or np.isinf(readings).any():
            raise ValueError(f"give {len(point)} readings, each finite or NaN, got {readings}")
        deviations = np.subtract(readings, point)
        now = {f"y{k}": y for k, y in enumerate(deviations) if not np.isnan(y)}
        self.past.appendleft(now)
        for turn in range(self.file["rounds"]):
            for agent in self.agents:
                now.update(agent.run_round(turn, self.receive))
        for agent in self.agents:
            agent.end_step()
        limits = np.array(self.file["action_limits"])
        applied = np.clip([now[f"u{k}"] for k in range(len(limits))], -limits, limits)
        now.update({f"u{k}_applied": u for k, u in enumerate(applied)})
        return applied + self.file["operating_inputs"]


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    team = Team(sys.argv[1])
    for row in np.loadtxt(sys.argv[2], delimiter=",", ndmin=2):
        print(*team.step(row), sep=",")
