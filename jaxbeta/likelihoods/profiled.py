"""The likelihood of exact observations, with α and β profiled out.

Its derivatives are written by hand, since this is the inner loop of every batch fit.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.densities import log_density
from jaxbeta.law import IDENTITY, Family, Law
from jaxbeta.likelihoods.best_shapes import Sums, best_shapes, normaliser_derivatives
from jaxbeta.numerics.elementary import log, log_near_one
from jaxbeta.numerics.fusion import stored
from jaxbeta.numerics.point import Point
from jaxbeta.search.chart import Chart
from jaxbeta.search.protocol import Box, Expansion, can_spike, wall_depth

# The distinct entries of the Hessian, in the order in which they are listed, and each one's place.
_SLOPE_PAIRS = ((0, 0), (0, 1), (1, 1))
_PAIRS = (*_SLOPE_PAIRS, (0, 2), (0, 3), (1, 2), (1, 3), (2, 2), (2, 3), (3, 3))
_SYMMETRIC = np.array([[_PAIRS.index((min(i, j), max(i, j))) for j in range(4)] for i in range(4)])


class _Profile(NamedTuple):
    """One pass over the data at a given map. Values are per unit of weight."""

    law: Law
    point: Point
    slope: Array
    depth: Array  # into the wall
    sums: Sums
    log_likelihood: Array
    wall: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PointLikelihood:
    """Observations strictly inside (0, 1). Parameters are (α, β, γ, δ); positions are (γ, δ)."""

    family: Family = dataclasses.field(metadata={"static": True})
    x: Any
    rest: Any  # 1 − x
    weights: Any
    box: Box
    middle: Any  # the index of an observation in the bulk

    climbed = 2

    @classmethod
    def of(cls, family: Family, x: Any, rest: Any, weights: Any, box: Box) -> "PointLikelihood":
        xp = np if isinstance(x, np.ndarray) else jnp
        mean = xp.sum(weights * x, -1, keepdims=True) / xp.sum(weights, -1, keepdims=True)
        middle = xp.argmin(xp.where(weights > 0, xp.abs(x - mean), 2), -1)
        return cls(family, x, rest, weights, box, middle)

    @property
    def width(self) -> int:
        return self.x.shape[-1]

    def start(self) -> Array:
        return jnp.array([1, 1, *IDENTITY], self.x.dtype)

    def landmarks(self) -> tuple[Array, Array]:
        return self.x, self.weights

    def objective(self, parameters: Array, stiffness: Array | float) -> Array:
        """The objective as a plain sum, for automatic differentiation."""
        law = self.family.law(*parameters)
        point, slope = law.pull(Point.of(self.x, self.rest))
        terms = log_density(law, point, slope)
        if can_spike(self.family):
            terms -= stiffness / 2 * wall_depth(log(slope), law.cubic) ** 2
        return jnp.sum(self.weights * terms)

    def screen(
        self, shape: Array, parameters: Array, stiffness: Array | float
    ) -> tuple[Array, Array]:
        profile = self.profile(shape, tolerance=0.02)
        return jnp.sum(self.weights) * (profile.log_likelihood - stiffness * profile.wall), shape

    def _means(self, terms: list[Array]) -> Array:
        # Besides masking, the select keeps the terms in XLA's vectorised loops, out of its sums.
        share = self.weights * (1 / jnp.sum(self.weights))
        return jnp.stack([jnp.sum(jnp.where(share > 0, share * term, 0)) for term in terms])

    def profile(self, shape: Array, tolerance: float) -> _Profile:
        """The best α and β at this (γ, δ), to a relative error of about tolerance²."""
        cubic = Cubic.of(*shape)
        x = Point.of(self.x, self.rest)
        point, slope = cubic.pull(x) if self.family.degree > 1 else (x, self.x)
        slope = stored(jnp.where(self.weights > 0, slope, 1))
        origin = jax.tree.map(lambda leaf: stored(leaf[self.middle]), point)
        offset = point.p * origin.q - point.q * origin.p
        terms = [
            log_near_one(point.p * (1 / origin.p), offset * (1 / origin.p)),
            log_near_one(point.q * (1 / origin.q), offset * (-1 / origin.q)),
        ]
        depth = jnp.zeros_like(slope)
        if self.family.divides_by_slope:
            terms.append(stored(log(slope)))
        if can_spike(self.family):
            depth = wall_depth(terms[2], cubic)
            terms.append(depth**2 / 2)
        means = self._means(terms)
        sums, (log_slope, wall) = Sums(origin, means[:2]), jnp.pad(means[2:], (0, 4 - len(terms)))
        tilt = None if self.family.jacobian else cubic
        alpha, beta = best_shapes(sums, tilt, self.box, tolerance)
        value = sums.log_likelihood(alpha, beta, tilt) - log_slope
        law = Law(self.family, alpha, beta, cubic)
        return _Profile(law, point, slope, depth, sums, stored(value), wall)

    def expand(self, position: Array, chart: Chart, stiffness: Array) -> Expansion:
        total, eps = jnp.sum(self.weights), jnp.finfo(self.x.dtype).eps
        profile = self.profile(position, tolerance=eps**0.4)
        parameters = jnp.stack([profile.law.alpha, profile.law.beta, *position])
        gradient, hessian = chart.from_end_slopes(*self._derivatives(profile, stiffness))
        free = (parameters > self.box.lower) & (parameters < self.box.upper)
        reduced = _eliminate(*_eliminate(gradient, hessian, free[0]), free[1])
        size = 16 + jnp.abs(profile.log_likelihood) + 16 * jnp.sqrt(jnp.min(parameters[:2]))
        size += jnp.sum(jnp.abs((parameters[:2] - 1) * profile.sums.mean_logs))
        return Expansion.of(
            value=total * (profile.log_likelihood - stiffness * profile.wall),
            log_likelihood=total * profile.log_likelihood,
            noise=2 * eps * total * size,
            least_log_slope=jnp.log(jnp.min(profile.slope)) if can_spike(self.family) else size * 0,
            chart=chart,
            parameters=parameters,
            information=-total * hessian,
            gradient=total * reduced[0],
            hessian=total * reduced[1],
        )

    def _derivatives(self, profile: _Profile, stiffness: Array) -> tuple[Array, Array]:
        """The gradient and Hessian, per unit of weight, in α, β and the map's two end slopes."""
        law = profile.law
        tilt = None if self.family.jacobian else law.cubic
        first, second = normaliser_derivatives(law.alpha, law.beta, tilt, profile.sums.origin)
        of_normaliser = [*first, *(second[i][j] for i, j in _PAIRS)]
        sums = jnp.zeros(9, self.x.dtype)
        if self.family.degree > 1:
            (p, q, _), change = (
                profile.point,
                _Sensitivity.of(law.cubic, profile.point, profile.slope),
            )
            score = (law.alpha - 1) * q - (law.beta - 1) * p
            curvature = (law.alpha + law.beta - 2) * p * q
            slopes = [score * t for t in change.logit]
            bends = [
                score * change.logit2[i + j] - curvature * change.logit[i] * change.logit[j]
                for i, j in _SLOPE_PAIRS
            ]
            if self.family.divides_by_slope:
                pull, push = (
                    1 - stiffness * profile.depth,
                    jnp.where(profile.depth > 0, stiffness, 0),
                )
                slopes = [slopes[i] - pull * change.log_slope[i] for i in range(2)]
                bends = [
                    bends[i + j]
                    - pull * change.log_slope2[i + j]
                    - push * change.log_slope[i] * change.log_slope[j]
                    for i, j in _SLOPE_PAIRS
                ]
            mixed = [weight * t for weight in (q, -p) for t in change.logit]
            sums = self._means([*slopes, *mixed, *bends])
        data = jnp.concatenate(
            [profile.sums.mean_logs, sums[:2], jnp.zeros(3, sums.dtype), sums[2:]]
        )
        entries = stored(data - jnp.array(of_normaliser, sums.dtype))
        return entries[:4], entries[4 + _SYMMETRIC]


class _Sensitivity(NamedTuple):
    """Derivatives of logit p and log J at fixed x, in the left and the right end slope.

    Second derivatives are listed as left-left, left-right and right-right.
    """

    logit: tuple[Array, ...]
    logit2: tuple[Array, ...]
    log_slope: tuple[Array, ...]
    log_slope2: tuple[Array, ...]

    @classmethod
    def of(cls, cubic: Cubic, point: Point, slope: Array) -> "_Sensitivity":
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


def _eliminate(gradient: Array, hessian: Array, free: Array) -> tuple[Array, Array]:
    """Drop the first coordinate: maximise over it if it is free, and hold it otherwise."""
    factor = jnp.where(free, hessian[1:, 0] / hessian[0, 0], 0)
    return gradient[1:] - factor * gradient[0], hessian[1:, 1:] - factor[:, None] * hessian[0, 1:]
