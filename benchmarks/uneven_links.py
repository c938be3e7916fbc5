"""Links with a delay and a loss each, jitter and bursts: their speed, and how they scale."""

import json
import statistics
import sys
import tracemalloc
from collections.abc import Iterator

import numpy as np
from batches import COPIES, batch_steps
from measuring import Row, medians, microseconds, speed_up
from probes import seconds
from scipy import sparse
from steps import BAD_LINKS

import lqrnet

CHANCE = {"link_jitter": 2, "link_burst": 4}


def per_link(network: lqrnet.Network, form: str) -> dict[str, object]:
    """Return delays of 0 to 2 and losses of 0.2 to 0.4, whose means are those of `BAD_LINKS`."""
    ends = network.graph.sender, network.graph.receiver
    kind = np.arange(len(ends[0])) % 3
    options = {"link_delay": kind, "link_loss": 0.2 + 0.1 * kind}
    if form == "matrix":
        return {name: sparse.csr_array((values, ends)) for name, values in options.items()}
    links = list(zip(*(end.tolist() for end in ends), strict=True))
    return {
        name: dict(zip(links, values.tolist(), strict=True)) for name, values in options.items()
    }


def uneven_links() -> Iterator[Row]:
    uneven = per_link(lqrnet.make_lqr_network("paper").network, "dict")
    us = microseconds(
        even=batch_steps(COPIES, threads=1, **BAD_LINKS),
        uneven=batch_steps(COPIES, threads=1, **uneven, **CHANCE),
    )
    what = "4,096 copies with uneven delay, jitter and bursts over even delay and loss"
    yield speed_up(what, us["even"], us["uneven"], 0.5)


def uneven_rings() -> Iterator[Row]:
    for form in ("matrix", "dict"):
        small, large = medians(3, (form, 10_000), (form, 100_000), script="uneven_links.py")
        for key in small:
            scale, unit = (1, "MB") if key == "memory" else (1e3, "ms")
            measured = f"{small[key] * scale:.3g} to {large[key] * scale:.3g} {unit}"
            what = f"ring with uneven links as a {form}, 10,000 to 100,000: {key}"
            yield Row(what, measured, large[key] / small[key], at_most=12)


def ring(form: str, agents: int) -> dict[str, float]:
    """Memory is what building and stepping allocate, without the options themselves."""
    options = per_link(lqrnet.make_lqr_network("ring", agents).network, form) | CHANCE
    idle = np.zeros((1, agents, 1))

    def build() -> lqrnet.envs.BatchEnv:
        batch = lqrnet.make_batch_env("ring", n_agents=agents, **options)
        batch.reset(seed=0)
        return batch

    batch = build()
    figures = {
        "build": statistics.median(seconds(build) for _ in range(5)),
        "batch step": statistics.median(seconds(batch.step, idle) for _ in range(15)),
    }
    tracemalloc.start()
    build().step(idle)
    return figures | {"memory": tracemalloc.get_traced_memory()[1] / 1e6}


if __name__ == "__main__":
    print(json.dumps(ring(sys.argv[1], int(sys.argv[2]))))
