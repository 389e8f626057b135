"""How a fit inside the unit interval relates to the data as they were given."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

MASSES = ("zero", "one")


class DataScale(NamedTuple):
    bounds: tuple[float, float] = (0.0, 1.0)
    masses: tuple[float, float] | None = None  # the weight at each end, if the ends are modelled
    omitted: int = 0
    constant: float = 0.0  # in the log-likelihood
    boundary: str = "raise"
    resolution: float | None = None
    label: str = ""  # the name of the data's column
    nan_policy: str = "raise"

    @property
    def for_scoring(self) -> "DataScale":
        """New values are never squeezed, since that would move them by their own number."""
        return self._replace(boundary="raise") if self.boundary == "squeeze" else self

    def outward(self, unit: Any) -> np.ndarray:
        low, high = self.bounds
        return np.where(unit == 1, high, low + (high - low) * unit)

    def extend(
        self, params: dict[str, float], cov: np.ndarray, log_likelihood: float, inside: float
    ) -> tuple[dict[str, float], np.ndarray, float, float]:
        """Parameters, covariance, log-likelihood and n, with the point masses and the constant."""
        log_likelihood, n = log_likelihood + self.constant, inside + sum(self.masses or ())
        if self.masses is not None:
            # The likelihood splits into a trinomial part and the rest.
            counts = np.array([*self.masses, inside])
            shares = counts[:2] / n
            block = (np.diag(shares) - np.outer(shares, shares)) / n
            cov = linalg.block_diag(cov, block)
            known = np.diag(cov) > 0
            cov = np.where(known[:, None] & known, cov, np.nan)
            params = params | dict(zip(MASSES, shares.tolist(), strict=True))
            log_likelihood += float(special.xlogy(counts, counts / n).sum())
        return params, cov, log_likelihood, int(n) if float(n).is_integer() else n

    @property
    def mass_parameters(self) -> int:
        """How many masses are estimated; one that is never observed is not counted."""
        return sum(mass > 0 for mass in self.masses or ())
