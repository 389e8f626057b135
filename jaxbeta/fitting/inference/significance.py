"""The one rule that turns a standard error into an interval, a band and a p value."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

_LARGEST_LOG = 600


def deviate(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(
            f"level must lie strictly between 0 and 1, such as 0.95, not be {level!r}."
        )
    return float(special.ndtri((1 + level) / 2))


class Reference(NamedTuple):
    """An estimate's error over its standard error is √inflation times Student's t.

    By default that is the normal. The fields may have an entry for each of several estimates.
    """

    df: np.ndarray | float = math.inf
    inflation: np.ndarray | float = 1.0  # by how much the fit understates the variance
    shift: np.ndarray | float = 0.0  # what must be added to the estimate, to undo its bias

    def reach(self, level: float) -> np.ndarray:
        """How many standard errors an interval spans each way."""
        z, t = deviate(level), special.stdtrit(self.df, (1 + level) / 2)
        return np.where(np.isinf(self.df), z, t) * np.sqrt(self.inflation)

    def ends(self, estimate: ArrayLike, stderr: ArrayLike, level: float) -> np.ndarray:
        """An interval's, on a first axis."""
        reach = np.multiply.outer([-1, 1], self.reach(level) * stderr)
        return np.asarray(reach + estimate + self.shift)

    def p_value_of(self, estimate: ArrayLike, stderr: ArrayLike) -> np.ndarray:
        """Two-sided, against 0."""
        return self.p_value((np.add(estimate, self.shift) / stderr) ** 2)

    def drop(self, level: float) -> float:
        """How far one profile log-likelihood falls at an interval's ends, as in a linear model."""
        square, rows = float(self.reach(level)) ** 2, float(self.df * self.inflation)
        return square / 2 if math.isinf(rows) else rows / 2 * math.log1p(square / rows)

    def as_wald(self, likelihood_ratio: float, /) -> float:
        """The Wald statistic that goes with this one in a linear model."""
        rows = float(self.df * self.inflation)
        if math.isinf(rows):
            return likelihood_ratio
        return rows * math.expm1(min(likelihood_ratio / rows, _LARGEST_LOG))

    def p_value(self, chi2: ArrayLike, restrictions: float = 1) -> np.ndarray:
        """Of a Wald statistic, which for one estimate is the square of its z value."""
        deflated = np.divide(chi2, self.inflation)
        by_f = special.fdtrc(restrictions, self.df, deflated / restrictions)
        return np.where(np.isinf(self.df), special.chdtrc(restrictions, deflated), by_f)
