"""Fitting numbers into the bits of a link, as floating-point numbers of any length."""

import functools
import math
from typing import NamedTuple

import numpy as np

from lqrnet.links import Links
from lqrnet.links.options import link_name
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.checks import BadValue
from lqrnet.support.compiled import kernel, kernel_part

FEWEST_BITS = 4
#: Protocols that carry time stamps or costs to be fitted need numbers this long.
EXACT_BITS = 32
_HARMLESS_BITS, _HEADROOM = 16, 1e3
#: Bits in all, and of the exponent, in the formats of IEEE 754 and the 4- and 8-bit ones in use.
_KNOWN_FORMATS = ((4, 8, 16, 32, 64), (2, 4, 5, 8, 11))


class ShortFloat(NamedTuple):
    """A format with a sign, an exponent and a mantissa. It has no infinity, and saturates."""

    bits: int
    mantissa: int
    least_exponent: int  # below it, numbers are evenly spaced down to zero
    largest: float

    @classmethod
    @functools.cache
    def of(cls, bits: int) -> "ShortFloat":
        exponent = round(np.interp(bits, *_KNOWN_FORMATS))
        mantissa, bias = bits - 1 - exponent, 2 ** (exponent - 1) - 1
        top = bias + (bits < 16)  # the shortest formats cannot spare an exponent, as IEEE's do
        return cls(bits, mantissa, 1 - bias, math.ldexp(2 - 2.0**-mantissa, top))

    def is_harmless(self, sizes: Floats) -> bool:
        """Say whether rounding numbers of about these sizes leaves a linear loop as it is."""
        least = math.ldexp(1, self.least_exponent)
        fits = (sizes == 0) | ((least < sizes) & (_HEADROOM * sizes < self.largest))
        return self.bits >= _HARMLESS_BITS and bool(fits.all())

    @property
    def error_variance(self) -> float:
        """That of rounding a number within the format's range, as a share of its mean square."""
        return 4.0**-self.mantissa / (32 * math.log(2))


@kernel_part
def shortened(value: float, form: ShortFloat) -> float:
    """Return the format's nearest number. NaN stays NaN."""
    if abs(value) >= form.largest:
        return math.copysign(form.largest, value)
    last_place = max(math.frexp(value)[1] - 1, form.least_exponent) - form.mantissa
    return math.ldexp(np.rint(math.ldexp(value, -last_place)), last_place)


@kernel
def shorten(values: Floats, form: ShortFloat) -> None:
    """Round a vector in place."""
    for k in range(len(values)):
        values[k] = shortened(values[k], form)


class Allowance:
    """The bits that each link has left in a step, which protocols take in turn."""

    def __init__(self, links: Links, float_bits: int) -> None:
        self._links, self._float_bits = links, float_bits
        self.give_back()

    def give_back(self) -> None:
        """Undo all that was taken, for a protocol that replaces those before it."""
        links = self._links
        self._left = np.where(links.exists, links.bits or math.inf, math.inf)
        #: What the protocols so far would take of wider links, before they leave any to the next.
        self._wanted = np.zeros(len(links.exists), np.int64)

    @property
    def left(self) -> float:
        """On the fullest link."""
        return float(self._left.min(initial=math.inf))

    def take(self, floats: Ints, what: str, *, exact: bool = False) -> ShortFloat:
        """Return the longest format in which each agent i can send `floats[i]` numbers a step.

        Args:
            exact: Under a limit, they get `EXACT_BITS` each, and not as few as `FEWEST_BITS`.

        Raises:
            BadValue: They do not fit.
        """
        if self._links.bits is None:
            return ShortFloat.of(self._float_bits)
        fewest, most = (EXACT_BITS, EXACT_BITS) if exact else (FEWEST_BITS, self._float_bits)
        numbers = floats[self._links.graph.sender]
        longest = np.where(numbers > 0, self._left / np.maximum(numbers, 1), math.inf)
        if longest.min(initial=math.inf) < fewest:
            needed = (self._wanted + numbers * fewest) * self._links.exists
            link = int(needed.argmax())
            taken = int(self._wanted[link])
            raise BadValue.of(
                "link_bits",
                f"is {self._links.bits:,}, but the link {link_name(self._links.graph, link)} needs "
                f"{int(needed[link]):,} to fit in {what}: {numbers[link]:,} "
                f"number{'s' * (int(numbers[link]) > 1)} a step, of at least {fewest} bits"
                + f", beside the {taken:,} bits that its other packets take first"
                * bool(taken),
            )
        form = ShortFloat.of(int(longest.min(initial=most)))
        self._left -= numbers * form.bits
        self._wanted += numbers * most
        return form
