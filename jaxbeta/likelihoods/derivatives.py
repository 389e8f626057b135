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

from jaxbeta.law import Family, Law
from jaxbeta.likelihoods.normaliser import normaliser_derivatives
from jaxbeta.likelihoods.sensitivity import SLOPE_PAIRS, Sensitivity
from jaxbeta.numerics.fusion import quotient, stored
from jaxbeta.numerics.point import Point
from jaxbeta.special.beta import centre, logs_over_centre

# The distinct entries of the Hessian, in the order in which they are listed, and each one's place.
_PAIRS = (*SLOPE_PAIRS, (0, 2), (0, 3), (1, 2), (1, 3), (2, 2), (2, 3), (3, 3))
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
        for i, j in SLOPE_PAIRS
    ]
    if law.family.divides_by_slope:
        pull, push = 1 - stiffness * depth, jnp.where(depth > 0, stiffness, 0)
        slopes = [slopes[i] - pull * change.log_slope[i] for i in range(2)]
        bends = [
            bends[i + j]
            - pull * change.log_slope2[i + j]
            - push * change.log_slope[i] * change.log_slope[j]
            for i, j in SLOPE_PAIRS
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
