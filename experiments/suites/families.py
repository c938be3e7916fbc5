"""The families from which the suite `field` draws its plants.

Each function's docstring specifies its family. "About v" means uniform within 25% of v. In every
family, each input's sign is drawn too, so a controller for one plant is of no use on the next.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from lqrnet.envs.scenarios.physical import FOUR_AREAS, Areas, power_areas
from lqrnet.envs.scenarios.scenario import Scenario, chain_links, ring_links
from lqrnet.network import Network
from lqrnet.support.arrays import Floats, Ints

Family: TypeAlias = Callable[[Generator], Scenario]

_CHEAP, _DEAR = 0.1, 100.0


def _about(value: float, count: int, rng: Generator) -> Floats:
    return value * rng.uniform(0.75, 1.25, count)


def _signs(count: int, rng: Generator) -> Floats:
    return np.where(rng.random(count) < 0.5, -1.0, 1.0)


def _stores(Q: Floats, is_cheap: Floats, links: Ints, rng: Generator) -> Scenario:
    """x_i⁺ = (1 - about 0.02) x_i ± about 0.3 u_i, where an input costs about 0.1 or about 100."""
    count = len(Q)
    A = np.diag(1 - _about(0.02, count, rng))
    B = np.diag(_about(0.3, count, rng) * _signs(count, rng))
    R = np.diag(np.where(is_cheap, _CHEAP, _DEAR) * _about(1, count, rng))
    network = Network(A, B, Q, R, comm=links)
    return Scenario(network, init_std=0.3, action_limit=15.0, state_limit=50.0)


def _pairs(count: int, first: Ints, second: Ints, rng: Generator) -> Scenario:
    """Stores on a ring. A pair pays (x_i ± x_j)², and only one of the two has a cheap input."""
    apart, pairs = np.zeros((len(first), count)), np.arange(len(first))
    apart[pairs, first], apart[pairs, second] = 1, _signs(len(first), rng)
    is_cheap = np.zeros(count)
    is_cheap[np.where(_signs(len(first), rng) > 0, first, second)] = 1
    return _stores(2 * apart.T @ apart + 0.01 * np.eye(count), is_cheap, ring_links(count), rng)


def opposites(rng: Generator, count: int = 8) -> Scenario:
    """Eight stores on a ring, each of which is paired with the one opposite."""
    half = np.arange(count // 2)
    return _pairs(count, half, half + count // 2, rng)


def balance(rng: Generator) -> Scenario:
    """Eight stores on a chain, which pay the square of a sum with random signs.

    One of the four in the middle has a cheap input, and needs news from both ends.
    """
    weights, is_cheap = _signs(8, rng), np.arange(8) == 2 + int(4 * rng.random())
    return _stores(
        np.outer(weights, weights) + 0.001 * np.eye(8), 1.0 * is_cheap, chain_links(8), rng
    )


def bursty(rng: Generator) -> Scenario:
    """`balance`, on links that lose 30% of the packets, in runs of 5 on average."""
    return dataclasses.replace(balance(rng), link_loss=0.3, link_burst=5)


def uneven(rng: Generator) -> Scenario:
    """`opposites` with six stores. Each direction of each link has a delay of 0, 1 or 2 steps."""
    scenario, links = opposites(rng, 6), ring_links(6).tolist()
    delays = {(a, b): int(3 * rng.random()) for link in links for a, b in (link, link[::-1])}
    return dataclasses.replace(scenario, link_delay=delays)


def one_way(rng: Generator) -> Scenario:
    """Eight stores on a ring whose links all lead one way round. Pairs are 3 or 5 links apart."""
    even = np.arange(0, 8, 2)
    scenario, way = _pairs(8, even, (even + 3) % 8, rng), int(_signs(1, rng)[0])
    return dataclasses.replace(scenario, one_way=ring_links(8)[:, ::way])


def narrow(rng: Generator) -> Scenario:
    """`balance`, on links that carry 96 bits a step, in training too."""
    return dataclasses.replace(balance(rng), link_bits=96)


def hundred(rng: Generator) -> Scenario:
    """A hundred stores on a ring. In each run of ten, the first five are paired with the last."""
    first = np.flatnonzero(np.arange(100) % 10 < 5)
    return _pairs(100, first, first + 5, rng)


def unstable(rng: Generator) -> Scenario:
    """Six agents on a ring, each driven by the one opposite. The open loop is unstable.

    x_i⁺ = about 0.5 x_i ± about 0.7 x_(i+3) ± about u_i, with one sign for the couplings of each
    pair. Q = I, and an input costs about 0.1.
    """
    coupling = _about(0.7, 6, rng) * np.tile(_signs(3, rng), 2)
    A = np.diag(_about(0.5, 6, rng)) + coupling[:, None] * np.roll(np.eye(6), 3, axis=1)
    B, R = np.diag(_about(1, 6, rng) * _signs(6, rng)), np.diag(_about(_CHEAP, 6, rng))
    network = Network(A, B, R=R, comm=ring_links(6))
    return Scenario(network, init_std=0.3, action_limit=5.0, state_limit=50.0)


def springs(rng: Generator) -> Scenario:
    """Three masses of about 1, in a row between two walls. Each agent reads only its position.

    The springs have a stiffness of about 1, the friction is about 0.03, and the step is 0.2 s.
    Q = I and R = 0.1 I. The noise of the sensors is as large as the plant's.
    """
    stretches = np.eye(4, 3) - np.eye(4, 3, k=-1)
    stiffness, masses = stretches.T * _about(1, 4, rng) @ stretches, _about(1, 3, rng)
    A = np.kron(np.eye(3), [[0, 1], [0, 0]]) - np.kron(
        stiffness / masses[:, None], [[0, 0], [1, 0]]
    )
    A -= np.kron(np.diag(_about(0.03, 3, rng)), [[0, 0], [0, 1]])
    B = np.kron(np.diag(_signs(3, rng) / masses), [[0], [1]])
    network = Network.from_continuous(A, B, 0.2, R=0.1, C=np.kron(np.eye(3), [[1, 0]]))
    return Scenario(
        network, max_cycles=200, init_std=0.3, action_limit=15.0, state_limit=50.0, sensor_std=0.1
    )


def power(rng: Generator) -> Scenario:
    """`four-area`, with each constant of each area and each tie about what it is there."""
    constants = [values * _about(1, len(values), rng) for values in FOUR_AREAS]
    return power_areas(Areas(*constants), _signs(4, rng))
