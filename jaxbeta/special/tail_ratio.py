"""The ratio of the incomplete beta function Iₚ(a, b) to its kernel pᵃ qᵇ / B(a, b).

It is valid for a ≥ 2 and p ≤ a / (a + b + 2), the side on which it is quick to find. Its cost is
bounded: a continued fraction serves until both shapes pass 1000, and a quadrature rule after that.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.numerics.elementary import log1p
from jaxbeta.numerics.partials import with_partials
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.fusion import quotient
from jaxbeta.runtime.loops import fori_loop
from jaxbeta.runtime.tracing import broadcasting, jit

_LARGE_SHAPE = 1000
_UNROLL = 4
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)

_Arguments: TypeAlias = tuple[Array, Array, Point]


def _continued_fraction(a: Array, b: Array, point: Point, needed: Array) -> Array:
    """The even part of DLMF 8.17.22, in the form of DiDonato and Morris (1992), from the bottom up.

    The depth comes from the shapes alone. A test on successive values would stop too soon for the
    derivatives wherever b is an integer, since the fraction then ends but its derivatives do not.
    """
    p, q, _ = point
    distance = a * q - b * p + 1

    def level(m: Array, below: Array) -> Array:
        here, following = quotient(1.0, a + (2 * m - 1)), quotient(1.0, a + (2 * m + 1))
        addend = m + m * (b - m) * here * p + (a + m) * following * (distance + m * (1 + q))
        numerator = (
            (a + m) * following * ((a + b + m) * p * following) * (m + 1) * (b - (m + 1)) * p
        )
        return addend + quotient(numerator, below)

    def levels(step: Array, below: Array) -> Array:
        for index in range(_UNROLL):
            below = level(((steps - step) * _UNROLL - 1 - index).astype(p.dtype), below)
        return below

    depths = _depth(a - 2, b)  # NaN for an invalid shape, which must not spoil its neighbours
    depth = jnp.max(jnp.where(needed & (depths > 0), depths, 0), initial=0)
    steps = jnp.ceil(lax.stop_gradient(depth) / _UNROLL).astype(jnp.int32)
    return 1 / fori_loop(0, steps, levels, distance + depth + 1)


def _depth(a: Array, b: Array) -> Array:
    """A bound, fitted to runs in extended precision, on the levels that the slowest p needs."""
    a, b = lax.stop_gradient((a, b))
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    root = jnp.sqrt(jnp.sqrt(low))
    depth = jnp.maximum(
        1 + root * (8 + 1.5 * root), jnp.minimum(14 + 4 * jnp.sqrt(high), 60 / jnp.sqrt(1 + low))
    )
    return depth if a.dtype == jnp.float64 else 0.6 * depth


def _quadrature(a: Array, b: Array, point: Point, needed: Array) -> Array:
    """Gauss-Legendre over u = p (1 − v), out to where the density has fallen by about e⁻⁴⁸."""
    odds = point.p / point.q
    decay, curvature = (a - 1) - (b - 1) * odds, (a - 1) + (b - 1) * odds**2
    reach = 96 / (decay + jnp.sqrt(decay**2 + 96 * curvature))
    reach = lax.stop_gradient(jnp.where(needed, reach, 0))
    nodes, weights = jnp.asarray((_NODES + 1) / 2, a.dtype), jnp.asarray(_WEIGHTS / 2, a.dtype)

    def add_node(index: Array, total: Array) -> Array:
        v = reach * nodes[index]
        return total + weights[index] * jnp.exp((a - 1) * log1p(-v) + (b - 1) * log1p(odds * v))

    count = jnp.where(jnp.any(needed), len(nodes), 0)
    return fori_loop(0, count, add_node, jnp.zeros_like(reach)) * reach / point.q


@jit
def _evaluate(a: Array, b: Array, point: Point) -> Array:
    low = jnp.minimum(a - 2, b)
    small, large = low <= _LARGE_SHAPE, low > _LARGE_SHAPE
    return jnp.where(
        large, _quadrature(a, b, point, large), _continued_fraction(a, b, point, small)
    )


tail_ratio = jax.custom_jvp(_evaluate)
_first_order = jax.custom_jvp(jit(with_partials(_evaluate, 2)))
_second_order = jit(with_partials(with_partials(_evaluate, 2), 2))


def _tangent(ratio: Array, partials: Array, primals: _Arguments, tangents: _Arguments) -> Array:
    """The change in the ratio R = I / K, given its partials in a and b.

    Along the logit, I grows at the rate K, and log K at aq − bp. So R′ = 1 − R (aq − bp).
    """
    (a, b, point), (da, db, dpoint) = primals, tangents
    along_logit = 1 - ratio * (a * point.q - b * point.p)
    return partials[0] * da + partials[1] * db + along_logit * dpoint.logit


@tail_ratio.defjvp
@broadcasting
def _tail_ratio_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    ratio, partials = _first_order(*primals)
    return ratio, _tangent(ratio, partials, primals, tangents)


@_first_order.defjvp
@broadcasting
def _first_order_jvp(
    primals: _Arguments, tangents: _Arguments
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The partials move along the logit as R′ of ``_tangent`` moves with a and b:

    ∂R′/∂a = (bp − aq) ∂R/∂a − Rq, and ∂R′/∂b = (bp − aq) ∂R/∂b + Rp.
    """
    (a, b, point), (da, db, dpoint) = primals, tangents
    (ratio, partials), (_, second) = _second_order(*primals)
    along_logit = partials * (b * point.p - a * point.q)
    along_logit += jnp.stack([-ratio * point.q, ratio * point.p])
    dpartials = second[0] * da + second[1] * db + along_logit * dpoint.logit
    return (ratio, partials), (_tangent(ratio, partials, primals, tangents), dpartials)
