"""Derivatives of log-likelihoods in α, β and the map's two end slopes, in that order.

``by_autodiff`` serves any function. The rest is written by hand, since that compiles three times
as fast and runs faster too.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.fitting.likelihoods.normaliser import normaliser_derivatives
from jaxbeta.law import Family, Law
from jaxbeta.numerics.point import Point
from jaxbeta.properties.quadrature import Nodes
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.fusion import quotient, stored
from jaxbeta.special.beta import centre

# Left is 0 and right is 1. The second derivative in i and j is listed at i + j.
SLOPE_PAIRS = ((0, 0), (0, 1), (1, 1))

# The distinct entries of the Hessian, in the order in which they are listed, and each one's place.
_PAIRS = (*SLOPE_PAIRS, (0, 2), (0, 3), (1, 2), (1, 3), (2, 2), (2, 3), (3, 3))
_SYMMETRIC = np.array([[_PAIRS.index((min(i, j), max(i, j))) for j in range(4)] for i in range(4)])
_MAP_ENTRIES = 9  # that ``map_entries`` gives


class Sensitivity(NamedTuple):
    """Derivatives of z = logit p and of log J at fixed x, in the left and the right end slope.

    With those as L and R, the map is x = L p q² + (3 − R) p² q + p³. Let a subscript be a
    derivative in a slope, and a prime one in p. At fixed p, xᵢ = p q eᵢ with e = (q, −p), so that

        Jᵢ = (q (q − 2p), p (p − 2q))    and    J′ᵢ = (2p − 4q, 4p − 2q).

    Holding x gives J pᵢ + xᵢ = 0, and dp = p q dz. Both e′ᵢ are −1. Hence

        zᵢ = −eᵢ / J                         pᵢ = p q zᵢ
        (log J)ᵢ = (Jᵢ + J′ pᵢ) / J
        zᵢⱼ = pⱼ / J − zᵢ (log J)ⱼ           pᵢⱼ = p q (zᵢⱼ + (q − p) zᵢ zⱼ)
        (log J)ᵢⱼ = (J′ᵢ pⱼ + J′ⱼ pᵢ + J″ pᵢ pⱼ + J′ pᵢⱼ) / J − (log J)ᵢ (log J)ⱼ
    """

    logit: tuple[Array, ...]
    logit2: tuple[Array, ...]
    log_slope: tuple[Array, ...]
    log_slope2: tuple[Array, ...]

    @classmethod
    def of(cls, cubic: Cubic, point: Point, slope: Array) -> "Sensitivity":
        p, q, _ = point
        bend, reciprocal = cubic.bend(p, q), 1 / slope
        logit = left, right = -q * reciprocal, p * reciprocal
        of_p = p * q * left, p * q * right
        log_slope = (
            -left * (q - 2 * p + bend * p * left),
            right * (p - 2 * q + bend * q * right),
        )
        logit2 = (
            -left * (p * left + log_slope[0]),
            -left * (p * right + log_slope[1]),
            right * (q * right - log_slope[1]),
        )
        of_bend = 2 * p - 4 * q, 4 * p - 2 * q

        def second_of_log_slope(i: int, j: int) -> Array:
            of_slope = of_bend[i] * of_p[j] + of_bend[j] * of_p[i]
            of_slope += 6 * cubic.c * of_p[i] * of_p[j]
            of_slope += bend * p * q * (logit2[i + j] + (q - p) * logit[i] * logit[j])
            return of_slope * reciprocal - log_slope[i] * log_slope[j]

        log_slope2 = tuple(second_of_log_slope(i, j) for i, j in SLOPE_PAIRS)
        return cls(logit, logit2, log_slope, log_slope2)


class Derivatives(NamedTuple):
    """Each has the parameters on its leading axes. The beta has only the first two."""

    gradient: Floats
    hessian: Floats

    def packed(self, family: Family) -> Array:
        size = _size(family)
        return jnp.concatenate([self.gradient[None, :size], self.hessian[:size, :size]])

    @classmethod
    def unpacked(cls, packed: Floats) -> "Derivatives":
        return cls(packed[0], packed[1:])


def _size(family: Family) -> int:
    return 4 if family.degree > 1 else 2


def by_autodiff(function: Callable[[Law], Array], law: Law) -> Derivatives:
    """For an elementwise function of a law whose arrays all have its shape."""
    zero = jnp.zeros_like(law.alpha)
    point = (law.alpha, law.beta, zero, zero)[: _size(law.family)]

    def total(point: tuple[Array, ...]) -> Array:
        alpha, beta, *changes = point
        cubic = law.cubic.moved(*changes) if changes else law.cubic
        return jnp.sum(function(Law(law.family, alpha, beta, cubic)))

    def along(direction: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The gradient, and one row of the Hessian."""
        tangents = tuple(map(jnp.full_like, point, direction))
        return jax.jvp(jax.grad(total), (point,), (tangents,))

    parts = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point), dtype=zero.dtype))
    return Derivatives(*(jnp.stack([stored(row) for row in part]) for part in parts))


