"""Check that no relay or safeguarded learner ends worse than its start, on random stable plants.

The plants are noisy, and many have weak inputs or slow modes. It exits 1 if a learner ends
unstable, or costs over 1.1 times as much as doing nothing, in an episode or in the long run.
"""

import argparse
import sys
import warnings
from statistics import median

import numpy as np
import scipy.linalg
from pettingzoo import ParallelEnv

import lqrnet

LEARNERS = (
    *("team-model", "certainty-equivalence", "relay-q", "local-model", "neighborhood-q"),
    *("st-q-safeguarded", "dqg-safeguarded", "dqp-safeguarded"),
)
TOLERATED = 1.1


def dynamics(kind: int, agents: int, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """Return a stable A and the states per agent: dense, a heated rod, masses, or a chain."""
    links = np.eye(agents, k=1) + np.eye(agents, k=-1)
    laplacian = 2 * np.eye(agents) - links
    if kind == 0:
        A = rng.normal(size=(agents, agents))
    elif kind == 1:
        return scipy.linalg.expm(-laplacian * 10 ** rng.uniform(-2.5, -0.5)), 1
    elif kind == 2:
        swing = np.kron(np.eye(agents), [[0, 1], [0, -(10 ** rng.uniform(-1.5, 0))]])
        springs = np.kron(laplacian * rng.uniform(0.3, 2), [[0, 0], [-1, 0]])
        return scipy.linalg.expm((swing + springs) * rng.uniform(0.05, 0.3)), 2
    else:
        A = np.diag(rng.uniform(0.3, 1, agents)) + 0.2 * links * rng.normal(size=links.shape)
    radius = 1 - 10 ** rng.uniform(-3, -0.7)
    return A * radius / np.abs(np.linalg.eigvals(A)).max(), 1


def random_env(seed: int, *, sensors: bool = False) -> ParallelEnv:
    rng = np.random.default_rng(seed)
    agents = int(rng.integers(3, 7))
    A, states = dynamics(seed % 4, agents, rng)
    strengths = 10 ** rng.uniform(rng.choice([-0.7, -2, -4]), 0, agents)
    B = np.kron(np.diag(strengths), np.eye(states)[:, -1:])
    network = lqrnet.Network(
        A,
        B,
        R=np.diag(10 ** rng.uniform(-1, 1, agents)),
        state_dims=[states] * agents,
        comm=[(i, i + 1) for i in range(agents - 1)],
    )
    noise, loss = 10 ** rng.uniform(-2, -0.7), rng.choice([0, 0, 0.2])
    if not sensors:
        return lqrnet.make_lqr_network(network, noise_std=noise, link_loss=loss)
    read = np.sort(rng.permutation(len(A))[: rng.integers(len(A) // 2, len(A))])
    outputs = np.bincount(read // states, minlength=agents)
    network = lqrnet.Network(**network.parts(), C=np.eye(len(A))[read], output_dims=outputs)
    sensor_std = noise * 10 ** rng.uniform(-1, 0.5)
    return lqrnet.make_lqr_network(network, noise_std=noise, sensor_std=sensor_std, link_loss=loss)


def cost_over_start(result: lqrnet.Result, env: ParallelEnv) -> float:
    """Return the larger of the two ratios: in an episode, and in the long run."""
    end, start = (lqrnet.evaluate(p, env) for p in (result.policy, result.history[0].policy))
    if not end.stable:
        return np.inf
    if end.long_run_gap is None or start.long_run_gap is None:  # as on links that lose packets
        return end.ratio / start.ratio
    return max(end.ratio / start.ratio, end.long_run_gap / start.long_run_gap)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learner", nargs="+", default=LEARNERS, choices=LEARNERS)
    parser.add_argument("--first", type=int, default=1000, help="the first plant's seed")
    parser.add_argument("--plants", type=int, default=50)
    parser.add_argument(
        "--sensors",
        action="store_true",
        help="read only some states, with noise; team-model alone is made for that",
    )
    parser.add_argument("--link-bits", type=int, help="narrow the links, for team-model")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    harmed = False
    for learner in arguments.learner:
        ratios = []
        for seed in range(arguments.first, arguments.first + arguments.plants):
            env = random_env(seed, sensors=arguments.sensors)
            if arguments.link_bits:
                options = env.settings.options() | {"link_bits": arguments.link_bits}
                env = lqrnet.make_lqr_network(env.network, **options)
            result = lqrnet.train(learner, env, seed=seed)
            ratios.append(cost_over_start(result, env))
            if ratios[-1] > TOLERATED:
                print(f"  plant {seed}: {ratios[-1]:.3g}, {result.message}", flush=True)
        worse, better = sum(r > TOLERATED for r in ratios), sum(r < 1 / TOLERATED for r in ratios)
        print(
            f"{learner}: {worse} worse and {better} better of {len(ratios)}, "
            f"median {median(ratios):.2f}, worst {max(ratios):.3g}",
            flush=True,
        )
        harmed |= worse > 0
    sys.exit(harmed)


if __name__ == "__main__":
    main()
