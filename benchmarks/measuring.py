"""Timing rivals in turns, and the rows that the figures become."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

REPEATS = 7


class Row(NamedTuple):
    what: str
    measured: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    #: It checks that nothing has regressed, where other rows hold what we aim for.
    is_guard: bool = False

    @property
    def met(self) -> bool | None:
        if self.at_least is not None:
            return self.value >= self.at_least
        return None if self.at_most is None else self.value <= self.at_most

    @property
    def target(self) -> str | None:
        if self.at_least is not None:
            return f"≥ {self.at_least:g}"
        return None if self.at_most is None else f"≤ {self.at_most:g}"


def microseconds(**workloads: Callable[[], int]) -> dict[str, float]:
    """Return median times per sample. Workloads take turns, so that drift hits them all alike."""
    times: dict[str, list[float]] = {name: [] for name in workloads}
    for _ in range(REPEATS + 1):
        for name, work in workloads.items():
            started = time.perf_counter()
            samples = work()
            times[name].append((time.perf_counter() - started) / samples * 1e6)
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def speed_up(what: str, slow: float, fast: float, at_least: float | None) -> Row:
    return Row(what, f"{fast:.3g} µs against {slow:.3g} µs", slow / fast, at_least)


def slow_down(what: str, ours: float, yardstick: float, unit: str, at_most: float) -> Row:
    measured = f"{ours:.3g} {unit} against {yardstick:.3g} {unit}"
    return Row(what, measured, ours / yardstick, at_most=at_most)


def stepping(
    env: Any, steps: int, is_over: Callable[[Any], bool], action: Any
) -> Callable[[], int]:
    def work() -> int:
        env.reset(seed=0)
        for _ in range(steps):
            if is_over(env.step(action)):
                env.reset()
        return steps

    return work


def parallel_stepping(env: Any, steps: int) -> Callable[[], int]:
    actions = {a: np.zeros(env.action_space(a).shape, np.float32) for a in env.possible_agents}
    return stepping(env, steps, lambda _: not env.agents, actions)


def probe(*arguments: object, script: str = "probes.py") -> dict[str, float]:
    """Run a script of this folder in a fresh process, and return the JSON that it prints."""
    command = [sys.executable, str(Path(__file__).with_name(script)), *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def medians(
    repeats: int, *probes: tuple[object, ...], script: str = "probes.py"
) -> list[dict[str, float]]:
    rounds = [[probe(*arguments, script=script) for arguments in probes] for _ in range(repeats)]
    return [
        {key: statistics.median(run[key] for run in runs) for key in runs[0]}
        for runs in zip(*rounds, strict=True)
    ]
