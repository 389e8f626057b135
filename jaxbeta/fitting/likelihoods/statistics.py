"""The sufficient statistics of exact values at a given map: all that α and β see of them.

The map is linear in its end slopes, and moves with them as x_L = p q² and x_R = −p² q. So at a
fixed x, any f(p) has the derivatives fᵢ = −xᵢ f′ / J and fᵢⱼ = (xᵢ xⱼ f′ / J)′ / J. For log p
and log q these ten are, up to sign, only seven functions:

    Uₖ = pᵏ q²⁻ᵏ / J    and    Vₖ = (pᵏ⁺¹ q⁴⁻ᵏ / J)′ / J.

            L     R     LL    LR    RR
    log p   −U₀   U₁    V₀    −V₁   V₂
    log q   U₁    −U₂   −V₁   V₂    −V₃
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.fitting.likelihoods.best_shapes import LogMeans
from jaxbeta.fitting.likelihoods.derivatives import Sensitivity, jacobian_entries
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.search.spikes import barrier_depth, can_spike
from jaxbeta.law import Family
from jaxbeta.numerics.elementary import log, quick_log_near_one
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.arrays import Floats, Integer, xp
from jaxbeta.runtime.budget import CPU
from jaxbeta.runtime.chunks import reduce_chunks
from jaxbeta.runtime.fusion import steady_sum, stored

_WIDTH = 4  # numbers in flight for each value


class Sample(NamedTuple):
    """Values strictly inside (0, 1)."""

    x: Floats
    rest: Floats
    shares: Floats  # of the weight
    middle: Integer  # the index of a value in the bulk

    @classmethod
    def of(cls, observed: Exact, weights: Floats) -> "Sample":
        shares = weights * (1 / steady_sum(weights))
        distances = xp.abs(observed.x - steady_sum(shares * observed.x))
        return cls(observed.x, observed.rest, shares, xp.argmin(xp.where(shares > 0, distances, 2)))

    def with_values(self, observed: Exact, shares: Floats) -> "Sample":
        """Other values, with this sample's middle, so that their statistics share an origin."""
        x, rest = (
            xp.append(new, old[self.middle])
            for new, old in ((observed.x, self.x), (observed.rest, self.rest))
        )
        return Sample(x, rest, xp.pad(shares, (0, 1)), np.int32(len(shares)))


class Statistics(NamedTuple):
    """Means over the values. The last two are left out unless derivatives are wanted."""

    log_means: LogMeans
    mean_log_slope: Array  # 0 unless the density divides by the slope
    barrier: Array
    least_slope: Array  # 1 unless the family can spike
    rates: Array | None = None  # U, and then V
    of_jacobian: Array | None = None  # ``jacobian_entries``, if the density divides by the slope

    def map_entries(self, alpha: Array, beta: Array) -> list[Array] | None:
        """The means of ``derivatives.map_entries``, from the table above."""
        if self.rates is None:
            return None
        u0, u1, u2, v0, v1, v2, v3 = self.rates
        of_p, of_q = (-u0, u1, v0, -v1, v2), (u1, -u2, -v1, v2, -v3)
        entries = [(alpha - 1) * a + (beta - 1) * b for a, b in zip(of_p, of_q, strict=True)]
        if self.of_jacobian is not None:
            entries = list(map(jnp.add, entries, self.of_jacobian))
        left, right, *second = entries
        return [left, right, *of_p[:2], *of_q[:2], *second]


def statistics_of(
    family: Family, sample: Sample, cubic: Cubic, stiffness: Floats | float | None = None
) -> Statistics:
    """It has derivatives if it is given the barrier's stiffness, on which they depend."""
    values, shares = Exact(jnp.asarray(sample.x), jnp.asarray(sample.rest)), sample.shares
    summed = partial(_summed, family, cubic, stiffness)

    def pulled(values: Exact) -> tuple[Point, Array]:
        x = values.point
        return cubic.pull(x) if family.degree > 1 else (x, x.p)

    if len(shares) <= CPU.chunk(_WIDTH):
        point, slope = pulled(values)
        origin = Point.of(stored(point.p[sample.middle]), stored(point.q[sample.middle]))
        return summed(origin, point, slope, shares)

    origin, _ = pulled(values.take(jnp.asarray(sample.middle)))

    def merged(parts: Statistics) -> Statistics:
        totals = jax.tree.map(lambda leaf: leaf.sum(axis=0), parts)
        log_means = totals.log_means._replace(origin=origin)
        return totals._replace(log_means=log_means, least_slope=parts.least_slope.min())

    def of_chunk(values: Exact, shares: Floats) -> Statistics:
        return summed(origin, *pulled(values), shares)

    return reduce_chunks(of_chunk, merged, values, jnp.asarray(shares), _WIDTH)


def _summed(
    family: Family,
    cubic: Cubic,
    stiffness: Floats | float | None,
    origin: Point,
    point: Point,
    slope: Array,
    shares: Floats,
) -> Statistics:
    (p, q, _), (p0, q0, _), slope = point, origin, jnp.where(shares > 0, slope, 1)
    means = partial(_means, shares)
    offset = p * q0 - q * p0  # p − p₀, with its digits beside either end
    logs = means(
        quick_log_near_one(p * (1 / p0), offset * (1 / p0)),
        quick_log_near_one(q * (1 / q0), offset * (-1 / q0)),
    )
    zero = jnp.zeros_like(p0)
    data = Statistics(LogMeans(origin, logs), zero, zero, zero + 1)

    if family.divides_by_slope:
        slope = stored(slope)
        log_slope, depth = stored(log(slope)), jnp.zeros_like(slope)
        data = data._replace(mean_log_slope=means(log_slope)[0])
        if can_spike(family):
            depth = barrier_depth(log_slope, cubic)
            data = data._replace(barrier=means(depth**2 / 2)[0], least_slope=jnp.min(slope))
        if stiffness is not None:
            entries = jacobian_entries(Sensitivity.of(cubic, point, slope), depth, stiffness)
            data = data._replace(of_jacobian=means(*entries))
    if stiffness is not None and family.degree > 1:
        data = data._replace(rates=means(*_rates_of_logs(cubic, point, slope)))
    return data


def _means(shares: Floats, *terms: Array) -> Array:
    """Of each term, or of each of its rows."""
    # Besides masking, the select keeps the terms in XLA's vectorised loops, out of its sums.
    return jnp.hstack([steady_sum(jnp.where(shares > 0, shares * term, 0)) for term in terms])


def _rates_of_logs(cubic: Cubic, point: Point, slope: Array) -> tuple[Array, Array]:
    """U and V, with k on a first axis."""
    (p, q, _), reciprocal = point, 1 / slope
    k = np.arange(4, dtype=p.dtype)[:, None]
    first, second, third = (jnp.where(k > factor, p, q) for factor in range(3))
    u = first * second * reciprocal
    growth = (k + 1) * q - (4 - k) * p - p * q * cubic.bend(p, q) * reciprocal
    return u[:3], u * (third * reciprocal) * growth
