"""The likelihood of exact observations, with α and β profiled out.

This is the inner loop of every batch fit: a pass over the data leaves only γ and δ to climb.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.law import IDENTITY, Family, Law
from jaxbeta.likelihoods.best_shapes import Sums, best_shapes
from jaxbeta.likelihoods.derivatives import Derivatives, map_entries, of_exact
from jaxbeta.likelihoods.objective import Objective, in_chart
from jaxbeta.likelihoods.observed.exact import Exact
from jaxbeta.likelihoods.parameters import ONE_LAW
from jaxbeta.likelihoods.prior import Prior
from jaxbeta.numerics.arrays import Flags, Floats
from jaxbeta.numerics.elementary import log, log_near_one
from jaxbeta.numerics.fusion import stored
from jaxbeta.numerics.point import Point
from jaxbeta.numerics.sums import steady_sum
from jaxbeta.search.box import Box
from jaxbeta.search.chart import Chart
from jaxbeta.search.expansion import Expansion
from jaxbeta.search.layout import Layout
from jaxbeta.search.protocol import Screened, Span
from jaxbeta.search.wall import can_spike, wall_depth

_Sum: TypeAlias = Callable[[Array], Array]
_SCREENED_AT_ONCE = 2**20
_LAYOUT = Layout.of(dict(ONE_LAW.sizes), profiled=("shapes",))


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
    """Observations strictly inside (0, 1). A position is (γ, δ)."""

    observed: Exact
    middle: Array  # the index of an observation in the bulk

    is_one_law = True

    @classmethod
    def of(
        cls, family: Family, observed: Exact, weights: Floats, box: Box, prior: Prior | None
    ) -> "ProfiledLikelihood":
        mean = steady_sum(weights * observed.x) / steady_sum(weights)
        middle = jnp.argmin(jnp.where(weights > 0, jnp.abs(observed.x - mean), 2))
        return cls(family, weights, box, prior, observed, middle)

    @property
    def layout(self) -> Layout:
        return _LAYOUT

    @property
    def inner_weights(self) -> Floats:
        return self.weights

    @property
    def shapes_box(self) -> Box:
        return self.box.part(self.layout["shapes"])

    def span(self) -> Span:
        return self.observed.span()

    def start(self) -> Floats:
        return jnp.array([1, 1, *IDENTITY], self.weights.dtype)

    def movement(self, step: Floats) -> Floats:
        """Empty, since a position holds nothing but the map."""
        return step[self.layout.climbed.others]

    def internal(self, parameters: Floats) -> Floats:
        return parameters

    def natural(self, parameters: Floats) -> tuple[Floats, Floats]:
        return parameters, np.eye(len(parameters), dtype=parameters.dtype)

    def screen_data(self, maps: Floats, parameters: Floats, stiffness: Floats | float) -> Screened:
        def value(map_: Floats) -> Array:
            # A screen only ranks the starts, and takes the quicker sum.
            profile = self.profile(map_, tolerance=0.02, summed=jnp.sum)
            return jnp.sum(self.weights) * (profile.log_likelihood - stiffness * profile.data.wall)

        together = len(maps) * len(self.weights) <= _SCREENED_AT_ONCE
        return Screened(jax.vmap(value)(maps) if together else jax.lax.map(value, maps), maps)

    def _means(self, terms: list[Array], summed: _Sum = steady_sum) -> Array:
        # Besides masking, the select keeps the terms in XLA's vectorised loops, out of its sums.
        share = self.weights * (1 / steady_sum(self.weights))
        return jnp.stack([summed(jnp.where(share > 0, share * term, 0)) for term in terms])

    def pass_over(self, map_: Floats, summed: _Sum = steady_sum) -> Pass:
        cubic = Cubic.of(*map_)
        x = self.observed.point
        point, slope = cubic.pull(x) if self.family.degree > 1 else (x, x.p)
        slope = stored(jnp.where(self.weights > 0, slope, 1))
        origin = jax.tree.map(lambda leaf: stored(leaf[self.middle]), point)
        # p − p₀, as a difference that keeps its digits beside either end.
        offset = point.p * origin.q - point.q * origin.p
        terms = [
            log_near_one(point.p * (1 / origin.p), offset * (1 / origin.p)),
            log_near_one(point.q * (1 / origin.q), offset * (-1 / origin.q)),
        ]
        depth = jnp.zeros_like(slope)
        if self.family.divides_by_slope:
            log_slope = stored(log(slope))
            terms.append(log_slope)
            if can_spike(self.family):
                depth = wall_depth(log_slope, cubic)
                terms.append(depth**2 / 2)
        means = self._means(terms, summed)
        mean_log_slope, wall = jnp.pad(means[2:], (0, 4 - len(terms)))  # 0 where there is none
        return Pass(cubic, point, slope, depth, Sums(origin, means[:2]), mean_log_slope, wall)

    def profile(self, map_: Floats, tolerance: float, summed: _Sum = steady_sum) -> _Profile:
        """The best α and β at this (γ, δ), to a relative error of about tolerance²."""
        data = self.pass_over(map_, summed)
        tilt = None if self.family.jacobian else data.cubic
        alpha, beta = best_shapes(data.sums, tilt, self.shapes_box, tolerance)
        value = data.sums.log_likelihood(alpha, beta, tilt) - data.mean_log_slope
        return _Profile(data, Law(self.family, alpha, beta, data.cubic), stored(value))

    def expand_data(self, position: Floats, chart: Chart, stiffness: Floats | float) -> Expansion:
        total, eps = steady_sum(self.weights), jnp.finfo(self.weights.dtype).eps
        profile = self.profile(position, tolerance=eps**0.4)
        shapes = jnp.stack([profile.law.alpha, profile.law.beta])
        gradient, hessian = in_chart(self._derivatives(profile, stiffness), self.layout, chart)
        alpha_is_free, beta_is_free = self.shapes_box.is_inside(shapes)
        without_alpha = _eliminate(Derivatives(gradient, hessian), alpha_is_free)
        of_map = _eliminate(without_alpha, beta_is_free)
        # The sizes of what is summed, which bound the rounding.
        size = 16 + jnp.abs(profile.log_likelihood) + 16 * jnp.sqrt(jnp.min(shapes))
        size += jnp.sum(jnp.abs((shapes - 1) * profile.data.sums.mean_logs))
        least_slope = jnp.min(profile.data.slope) if can_spike(self.family) else jnp.ones_like(size)
        return Expansion(
            self.layout,
            value=total * (profile.log_likelihood - stiffness * profile.data.wall),
            noise=2 * eps * total * size,
            log_likelihood=total * profile.log_likelihood,
            least_log_slope=jnp.log(least_slope),
            chart=chart,
            parameters=self.layout.with_map(shapes, position),
            information=-total * hessian,
            gradient=total * of_map.gradient,
            hessian=total * of_map.hessian,
        )

    def _derivatives(self, profile: _Profile, stiffness: Floats | float) -> Derivatives:
        """Per unit of weight."""
        law, data, of_map = profile.law, profile.data, None
        if self.family.degree > 1:
            of_map = self._means(map_entries(law, data.point, data.slope, data.depth, stiffness))
        return of_exact(law, data.sums.origin, data.sums.mean_logs, of_map)


def _eliminate(derivatives: Derivatives, is_free: Flags) -> Derivatives:
    """Drop the first coordinate: maximise over it if it is free, and hold it otherwise.

    At its best it moves with the others as −H₀ⱼ / H₀₀, which leaves Schur's complement.
    """
    gradient, hessian = derivatives
    factor = jnp.where(is_free, hessian[1:, 0] / hessian[0, 0], 0)
    return Derivatives(
        gradient[1:] - factor * gradient[0], hessian[1:, 1:] - factor[:, None] * hessian[0, 1:]
    )
