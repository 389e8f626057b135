"""The likelihood of exact observations, with α and β profiled out.

This is the inner loop of every batch fit: a pass over the data leaves only γ and δ to climb.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.law import IDENTITY, Family, Law
from jaxbeta.likelihoods.best_shapes import Sums, best_shapes
from jaxbeta.likelihoods.derivatives import Derivatives, map_entries, of_exact
from jaxbeta.likelihoods.objective import Objective
from jaxbeta.likelihoods.observed.exact import Exact
from jaxbeta.likelihoods.prior import Prior
from jaxbeta.numerics.elementary import log, log_near_one
from jaxbeta.numerics.fusion import stored
from jaxbeta.numerics.point import Point
from jaxbeta.numerics.sums import steady_sum
from jaxbeta.search.box import Box
from jaxbeta.search.chart import Chart
from jaxbeta.search.wall import can_spike, wall_depth

_Sum: TypeAlias = Callable[[Array], Array]
_SCREENED_AT_ONCE = 2**20


class Pass(NamedTuple):
    """One pass over the data at a given map. Means are per unit of weight."""

    cubic: Cubic
    point: Point
    slope: Array
    depth: Array  # into the wall
    sums: Sums
    mean_log_slope: Array  # 0 unless the density divides by the slope
    wall: Array


class _Profile(NamedTuple):
    data: Pass
    law: Law
    log_likelihood: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ProfiledLikelihood(Objective):
    """Observations strictly inside (0, 1). Parameters are (α, β, γ, δ); positions are (γ, δ)."""

    observed: Exact
    middle: Any  # the index of an observation in the bulk

    position_size = 2

    @classmethod
    def of(
        cls, family: Family, weights: Array, box: Box, prior: Prior | None, observed: Exact
    ) -> "ProfiledLikelihood":
        distance = jnp.abs(observed.x - steady_sum(weights * observed.x) / steady_sum(weights))
        return cls(
            family, weights, box, prior, observed, jnp.argmin(jnp.where(weights > 0, distance, 2))
        )

    def start(self) -> Array:
        return jnp.array([1, 1, *IDENTITY], self.weights.dtype)

    def internal(self, parameters: Array) -> Array:
        return parameters

    def natural(self, parameters: Array) -> tuple[Array, np.ndarray]:
        return parameters, np.eye(len(parameters), dtype=parameters.dtype)

    def span(self) -> tuple[Any, Any, Any]:
        return *self.observed.span(), self.weights

    def screen_data(self, maps: Array, parameters: Array, stiffness: Array) -> tuple[Array, Array]:
        def value(at: Array) -> Array:
            # A screen only ranks the starts, and takes the quicker sum.
            profile = self.profile(at, tolerance=0.02, summed=jnp.sum)
            return jnp.sum(self.weights) * (profile.log_likelihood - stiffness * profile.data.wall)

        together = len(maps) * len(self.weights) <= _SCREENED_AT_ONCE
        return jax.vmap(value)(maps) if together else jax.lax.map(value, maps), maps

    def _means(self, terms: list[Array], summed: _Sum = steady_sum) -> Array:
        # Besides masking, the select keeps the terms in XLA's vectorised loops, out of its sums.
        share = self.weights * (1 / steady_sum(self.weights))
        return jnp.stack([summed(jnp.where(share > 0, share * term, 0)) for term in terms])

    def pass_over(self, at: Array, summed: _Sum = steady_sum) -> Pass:
        cubic = Cubic.of(*at)
        x = self.observed.point
        point, slope = cubic.pull(x) if self.family.degree > 1 else (x, x.p)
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
        means = self._means(terms, summed)
        sums, (log_slope, wall) = Sums(origin, means[:2]), jnp.pad(means[2:], (0, 4 - len(terms)))
        return Pass(cubic, point, slope, depth, sums, log_slope, wall)

    def profile(self, at: Array, tolerance: float, summed: _Sum = steady_sum) -> _Profile:
        """The best α and β at this (γ, δ), to a relative error of about tolerance²."""
        data = self.pass_over(at, summed)
        tilt = None if self.family.jacobian else data.cubic
        alpha, beta = best_shapes(data.sums, tilt, self.box, tolerance)
        value = data.sums.log_likelihood(alpha, beta, tilt) - data.mean_log_slope
        return _Profile(data, Law(self.family, alpha, beta, data.cubic), stored(value))

    def expand_data(self, position: Array, chart: Chart, stiffness: Array) -> dict[str, Array]:
        total, eps = steady_sum(self.weights), jnp.finfo(self.weights.dtype).eps
        profile = self.profile(position, tolerance=eps**0.4)
        parameters = jnp.stack([profile.law.alpha, profile.law.beta, *position])
        gradient, hessian = chart.of_end_slopes().chain(*self._derivatives(profile, stiffness))
        free = self.box.is_inside(parameters)
        reduced = _eliminate(*_eliminate(gradient, hessian, free[0]), free[1])
        size = 16 + jnp.abs(profile.log_likelihood) + 16 * jnp.sqrt(jnp.min(parameters[:2]))
        size += jnp.sum(jnp.abs((parameters[:2] - 1) * profile.data.sums.mean_logs))
        least_slope = jnp.min(profile.data.slope) if can_spike(self.family) else jnp.ones_like(size)
        return {
            "value": total * (profile.log_likelihood - stiffness * profile.data.wall),
            "log_likelihood": total * profile.log_likelihood,
            "noise": 2 * eps * total * size,
            "least_log_slope": jnp.log(least_slope),
            "parameters": parameters,
            "information": -total * hessian,
            "gradient": total * reduced[0],
            "hessian": total * reduced[1],
        }

    def _derivatives(self, profile: _Profile, stiffness: Array) -> Derivatives:
        """Per unit of weight."""
        of_map: Any = [0] * 9
        if self.family.degree > 1:
            at = profile.law, profile.data.point, profile.data.slope, profile.data.depth
            of_map = self._means(map_entries(*at, stiffness))
        return of_exact(profile.law, *profile.data.sums, of_map)


def _eliminate(gradient: Array, hessian: Array, free: Array) -> tuple[Array, Array]:
    """Drop the first coordinate: maximise over it if it is free, and hold it otherwise."""
    factor = jnp.where(free, hessian[1:, 0] / hessian[0, 0], 0)
    return gradient[1:] - factor * gradient[0], hessian[1:, 1:] - factor[:, None] * hessian[0, 1:]
