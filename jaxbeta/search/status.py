"""How a fit ended, and what to do about it."""

import enum

import numpy as np
from jax import Array

from jaxbeta.messages import warn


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
        "them. Use family='scbeta', or fit_intervals if the data are rounded."
    ),
    Status.MAX_STEPS: (
        "The optimiser stopped short of a maximum, so these are not estimates. Try the default "
        "optimiser, float64, or a family with fewer parameters; the data may have no maximum."
    ),
    Status.INVALID_DATA: (
        "The data cannot be fitted. They need more observations than parameters, not all equal, "
        "strictly inside the bounds, and finite weights that are not negative."
    ),
}


def is_converged(status: Status | Array | np.ndarray) -> bool | Array | np.ndarray:
    return status <= int(Status.BOUNDARY)


def warn_unless_converged(status: Status, label: str) -> None:
    if not is_converged(status):
        warn(f"The {label} did not converge ({status}). {status.message}")
