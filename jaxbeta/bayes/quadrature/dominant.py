"""One value that has much of the weight.

It draws a cubic's dip to itself, to within far less than the spacing of numbers there. So the dip's
place is measured from that value, whose p is then found from the gap between the two.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.fitting.likelihoods.best_shapes import LogMeans
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.statistics import Sample, Statistics
from jaxbeta.law import Family
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.arrays import Floats

_LEAST_SHARE, _CANDIDATES = 0.3, 8


class Dominant(NamedTuple):
    point: Point
    place: Array  # among the values
    is_tied: Array  # for each value, whether it equals this one. None does, if this is not dominant
    exists: Array
    rest: Array  # the share of the weight that the other values have

    @classmethod
    def of(cls, values: Exact, weights: Floats) -> "Dominant":
        """Equal values count together. The candidates lie at even steps through the weight."""
        x, rest, passed = jnp.asarray(values.x), jnp.asarray(values.rest), jnp.cumsum(weights)
        levels = ((np.arange(_CANDIDATES) + 0.5) / _CANDIDATES).astype(passed.dtype)[:, None]
        candidates = jnp.sum(passed < levels * passed[-1], axis=1)
        ties = (x == x[candidates, None]) & (rest == rest[candidates, None])
        totals = jnp.sum(jnp.where(ties, weights, 0), axis=1)
        best = jnp.argmax(totals)
        # A few values cannot make so sharp a peak.
        exists = totals[best] > _LEAST_SHARE * passed[-1] + 10
        index, is_tied = candidates[best], ties[best] & exists
        others = jnp.sum(jnp.where(is_tied, 0, weights)) / jnp.sum(weights)
        return cls(Point.of(x[index], rest[index]), index, is_tied, exists, others)

    def others_in(self, sample: Sample) -> Sample:
        """This value keeps no share, and is the origin."""
        middle = jnp.where(self.exists, self.place, sample.middle)
        return sample._replace(shares=jnp.where(self.is_tied, 0, sample.shares), middle=middle)

    def added_to(self, family: Family, others: Statistics, cubic: Cubic, gap: Array) -> Statistics:
        """From the statistics of the others at a map whose dip is this far below the value."""
        (old, offsets), (p0, q0) = others.log_means, cubic.dip
        # Cardano's root of d³ + 3k d = 2g, in a form with no cancellation.
        is_used = cubic.dips
        k, g = (jnp.where(is_used, v / cubic.c, 1) for v in (cubic.least / 3, gap / 2))
        square = jnp.cbrt(jnp.abs(g) + jnp.hypot(g, k * jnp.sqrt(k))) ** 2
        distance = 2 * g / (square + k + k * (k / square))
        is_used = is_used & (jnp.abs(distance) < p0 * q0 / 2)
        p, q = jnp.where(is_used, p0 + distance, old.p), jnp.where(is_used, q0 - distance, old.q)
        change = jnp.where(is_used, old.p * q - old.q * p, 0)
        offsets += self.rest * jnp.log1p(jnp.stack([change / p, -change / q]))
        data = others._replace(log_means=LogMeans(Point.of(p, q), offsets))
        if not family.divides_by_slope:
            return data
        own = (1 - self.rest) * jnp.log(cubic.slope(p, q))
        return data._replace(mean_log_slope=data.mean_log_slope + own)
