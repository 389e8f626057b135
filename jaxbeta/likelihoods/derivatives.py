"""Derivatives of log-likelihoods in α, β and the map's two end slopes, in that order.

``by_autodiff`` serves any function. The rest is written by hand, since that compiles three times
as fast and runs faster too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.law import Family, Law, mean_slope
from jaxbeta.numerics.fusion import quotient, stored
from jaxbeta.numerics.point import Point
from jaxbeta.numerics.tracing import jit
from jaxbeta.special.beta import centre, logs_over_centre, shape_scores
from jaxbeta.special.stirling import trigamma_remainder

# The distinct entries of the Hessian, in the order in which they are listed, and each one's place.
_SLOPE_PAIRS = ((0, 0), (0, 1), (1, 1))
_PAIRS = (*_SLOPE_PAIRS, (0, 2), (0, 3), (1, 2), (1, 3), (2, 2), (2, 3), (3, 3))
_SYMMETRIC = np.array([[_PAIRS.index((min(i, j), max(i, j))) for j in range(4)] for i in range(4)])


class Derivatives(NamedTuple):
    """Each has the parameters on its leading axes. The beta has only the first two."""

    gradient: Any
    hessian: Any

    def packed(self, family: Family) -> Array:
        size = 4 if family.degree > 1 else 2
        return jnp.concatenate([self.gradient[None, :size], self.hessian[:size, :size]])

    @classmethod
    def unpacked(cls, packed: Any) -> "Derivatives":
        return cls(packed[0], packed[1:])


def by_autodiff(function: Callable[[Law], Array], law: Law) -> Derivatives:
    """For an elementwise function of a law whose arrays all have its shape."""
    zero = jnp.zeros_like(law.alpha)
    point = (law.alpha, law.beta, zero, zero)[: 4 if law.family.degree > 1 else 2]

    def total(point: tuple) -> Array:
        cubic = law.cubic.moved(*point[2:]) if point[2:] else law.cubic
        return jnp.sum(function(Law(law.family, point[0], point[1], cubic)))

    def along(direction: Array) -> tuple:
        return jax.jvp(jax.grad(total), (point,), (tuple(map(jnp.full_like, point, direction)),))

    found = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point), dtype=zero.dtype))
    return Derivatives(*(jnp.stack([stored(row) for row in part]) for part in found))


def outer(left: Any, right: Any) -> Any:
    return left[:, None] * right[None]


def normalised(law: Law, origin: Point, entries: list) -> Derivatives:
    """From the gradient and distinct Hessian entries of the log kernel over that at the origin."""
    first, second = normaliser_derivatives(law.alpha, law.beta, law.tilt, origin)
    terms = zip(entries, [*first, *(second[i][j] for i, j in _PAIRS)], strict=True)
    found = stored(jnp.stack(jnp.broadcast_arrays(*(own - shared for own, shared in terms))))
    return Derivatives(found[:4], found[4 + _SYMMETRIC])


def map_entries(law: Law, point: Point, slope: Array, depth: Array, stiffness: Any) -> list[Array]:
    """At exact values: the two slopes' gradient, then the Hessian's last seven distinct entries."""
    (p, q, _), change = point, Sensitivity.of(law.cubic, point, slope)
    score = (law.alpha - 1) * q - (law.beta - 1) * p
    curvature = (law.alpha + law.beta - 2) * p * q
    slopes = [score * t for t in change.logit]
    bends = [
        score * change.logit2[i + j] - curvature * change.logit[i] * change.logit[j]
        for i, j in _SLOPE_PAIRS
    ]
    if law.family.divides_by_slope:
        pull, push = 1 - stiffness * depth, jnp.where(depth > 0, stiffness, 0)
        slopes = [slopes[i] - pull * change.log_slope[i] for i in range(2)]
        bends = [
            bends[i + j]
            - pull * change.log_slope2[i + j]
            - push * change.log_slope[i] * change.log_slope[j]
            for i, j in _SLOPE_PAIRS
        ]
    return [*slopes, *(weight * t for weight in (q, -p) for t in change.logit), *bends]


def of_exact(law: Law, origin: Point, logs: Any, of_map: Any) -> Derivatives:
    """For exact values with these mean logs over the origin, and these mean ``map_entries``."""
    return normalised(law, origin, [*logs, *of_map[:2], 0, 0, 0, *of_map[2:]])


class Integrand(NamedTuple):
    """Derivatives of the log of the parent's unnormalised density, at fixed p.

    That of a factor J is kept apart: its square cancels in the Hessian, and may be unbounded.
    """

    own: Array
    of_tilt: Array

    @classmethod
    def at(cls, law: Law, nodes: Any, along_slopes: Any = (0, 0)) -> "Integrand":
        """``along_slopes`` is for any further factor that depends on the map."""
        (p, q, _), zero = nodes.point, jnp.zeros_like(nodes.point.p)
        logs = map(jnp.add, logs_over_centre(law.alpha, law.beta, nodes.point), nodes.past)
        share = 0 if law.tilt is None else quotient(1.0, nodes.slope)
        own = jnp.stack([*logs, *(zero + term for term in along_slopes)])
        of_tilt = jnp.stack([zero, zero, q * (q - 2 * p) * share, p * (p - 2 * q) * share])
        return cls(stored(own), stored(of_tilt))

    def products(self, mean: Array) -> Array:
        """The integrand's Hessian, over its value, about this gradient."""
        centred = self.own - mean[:, None]
        return outer(centred, centred + self.of_tilt) + outer(self.of_tilt, centred)


