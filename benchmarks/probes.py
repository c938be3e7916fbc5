"""Measurements that need a fresh process: `probes.py NAME [SIZE]` prints one as JSON."""

import json
import resource
import statistics
import sys
import time
from collections.abc import Callable


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def start_up() -> dict[str, float]:
    started = time.perf_counter()
    import lqrnet

    env = lqrnet.make_lqr_network()
    env.reset(seed=0)
    env.step(dict.fromkeys(env.agents, 0.0))
    return {"seconds": time.perf_counter() - started}


def ring(agents: int) -> dict[str, float]:
    """Memory is what building and stepping allocate, so that the interpreter's does not flatter."""
    import tracemalloc

    import numpy as np

    import lqrnet

    def build() -> lqrnet.envs.LQRNetworkEnv:
        env = lqrnet.make_lqr_network("ring", agents)
        env.reset(seed=0)
        return env

    def seconds(work: Callable[..., object], *arguments: object) -> float:
        started = time.perf_counter()
        work(*arguments)
        return time.perf_counter() - started

    env = build()
    actions = {agent: np.zeros(1, np.float32) for agent in env.agents}
    batch = lqrnet.make_batch_env(env)
    batch.reset(seed=0)
    figures = {
        "build": statistics.median(seconds(build) for _ in range(5)),
        "step": statistics.median(seconds(env.step, actions) for _ in range(15)),
        "batch step": statistics.median(
            seconds(batch.step, np.zeros((1, agents, 1))) for _ in range(15)
        ),
    }
    tracemalloc.start()
    build().step(actions)
    return figures | {"memory": tracemalloc.get_traced_memory()[1] / 1e6}


def neighborhood_q(agents: int) -> dict[str, float]:
    import lqrnet

    lqrnet.train("neighborhood-q", lqrnet.make_lqr_network("ring"), 300)  # loads the compiled code
    started = time.perf_counter()
    result = lqrnet.train("neighborhood-q", lqrnet.make_lqr_network("ring", agents))
    if result.history[-1].step != result.steps:
        raise RuntimeError(result.message)
    return {"seconds": time.perf_counter() - started, "memory": peak_megabytes()}


if __name__ == "__main__":
    probe = {"start-up": start_up, "ring": ring, "neighborhood-q": neighborhood_q}[sys.argv[1]]
    print(json.dumps(probe(*map(int, sys.argv[2:]))))
