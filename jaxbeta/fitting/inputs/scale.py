"""How a fit inside the unit interval relates to the data as they were given."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxbeta.fitting.inputs.types import Boundary, NanPolicy

MASSES: tuple[Literal["zero", "one"], ...] = ("zero", "one")


class DataScale(NamedTuple):
    bounds: tuple[float, float] = (0.0, 1.0)
    masses: tuple[float, float] | None = None  # the weight at each end, if the ends are modelled
    omitted: int = 0
    constant: float = 0.0  # in the log-likelihood
    boundary: Boundary = "raise"
    resolution: float | None = None
    label: str = ""  # the name of the data's column
    nan_policy: NanPolicy = "raise"

    @property
    def for_scoring(self) -> "DataScale":
        """New values are never squeezed, since that would move them by their own number."""
        return self._replace(boundary="raise") if self.boundary == "squeeze" else self

    def outward(self, unit: ArrayLike) -> np.ndarray:
        (low, high), unit = self.bounds, np.asarray(unit)
        return np.where(unit == 1, high, low + (high - low) * unit)

    @property
    def mass_names(self) -> tuple[str, ...]:
        """Those of the constant masses, if there are any."""
        return MASSES if self.masses else ()

    @property
    def mass_parameters(self) -> int:
        """How many masses are estimated; one that is never observed is not counted."""
        return sum(mass > 0 for mass in self.masses or ())
