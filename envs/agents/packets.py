"""What an `Agent` sends with a declared width, and what it receives."""

import numpy as np
from numpy.typing import ArrayLike

from lqrnet.links.widths import FEWEST_BITS, ShortFloat, shorten
from lqrnet.support.checks import BadValue, whole_number


class Packet:
    """Numbers that cost `bits` bits each, whatever their dtype. `Agent.send` may return one.

    Booleans and whole numbers must lie from 0 to 2**bits - 1, so a flag fits in one bit. Floats are
    rounded to floating-point numbers of that many bits, which must be at least 4. The neighbour
    receives `values`, a plain array.
    """

    def __init__(self, values: ArrayLike, bits: int) -> None:
        self._bits, array = whole_number("bits", bits, 1, 64), np.array(values, order="C")
        if array.dtype.kind == "f":
            array = self._rounded(array)
        elif array.dtype.kind not in "biu":
            raise BadValue.of("values", f"must be real numbers, got {values!r:.60}")
        elif array.size and not 0 <= int(array.min()) <= int(array.max()) < 2**self._bits:
            raise BadValue.of(
                "values",
                f"must lie from 0 to {2**self._bits - 1:,} to fit in bits={bits}, "
                f"got {values!r:.60}",
            )
        self._values = array

    def __init_subclass__(cls) -> None:
        raise TypeError("Packet cannot be subclassed, since the links trust its width")

    def _rounded(self, floats: np.ndarray) -> np.ndarray:
        if self._bits < FEWEST_BITS:
            raise BadValue.of(
                "bits",
                f"must be at least {FEWEST_BITS} for floats, got {self._bits}. For fewer, send "
                f"booleans or whole numbers",
            )
        rounded = floats.astype(np.float64).ravel()
        shorten(rounded, ShortFloat.of(self._bits))
        return rounded.reshape(floats.shape).astype(np.result_type(floats, np.float32))

    @property
    def values(self) -> np.ndarray:
        """A copy of the numbers, as the neighbour gets them."""
        return self._values.copy()

    @property
    def bits(self) -> int:
        return self._bits

    def __repr__(self) -> str:
        return f"Packet({self._values.tolist()!r}, bits={self._bits})"


class Inbox(dict[int, np.ndarray]):
    """{neighbour: array} for the packets that land in a round."""

    _ages: dict[int, int] | None = None

    @property
    def ages(self) -> dict[int, int]:
        """{neighbour: how many steps ago its packet was sent}."""
        return dict.fromkeys(self, 0) if self._ages is None else self._ages

    @ages.setter
    def ages(self, ages: dict[int, int]) -> None:
        self._ages = ages
