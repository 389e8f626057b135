"""Likelihood-ratio tests, by χ² and by simulation."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from scipy import special

if TYPE_CHECKING:
    pass


class LikelihoodRatio(NamedTuple):
    """A χ² test of a smaller model against a larger one that contains it."""

    statistic: float
    df: int
    p_value: float

    @classmethod
    def between(cls, larger: Any, smaller: Any) -> "LikelihoodRatio":
        """The p value is NaN unless both fits converged."""
        statistic = max(2 * float(larger.log_likelihood - smaller.log_likelihood), 0.0)
        df = larger.n_parameters - smaller.n_parameters
        valid = larger.converged and smaller.converged
        return cls(statistic, df, float(special.chdtrc(df, statistic)) if valid else math.nan)
