"""The likelihood ratio of a variance, as it is distributed in a balanced analysis of variance."""

import math
from typing import NamedTuple

from scipy import special

from jaxbeta.fitting.inference.significance import Reference

_MANY = 1e7


class Stratum(NamedTuple):
    """A sum of squares."""

    count: float  # of its terms, by which maximum likelihood divides it
    lost: float  # how many of those the coefficients take up

    @property
    def df(self) -> float:
        return max(self.count - self.lost, min(self.count, 1))

    @property
    def inflation(self) -> float:
        return self.count / self.df if self.lost else 1

    @property
    def reference(self) -> Reference:
        return Reference(self.df, self.inflation)

    def root(self, probability: float, against: "Stratum | None" = None) -> float:
        """A quantile of the signed root of the likelihood ratio, at the true variance.

        With another stratum, it is at the true ratio of the two variances.
        """
        if math.isinf(self.count):
            return float(special.ndtri(probability))
        other = against if against and against.count < _MANY else Stratum(_MANY * self.count, 0)
        share = special.betaincinv(self.df / 2, other.df / 2, probability)
        total = self.count + other.count
        ratio = special.rel_entr(self.count, total * share) + other.count * (
            math.log1p(-self.count / total) - math.log1p(-share)
        )
        return math.copysign(math.sqrt(max(ratio, 0)), total * share - self.count)
