"""Workloads that every release can run. As a script, it times those named on its input."""

import sys
import time
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from measuring import parallel_stepping, stepping

import lqrnet

Work = Callable[[], int]
BAD_LINKS = {"link_delay": 1, "link_loss": 0.3}


def dict_steps(wrap: Callable = lambda env: env, **options: object) -> Work:
    return parallel_stepping(wrap(lqrnet.make_lqr_network(**options)), 2000)


def array_steps(
    copies: int, steps: int, wrap: Callable = lambda env: env, **options: object
) -> Work:
    batch = lqrnet.make_batch_env(wrap(lqrnet.make_lqr_network(**options)), copies)
    idle = np.zeros((copies, len(batch.possible_agents), 1), np.float32)
    return stepping(batch, steps, lambda _: False, idle)


def ring_steps(agents: int) -> Work:
    # Without inputs a ring blows up in some 30 steps, and restarts are not what this measures.
    return array_steps(
        1, max(2_000_000 // agents // 4, 20), scenario="ring", n_agents=agents, state_limit=1e30
    )


def training(learner: object, steps: int, runs: int = 1) -> Work:
    env = lqrnet.make_lqr_network()
    return lambda: sum(run.steps for run in lqrnet.train_many(learner, env, range(runs), steps))


def team() -> Work:
    class Damper(lqrnet.Agent):
        def observe(self, state: np.ndarray, first: bool) -> None:
            self.x = state

        def send(self, turn: int) -> np.ndarray:
            return self.x

        def receive(self, turn: int, packets: dict[int, np.ndarray]) -> None:
            self.heard = packets

        def act(self) -> np.ndarray:
            return -0.3 * self.x

    return training(lqrnet.Team(Damper), 2000)


def damp(seen: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {agent: -0.3 * row[:1] for agent, row in seen.items()}


def scoring(learner: str | None, episodes: int) -> Work:
    env = lqrnet.make_lqr_network()
    policy = lqrnet.train(learner, env, 1000).policy if learner else damp
    return lambda: lqrnet.evaluate(policy, env, episodes).episodes * env.max_cycles


WORKLOADS: dict[str, Callable[[], Work]] = {
    "ParallelEnv": dict_steps,
    "ParallelEnv, bad links": partial(dict_steps, **BAD_LINKS),
    "StateTracking": partial(dict_steps, lqrnet.StateTracking),
    "Relay": partial(dict_steps, lqrnet.Relay),
    "4,096 copies": partial(array_steps, 4096, 100),
    "4,096 copies, bad links": partial(array_steps, 4096, 50, **BAD_LINKS),
    "65,536 copies": partial(array_steps, 65_536, 10),
    "256 copies, StateTracking": partial(array_steps, 256, 300, lqrnet.StateTracking),
    "256 copies, Relay": partial(array_steps, 256, 100, lqrnet.Relay),
    **{f"ring of {size:,}": partial(ring_steps, size) for size in (500, 10_000, 100_000)},
    "st-q": partial(training, "st-q", 3000),
    "st-q, 64 runs": partial(training, "st-q", 1000, 64),
    "relay-q": partial(training, "relay-q", 2000),
    "local-model": partial(training, "local-model", 2000),
    "zeroth-order": partial(training, "zeroth-order", 3000),
    "a Team": team,
    "evaluate a callable": partial(scoring, None, 20),
    "evaluate a controller": partial(scoring, "team-model", 100),
}

if __name__ == "__main__":
    prepared = cache(lambda name: WORKLOADS[name]())
    for line in sys.stdin:
        work = prepared(line.strip())
        started = time.process_time()
        steps = work()
        print((time.process_time() - started) / steps * 1e6, flush=True)
