"""The floor behind sensors and lossy links, against scoring a Python policy on the same env."""

import statistics
import time
from collections.abc import Callable, Iterator

import numpy as np
from measuring import Row, slow_down

import lqrnet
from lqrnet.envs.scenarios import SCENARIOS
from lqrnet.scoring.references import floor_ratio
from lqrnet.support.arrays import dense

_REPEATS = 3


def sensed_floors() -> Iterator[Row]:
    _times("paper")  # loads the compiled code
    for name in SCENARIOS:
        floors, scores = zip(*(_times(name) for _ in range(_REPEATS)), strict=True)
        floor, score = statistics.median(floors), statistics.median(scores)
        yield slow_down(f"floor with sensors over scoring, {name}", floor, score, "s", at_most=1)


def _times(name: str) -> tuple[float, float]:
    """Return the seconds for a floor, and for a score whose floor is already known."""
    scenario = lqrnet.make_lqr_network(name).settings
    options = scenario.options() | {"sensor_std": scenario.noise_std, "link_loss": 0.3}
    net = lqrnet.Network(**scenario.network.parts())  # a new one has no floors in store
    env = lqrnet.GlobalState(lqrnet.make_lqr_network(net, **options))
    # K* in Python keeps an unstable plant going to the end of its episodes.
    K = lqrnet.optimal_gain(net) @ np.linalg.pinv(dense(net.C))
    rows = {agent: K[net.inputs[i]] for i, agent in enumerate(env.possible_agents)}

    def optimum(readings: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {agent: -rows[agent] @ y for agent, y in readings.items()}

    lqrnet.evaluate(optimum, env, 1)  # finds the floor of its own view
    floor = _seconds(lambda: floor_ratio(env.unwrapped.settings, 1))
    return floor, _seconds(lambda: lqrnet.evaluate(optimum, env))


def _seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started
