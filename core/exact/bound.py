"""What each method for the floor returns."""

from typing import NamedTuple


class Floor(NamedTuple):
    cost: float
    #: To save work, it may lie lower than the method would give.
    loose: bool = False