def outer(left: Floats, right: Floats) -> Floats:
    """Over the leading axes."""
    return left[:, None] * right[None]


def _normalised(law: Law, origin: Point, entries: Sequence[Floats | float]) -> Derivatives:
    """From the gradient and distinct Hessian entries of the log kernel over that at the origin."""
    gradient, hessian = normaliser_derivatives(law.alpha, law.beta, law.tilt, origin)
    shared = [*gradient, *(hessian[i][j] for i, j in _PAIRS)]
    differences = (own - common for own, common in zip(entries, shared, strict=True))
    stacked = stored(jnp.stack(jnp.broadcast_arrays(*differences)))
    return Derivatives(stacked[: len(gradient)], stacked[len(gradient) + _SYMMETRIC])


def map_entries(
    law: Law, point: Point, slope: Array, depth: Array, stiffness: Floats | float
) -> list[Array]:
    """At exact values: the two slopes' gradient, then the Hessian's last seven distinct entries.

    In z = logit p, the kernel (α − 1) log p + (β − 1) log q has the slope (α − 1) q − (β − 1) p
    and the bend −(α + β − 2) p q. That slope moves with α as q, and with β as −p. The chain rule
    does the rest.
    """
    (p, q, _), change = point, Sensitivity.of(law.cubic, point, slope)
    score = (law.alpha - 1) * q - (law.beta - 1) * p
    curvature = (law.alpha + law.beta - 2) * p * q
    entries = [score * rate for rate in change.logit] + [
        score * change.logit2[i + j] - curvature * change.logit[i] * change.logit[j]
        for i, j in SLOPE_PAIRS
    ]
    if law.family.divides_by_slope:
        entries = list(map(jnp.add, entries, jacobian_entries(change, depth, stiffness)))
    left, right, *second = entries
    with_shapes = [of_score * rate for of_score in (q, -p) for rate in change.logit]
    return [left, right, *with_shapes, *second]


def jacobian_entries(change: Sensitivity, depth: Array, stiffness: Floats | float) -> list[Array]:
    """The gradient and distinct Hessian entries, in the slopes, of −log J and the barrier.

    The barrier is −k d² / 2, with the depth d = ``BARRIER`` − log J. In log J the two have the
    slope −(1 − k d), and within the barrier the bend −k.
    """
    pull, push = 1 - stiffness * depth, jnp.where(depth > 0, stiffness, 0)
    return [-pull * rate for rate in change.log_slope] + [
        -pull * change.log_slope2[i + j] - push * change.log_slope[i] * change.log_slope[j]
        for i, j in SLOPE_PAIRS
    ]


def of_exact(
    law: Law, origin: Point, logs: Iterable[Array | float], of_map: Iterable[Array] | None
) -> Derivatives:
    """For exact values with these mean logs over the origin, and any mean ``map_entries``.

    The kernel is linear in α and β, so its gradient in them is those logs, and its Hessian 0.
    """
    left, right, *second = [0.0] * _MAP_ENTRIES if of_map is None else of_map
    return _normalised(law, origin, [*logs, left, right, 0, 0, 0, *second])


class Integrand(NamedTuple):
    """The gradient of the log of the parent's unnormalised density f, at fixed p.

    Under f, the log of its integral has the gradient m = E[∇ log f], and the Hessian
    E[(∇ log f − m)² + ∇² log f], where a square is an outer product. A factor J is linear in the
    end slopes, so with t = ∇ log J it adds −t² to ∇² log f. That cancels a square which may be
    unbounded, so t is kept apart.
    """

    own: Array
    of_tilt: Array

    @classmethod
    def at(
        cls, law: Law, nodes: Nodes, along_slopes: Iterable[Array | float] = (0, 0)
    ) -> "Integrand":
        """``along_slopes`` is for any further factor that depends on the map."""
        (p, q, _), zero = nodes.point, jnp.zeros_like(nodes.point.p)
        over_slope = 0 if law.tilt is None else quotient(1.0, nodes.slope)
        own = jnp.stack([*nodes.logs, *(zero + term for term in along_slopes)])
        of_slopes = q * (q - 2 * p) * over_slope, p * (p - 2 * q) * over_slope
        return cls(stored(own), stored(jnp.stack([zero, zero, *of_slopes])))

    def products(self, mean: Array) -> Floats:
        """(own + t − m)² − t², for this m."""
        centred = self.own - mean[:, None]
        return outer(centred, centred + self.of_tilt) + outer(self.of_tilt, centred)


def of_integral(law: Law, gradient: Array, hessian: Array) -> Derivatives:
    """From the derivatives of the log of an integral of an ``Integrand``."""
    entries = [*gradient, *(hessian[pair] for pair in _PAIRS)]
    return _normalised(law, centre(law.alpha, law.beta), entries)
