"""The likelihood ratio of a variance, as it is distributed in a balanced analysis of variance."""

import math
from typing import NamedTuple

from scipy import special

from jaxbeta.fitting.inference.significance import Reference

_MANY = 1e7


class Stratum(NamedTuple):
    """A sum of squares."""

    terms: float  # how many it has, by which maximum likelihood divides it
    lost: float  # how many of those the coefficients take up

    @property
    def df(self) -> float:
        return max(self.terms - self.lost, min(self.terms, 1))

    @property
    def inflation(self) -> float:
        return self.terms / self.df if self.lost else 1

    @property
    def reference(self) -> Reference:
        return Reference(self.df, self.inflation)

    def root(self, probability: float, against: "Stratum | None" = None) -> float:
        """A quantile of the signed root of the likelihood ratio, at the true variance.

        With another stratum, it is at the true ratio of the two variances.
        """
        if math.isinf(self.terms):
            return float(special.ndtri(probability))
        other = against if against and against.terms < _MANY else Stratum(_MANY * self.terms, 0)
        share = special.betaincinv(self.df / 2, other.df / 2, probability)
        total = self.terms + other.terms
        ratio = special.rel_entr(self.terms, total * share) + other.terms * (
            math.log1p(-self.terms / total) - math.log1p(-share)
        )
        return math.copysign(math.sqrt(max(ratio, 0)), total * share - self.terms)
