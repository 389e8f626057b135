"""How a fit ended, and what to do about it."""

import enum
from typing import overload

from jaxbeta.runtime.arrays import Flags, Integers


class Status(enum.IntEnum):
    """How a fit ended. A batch holds these as integers, which compare equal to the members."""

    CONVERGED = 0
    BOUNDARY = 1
    SPIKE = 2
    MAX_STEPS = 3
    INVALID_DATA = 4

    def __str__(self) -> str:
        return self.name

    @property
    def message(self) -> str:
        """What the status means, and what to do next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The fit is the best maximum found.",
    Status.BOUNDARY: "The best maximum found has gamma or delta at 0 or 1.",
    Status.SPIKE: (
        "The C-beta likelihood has no regular maximum here: it keeps rising as the density forms a "
        "spike on some observations. This is the best fit whose slope is at least 0.01 at each of "
        "them. Use posterior or family='scbeta', or pass resolution= if the data are rounded."
    ),
    Status.MAX_STEPS: (
        "The search stopped short, so these are not estimates; the data may have no maximum. Given "
        "one data set, fit and regress work in float64 and say why."
    ),
    Status.INVALID_DATA: (
        "The data cannot be fitted. They need more observations than parameters, not all equal, "
        "strictly inside the bounds, and finite weights that are not negative."
    ),
}


@overload
def is_converged(status: Status) -> bool: ...
@overload
def is_converged(status: Integers) -> Flags: ...
@overload
def is_converged(status: Status | Integers) -> bool | Flags: ...
def is_converged(status: Status | Integers) -> bool | Flags:
    return status <= int(Status.BOUNDARY)
