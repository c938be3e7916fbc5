"""Measure speed and memory, each figure beside its yardstick in the same run.

It exits 1 if a step is slower than in the last release. A target that is missed is shown as short.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np
from batches import batches, sensors
from designs import designs
from floors import sensed_floors
from large_learners import local_model
from log_fits import log_fits
from measuring import (
    REPEATS,
    Row,
    medians,
    microseconds,
    parallel_stepping,
    probe,
    slow_down,
    speed_up,
    stepping,
)
from plain_loop import fused, plain_numpy
from releases import large_rings, regressions
from steps import WORKLOADS, damp
from uneven_links import uneven_links, uneven_rings

import lqrnet
from lqrnet.experiments.tables import json_text
from lqrnet.scoring.user_code.tap import Tap
from lqrnet.scripts.console import print_table


def environments() -> Iterator[Row]:
    from mpe2 import simple_spread_v4

    single = gymnasium.make("gym_lqr:LQR-v0", env_id="HE1", dt=0.1)
    idle = np.zeros(single.action_space.shape, np.float32)
    batch = lqrnet.make_batch_env("paper", num_envs=4096)
    batch_steps = stepping(batch, 300, lambda _: False, np.zeros((4096, 4, 1), np.float32))
    us = microseconds(
        ours=parallel_stepping(lqrnet.make_lqr_network("paper"), 20_000),
        gym_lqr=stepping(single, 20_000, lambda step: step[2] or step[3], idle),
        mpe=parallel_stepping(simple_spread_v4.parallel_env(N=4, continuous_actions=True), 500),
        batch=lambda: batch_steps() * batch.num_envs,
    )
    yield speed_up("ParallelEnv.step over gym-lqr", us["gym_lqr"], us["ours"], 1)
    yield speed_up("ParallelEnv.step over mpe2", us["mpe"], us["ours"], 30)
    yield speed_up("4,096 copies over ParallelEnv", us["ours"], us["batch"], 50)


def learners() -> Iterator[Row]:
    env = lqrnet.make_lqr_network("paper")
    plant = (env.network.A.copy(), env.network.weights.copy(), env.settings.initial_gain)

    def yardstick(loop: Callable[..., np.ndarray], steps: int, *more: Any) -> int:
        if not np.linalg.norm(loop(*plant, steps, *more) - lqrnet.optimal_gain(env.network)) < 0.5:
            raise RuntimeError(f"{loop.__name__} did not learn, so it is no yardstick")
        return steps

    us = microseconds(
        plain=lambda: yardstick(plain_numpy, 5000),
        fused=lambda: yardstick(fused, 200_000, np.random.default_rng(0)),
        one=lambda: lqrnet.train("st-q", env, 10_000).steps,
        many=lambda: sum(r.steps for r in lqrnet.train_many("st-q", env, range(256), 5000)),
    )
    yield speed_up("one ST-Q run over the plain loop", us["plain"], us["one"], 2)
    yield speed_up("256 ST-Q runs over the plain loop", us["plain"], us["many"], 50)
    yield speed_up("a fused loop over 256 ST-Q runs", us["many"], us["fused"], None)


def ring() -> Iterator[Row]:
    small, large = medians(5, ("ring", 10_000), ("ring", 100_000))
    for key in small:
        scale, unit = (1, "MB") if key == "memory" else (1e3, "ms")
        measured = f"{small[key] * scale:.3g} to {large[key] * scale:.3g} {unit}"
        # PettingZoo's dicts, not our work, decide how the dict step grows.
        target = None if key == "step" else 12
        yield Row(
            f"ring, 10,000 to 100,000: {key}", measured, large[key] / small[key], None, target
        )


def start_up() -> Iterator[Row]:
    """The yardsticks are what any program on the same libraries has to do."""
    medians(1, ("start-up",), ("libraries",))  # fills the caches
    ours, bare = (run["seconds"] for run in medians(REPEATS, ("start-up",), ("libraries",)))
    yield slow_down("import, make, first step, over its libraries' start", ours, bare, "s", 1.5)
    with tempfile.TemporaryDirectory() as folder:
        compare = [sys.executable, "-m", "lqrnet.scripts.cli", "compare", "--out", folder]
        times, variables = [], os.environ | {"NUMBA_CACHE_DIR": folder}
        for _ in range(2):
            started = time.perf_counter()
            subprocess.run(compare, check=True, capture_output=True, env=variables)
            times.append(time.perf_counter() - started)
        yield slow_down("the first compare, which compiles, over the second", *times, "s", 2.9)


def neighborhood_q() -> Iterator[Row]:
    small, large = medians(1, ("neighborhood-q", 1000), ("neighborhood-q", 10_000))
    measured = f"{small['seconds']:.3g} to {large['seconds']:.3g} s"
    growth = large["seconds"] / small["seconds"]
    yield Row("neighborhood-q, 1,000 to 10,000: time", measured, growth, at_most=12)
    yield Row("neighborhood-q, 10,000: peak memory", "GB", large["memory"] / 1e3, at_most=2)


def team() -> Iterator[Row]:
    us = microseconds(team=WORKLOADS["a Team"](), env=WORKLOADS["ParallelEnv"]())
    yield slow_down("a Team's step over ParallelEnv.step", us["team"], us["env"], "µs", 5)


def scoring() -> Iterator[Row]:
    for name, sizes in (
        ("ring", (10_000, 100_000)),
        ("lattice", (2500, 10_000)),
        ("building", (2500, 10_000)),
    ):
        small, large = (probe("evaluate", name, size) for size in sizes)
        for key, unit in (("seconds", "s"), ("memory", "MB")):
            what = f"evaluate, {name} of {sizes[0]:,} to {sizes[1]:,}: {key}"
            measured = f"{small[key]:.3g} to {large[key]:.3g} {unit}"
            yield Row(what, measured, large[key] / small[key], at_most=1.3 * sizes[1] / sizes[0])
    slowest = probe("floors")
    what = "the slowest floor at 30% loss, over scoring a callable there"
    yield slow_down(what, slowest["floor"], slowest["score"], "s", 0.6)

    env = lqrnet.make_lqr_network("paper")
    us = microseconds(
        checked=lambda: lqrnet.evaluate(damp, env).episodes,
        unchecked=lambda: len(Tap(damp, env, tuple(range(100)), 0).play().cost),
    )
    yield Row(
        "evaluate over playing its episodes", "times", us["checked"] / us["unchecked"], at_most=2
    )


if __name__ == "__main__":
    groups = {
        f.__name__: f
        for f in (
            regressions,
            large_rings,
            environments,
            batches,
            sensors,
            uneven_links,
            learners,
            team,
            scoring,
            sensed_floors,
            designs,
            ring,
            uneven_rings,
            start_up,
            neighborhood_q,
            local_model,
            log_fits,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=groups, action="append")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--strict", action="store_true", help="Exit 1 for a missed target too.")
    args = parser.parse_args()
    rows: list[Row] = []
    for name in args.only or groups:
        print(f"measuring {name}", file=sys.stderr)
        for row in groups[name]():
            print(f"  {row.what}: {row.value:.3g} ({row.measured})", file=sys.stderr)
            rows.append(row)
    if args.json:
        print(json_text([row._asdict() | {"met": row.met} for row in rows]), end="")
    else:
        for is_guard, failure in ((True, "REGRESSED"), (False, "short")):
            verdicts = {True: "met", False: failure, None: None}
            table = [[*r[:3], r.target, verdicts[r.met]] for r in rows if r.is_guard == is_guard]
            if table:
                print_table(
                    ["check" if is_guard else "target", "measured", "figure", "", ""], table
                )
    sys.exit(any(row.met is False and (row.is_guard or args.strict) for row in rows))
