"""The one rule that turns a standard error into an interval, a band and a p value."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


def deviate(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(
            f"level must lie strictly between 0 and 1, such as 0.95, not be {level!r}."
        )
    return float(special.ndtri((1 + level) / 2))


class Reference(NamedTuple):
    """What is exact in a linear model with so many rows and parameters. By default, the normal."""

    rows: float = math.inf
    parameters: int = 0

    @property
    def is_normal(self) -> bool:
        return math.isinf(self.rows)

    @property
    def df(self) -> float:
        return max(self.rows - self.parameters, 1)

    @property
    def inflation(self) -> float:
        """By how much maximum likelihood understates a variance."""
        return 1 if self.is_normal else self.rows / self.df

    def reach(self, level: float) -> float:
        """How many standard errors an interval spans each way."""
        z = deviate(level)
        t = z if self.is_normal else float(special.stdtrit(self.df, (1 + level) / 2))
        return t * math.sqrt(self.inflation)

    def drop(self, level: float) -> float:
        """How far a profile log-likelihood falls at the ends of an interval."""
        square = self.reach(level) ** 2
        return square / 2 if self.is_normal else self.rows / 2 * math.log1p(square / self.rows)

    def p_value(self, chi2: ArrayLike, df: int = 1) -> np.ndarray:
        """Of a Wald statistic, which for one estimate is the square of its z value."""
        if self.is_normal:
            return special.chdtrc(df, chi2)
        return special.fdtrc(df, self.df, np.divide(chi2, df * self.inflation))
