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

from jaxbeta.fitting.likelihoods.normaliser import normaliser_derivatives
from jaxbeta.fitting.likelihoods.sensitivity import SLOPE_PAIRS, Sensitivity
from jaxbeta.law import Family, Law
from jaxbeta.numerics.point import Point
from jaxbeta.properties.quadrature import Nodes
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.fusion import quotient, stored
from jaxbeta.special.beta import centre, logs_over_centre

# The distinct entries of the Hessian, in the order in which they are listed, and each one's place.
_PAIRS = (*SLOPE_PAIRS, (0, 2), (0, 3), (1, 2), (1, 3), (2, 2), (2, 3), (3, 3))
_SYMMETRIC = np.array([[_PAIRS.index((min(i, j), max(i, j))) for j in range(4)] for i in range(4)])
_MAP_ENTRIES = 9  # that ``map_entries`` gives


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
    """The gradient and distinct Hessian entries, in the slopes, of −log J and the wall.

    The wall is −k d² / 2, with the depth d = ``WALL`` − log J. In log J the two have the slope
    −(1 − k d), and within the wall the bend −k.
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
        logs = map(jnp.add, logs_over_centre(law.alpha, law.beta, nodes.point), nodes.past)
        over_slope = 0 if law.tilt is None else quotient(1.0, nodes.slope)
        own = jnp.stack([*logs, *(zero + term for term in along_slopes)])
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
