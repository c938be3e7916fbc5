"""Writing one agent's step down as a linear system.

A quantity is a matrix with a row for each of its entries, and a column for each of the agent's
states and inputs. A protocol's own formulas then apply to it as they do to numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

from lqrnet.support.arrays import Bools, Floats

_MAX_VARIABLES = 4000  # states and inputs of one agent


class Input(NamedTuple):
    """The value that agent `source` gave `signal`, `age` steps ago. It is read in `round`."""

    signal: str
    source: int
    age: int
    round: int = 0
    if_missing: Literal["hold", "estimate"] = "hold"
    #: Tells apart the inputs of an agent that reads one value in several rounds.
    suffix: str = ""

    @property
    def name(self) -> str:
        return self.signal + (f"_age{self.age}" if self.age else "") + self.suffix


class Output(NamedTuple):
    """A signal that depends only on the inputs up to its `round`."""

    signal: str
    round: int = 0


def reading(number: int) -> str:
    return f"y{number}"


def action(number: int) -> str:
    return f"u{number}"


def applied(number: int) -> str:
    return f"u{number}_applied"


@dataclass(frozen=True, eq=False)
class AgentSystem:
    """z⁺ = A z + B v and w = C z + D v. The estimate of a missing input is its row of E z + F v."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    E: Floats
    F: Floats
    inputs: list[Input]
    outputs: list[Output]

    @property
    def size(self) -> int:
        return sum(matrix.size for matrix in (self.A, self.B, self.C, self.D, self.E, self.F))

    def trimmed(self, outputs: Bools, first_inputs: int) -> Self:
        """Keep these outputs, the first inputs, and whatever they depend on."""
        order = len(self.A)
        depends = np.block([[self.A, self.B], [self.E, self.F]]) != 0
        needed = np.count_nonzero(np.hstack([self.C, self.D])[outputs], axis=0) > 0
        needed[order : order + first_inputs] = True
        newest = needed
        while newest.any():
            newest = depends[newest].any(axis=0) & ~needed
            needed = needed | newest
        z, v = needed[:order], needed[order:]
        rows = zip((z, outputs, v), (self.A, self.C, self.E), (self.B, self.D, self.F), strict=True)
        (A, B), (C, D), (E, F) = ((on_z[row][:, z], on_v[row][:, v]) for row, on_z, on_v in rows)
        kept_inputs = [self.inputs[k] for k in np.flatnonzero(v)]
        kept_outputs = [self.outputs[k] for k in np.flatnonzero(outputs)]
        return type(self)(A, B, C, D, E, F, kept_inputs, kept_outputs)


class Sketch:
    """A system in the making, with room for so many states and inputs together."""

    def __init__(self, room: int) -> None:
        if room > _MAX_VARIABLES:
            raise ValueError(
                f"an exported agent is limited to {_MAX_VARIABLES:,} states and inputs, and this "
                f"controller would take {room:,}: use a smaller radius, or fewer mixing rounds"
            )
        #: For each variable: a state's next value, or an input's estimate.
        self._rules = np.zeros((room, room))
        self._inputs: dict[int, Input] = {}
        self._outputs: list[Output] = []
        self._results = [self.zeros(0)]
        self._used = 0

    def zeros(self, count: int) -> Floats:
        return np.zeros((count, len(self._rules)))

    def states(self, count: int) -> Floats:
        """Add states, whose next values `update` gives."""
        self._used += count
        assert self._used <= len(self._rules)
        return np.eye(count, len(self._rules), self._used - count)

    def update(self, states: Floats, next_values: Floats) -> None:
        self._rules[np.nonzero(states)[1]] = next_values

    def read(self, inputs: Sequence[Input], estimates: Floats | None = None) -> Floats:
        """Add inputs. If one is missing, its estimate stands in for it, or else its last value."""
        first, values = self._used, self.states(len(inputs))
        if estimates is not None:
            self.update(values, estimates)
            inputs = [each._replace(if_missing="estimate") for each in inputs]
        self._inputs.update(enumerate(inputs, first))
        return values

    def write(self, outputs: Sequence[Output], values: Floats) -> None:
        self._outputs += outputs
        self._results.append(values)

    def system(self) -> AgentSystem:
        v = np.array(list(self._inputs), int)
        z = np.setdiff1d(np.arange(self._used), v)
        rows = self._rules[z], np.vstack(self._results), self._rules[v]
        (A, B), (C, D), (E, F) = ((row[:, z], row[:, v]) for row in rows)
        return AgentSystem(A, B, C, D, E, F, list(self._inputs.values()), self._outputs)
