"""Measurements that need a fresh process: `probes.py NAME [SIZE]` prints one as JSON."""

import json
import resource
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def seconds(work: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def start_up() -> dict[str, float]:
    started = time.perf_counter()
    import lqrnet

    env = lqrnet.make_lqr_network()
    env.reset(seed=0)
    env.step(dict.fromkeys(env.agents, 0.0))
    return {"seconds": time.perf_counter() - started}


def libraries() -> dict[str, float]:
    """Import what lqrnet's first step needs, and run one function from numba's cache."""
    started = time.perf_counter()
    import gymnasium  # noqa: F401
    import numba
    import pettingzoo  # noqa: F401
    import scipy.sparse  # noqa: F401

    numba.njit(cache=True)(_doubled)(1.0)
    return {"seconds": time.perf_counter() - started}


def _doubled(x: float) -> float:
    return 2 * x


def ring(agents: int) -> dict[str, float]:
    """Memory is what building and stepping allocate, so that the interpreter's does not flatter."""
    import numpy as np

    import lqrnet

    def build() -> lqrnet.envs.LQRNetworkEnv:
        env = lqrnet.make_lqr_network("ring", agents)
        env.reset(seed=0)
        return env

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


def evaluate(name: str, agents: int) -> dict[str, float]:
    """Score a relay learner's policy on 5 episodes. The time includes finding the optimum."""
    import lqrnet

    def trained(size: int) -> tuple[object, lqrnet.envs.LQRNetworkEnv]:
        env = lqrnet.make_lqr_network(name, size)
        return lqrnet.train("local-model", env, 100, radius=1, hops=1).policy, env

    lqrnet.evaluate(*trained(9))  # loads the compiled code
    policy, env = trained(agents)
    tracemalloc.start()
    started = time.perf_counter()
    if lqrnet.evaluate(policy, env, episodes=5).ratio > 1.5:
        raise RuntimeError("the policy did not learn, so its episodes may have ended early")
    return {
        "seconds": time.perf_counter() - started,
        "memory": tracemalloc.get_traced_memory()[1] / 1e6,
    }


def floors() -> dict[str, float]:
    import scipy.sparse.csgraph  # noqa: F401 (its import is not the floor's time)

    import lqrnet
    from lqrnet.scoring.references import floor_ratio

    envs = [
        lqrnet.make_lqr_network(name, link_loss=0.3) for name in lqrnet.envs.scenarios.SCENARIOS
    ]
    times = [seconds(floor_ratio, env.settings, 1) for env in envs]
    slowest = envs[times.index(max(times))]
    # K* in Python keeps an unstable plant going to the end of its episodes.
    K, seen = lqrnet.optimal_gain(slowest.network), lqrnet.GlobalState(slowest)
    rows = {agent: K[slowest.network.inputs[i]] for i, agent in enumerate(slowest.possible_agents)}

    def optimum(states: dict[str, object]) -> dict[str, object]:
        return {agent: -rows[agent] @ x for agent, x in states.items()}

    lqrnet.evaluate(optimum, seen, 1)  # finds its own floor, and loads the compiled code
    return {"floor": max(times), "score": seconds(lqrnet.evaluate, optimum, seen)}


if __name__ == "__main__":
    probes = (start_up, libraries, ring, neighborhood_q, evaluate, floors)
    probe = {function.__name__.replace("_", "-"): function for function in probes}[sys.argv[1]]
    print(json.dumps(probe(*(int(word) if word.isdigit() else word for word in sys.argv[2:]))))
