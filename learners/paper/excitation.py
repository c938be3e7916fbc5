"""The noise that agents add to their feedback while they evaluate a policy."""

import math
from typing import NamedTuple, Protocol

from lqrnet.support.arrays import Floats
from lqrnet.support.compiled import kernel


class Excitation(Protocol):
    """Any function or callable object. Each training works on a deep copy of it."""

    def __call__(self, t: int, p: int, draws: Floats) -> Floats:
        """Return η in the shape of `draws`, which is (runs, agents, inputs).

        Args:
            t: The plant step, counted from 0.
            p: The step within the evaluation, counted from 1.
            draws: Uniform in [-1, 1), from each run's seed. It may be overwritten.
        """


class DecayingNoise(NamedTuple):
    """The paper's: η = (b · rand(-1, 1) + a · Σ_ω≤15 sin³(ωt) cos(ωt)) c^p."""

    b: float
    a: float
    c: float

    def __call__(self, t: int, p: int, draws: Floats) -> Floats:
        wave = sum(math.sin(w * t) ** 3 * math.cos(w * t) for w in range(1, 16)) if self.a else 0.0
        _shape(draws, self.b, self.a * wave, self.c**p)
        return draws


@kernel
def _shape(draws: Floats, b: float, offset: float, decay: float) -> None:
    """draws ← (b · draws + offset) · decay."""
    for k in range(draws.size):
        draws.flat[k] = (b * draws.flat[k] + offset) * decay