def of_integral(law: Law, gradient: Array, hessian: Array) -> Derivatives:
    """From the derivatives of the log of an integral of an ``Integrand``."""
    entries = [*gradient, *(hessian[pair] for pair in _PAIRS)]
    return normalised(law, centre(law.alpha, law.beta), entries)


@jit
def normaliser_derivatives(
    alpha: Array, beta: Array, tilt: Cubic | None, origin: Point
) -> tuple[list, list]:
    """Derivatives in α, β and the two end slopes of minus the log-likelihood of the origin."""
    total = alpha + beta
    trigamma = trigamma_remainder(jnp.stack([alpha, beta, total]))
    first: list = [*(-score for score in shape_scores(alpha, beta, origin)), 0, 0]
    second: list[list] = [[0] * 4 for _ in range(4)]
    near, far = quotient(1.0, total), quotient(1.0, total + 1)
    second[0][0] = trigamma[0] - trigamma[2] + quotient(beta, alpha) * near
    second[1][1] = trigamma[1] - trigamma[2] + quotient(alpha, beta) * near
    second[0][1] = second[1][0] = -trigamma[2] - near
    if tilt is None:
        return first, second

    # E[J] = N / η(η + 1), with N = left β(β + 1) + 2 middle αβ + right α(α + 1).
    scale = 1 / (mean_slope(alpha, beta, tilt) * total * (total + 1))
    dn = [
        2 * tilt.middle * beta + tilt.right * (2 * alpha + 1),
        2 * tilt.middle * alpha + tilt.left * (2 * beta + 1),
        beta * (beta + 1 - 2 * alpha),
        alpha * (alpha + 1 - 2 * beta),
    ]
    d2n = [
        [2 * tilt.right, 2 * tilt.middle, -2 * beta, 2 * (alpha - beta) + 1],
        [2 * tilt.middle, 2 * tilt.left, 2 * (beta - alpha) + 1, -2 * alpha],
    ]
    for i in range(4):
        first[i] += dn[i] * scale - (near + far if i < 2 else 0)
        for j in range(4):
            low, high = sorted((i, j))
            second[i][j] += (d2n[low][high] * scale if low < 2 else 0) - (dn[i] * scale) * (
                dn[j] * scale
            )
            second[i][j] += near**2 + far**2 if high < 2 else 0
    return first, second


class Sensitivity(NamedTuple):
    """Derivatives of logit p and log J at fixed x, in the left and the right end slope.

    Second derivatives are listed as left-left, left-right and right-right.
    """

    logit: tuple[Array, ...]
    logit2: tuple[Array, ...]
    log_slope: tuple[Array, ...]
    log_slope2: tuple[Array, ...]

    @classmethod
    def of(cls, cubic: Cubic, point: Point, slope: Array) -> "Sensitivity":
        p, q, _ = point
        bend = cubic.bend(p, q)
        reciprocal = 1 / slope
        t = (-q * reciprocal, p * reciprocal)
        dp = (p * q * t[0], p * q * t[1])
        g = (-t[0] * (q - 2 * p + bend * p * t[0]), t[1] * (p - 2 * q + bend * q * t[1]))
        t2 = (-t[0] * (p * t[0] + g[0]), -t[0] * (p * t[1] + g[1]), t[1] * (q * t[1] - g[1]))
        dbend = (2 * p - 4 * q, 4 * p - 2 * q)
        g2 = tuple(
            (
                dbend[i] * dp[j]
                + dbend[j] * dp[i]
                + 6 * cubic.c * dp[i] * dp[j]
                + bend * p * q * (t2[i + j] + (q - p) * t[i] * t[j])
            )
            * reciprocal
            - g[i] * g[j]
            for i, j in _SLOPE_PAIRS
        )
        return cls(t, t2, g, g2)
