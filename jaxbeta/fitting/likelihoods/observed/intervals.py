"""Values known only to lie in an interval: censored, rounded or grouped."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.densities import log_density
from jaxbeta.fitting.likelihoods.derivatives import (
    Derivatives,
    Integrand,
    Sensitivity,
    of_integral,
    outer,
)
from jaxbeta.fitting.likelihoods.observed import Observed, Outcome, register_kind
from jaxbeta.fitting.likelihoods.observed.exact import at_point
from jaxbeta.fitting.search.protocol import Span
from jaxbeta.law import Law
from jaxbeta.messages import counted
from jaxbeta.numerics.elementary import log, log1mexp
from jaxbeta.numerics.point import Point
from jaxbeta.properties.quadrature import Nodes, gauss_legendre
from jaxbeta.properties.tails import rough_tail, smaller_pair
from jaxbeta.runtime.arrays import Flags, Floats
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.trees import select

_SIGNS = np.array([[-1], [1]], np.int8)
_AFTER_SHAPES = (2, 0), (2, 0), (0, 0), (0, 0)
_AS_MATRIX = np.add.outer([0, 1], [0, 1])  # for second derivatives in the two slopes
_ANYWHERE = 0.37  # stands in for an end that plays no part
_NODES_EACH_SIDE = 48
_SLACK = 1e-9  # of a width: neighbouring cells may disagree about their shared edge by this much


@register_kind
@dataclasses.dataclass(frozen=True, eq=False)
class Intervals(Observed):
    """An exact value among them has its two ends equal."""

    lower: Floats
    upper: Floats

    kind, cost = "intervals", 8

    def terms(self, law: Law) -> tuple[Array, Array]:
        exact = self.lower == self.upper
        point, slope = law.pull(Point.of(jnp.where(exact, self.lower, _ANYWHERE)))
        lower, upper = jnp.where(exact, 0, self.lower), jnp.where(exact, 1, self.upper)
        below, above = _at_both_ends(law, lower, upper)
        larger, smaller = smaller_pair(below, above)
        empty = smaller == -jnp.inf
        between = larger + jnp.where(empty, 0, log1mexp(jnp.where(empty, -1, smaller - larger)))
        term = jnp.where(exact, log_density(law, point, slope), between)
        return term, jnp.where(exact, log(slope), 0)

    def derivatives(self, law: Law, stiffness: Floats | float) -> Derivatives:
        """Leibniz's rule, for the integral of an ``Integrand`` f over z = logit p.

        Each limit moves with the map. Let u be the gradient of log f there, less that of the log of
        the integral, and let the flux be ±f over the integral. The limit adds flux × zᵢ to the
        gradient, and to the Hessian flux × (zᵢⱼ + zᵢ zⱼ d log f / dz + zᵢ uⱼ + uᵢ zⱼ).
        """
        ends, exact = jnp.stack([self.lower, self.upper]), self.lower == self.upper
        closed = (ends > 0) & (ends < 1)
        point, slope = law.pull(Point.of(jnp.where(closed, ends, _ANYWHERE)))
        limits = jnp.where(closed & ~exact, point.logit, _SIGNS * jnp.inf)
        logits, weights = _quadrature(law, *stored(limits))
        # The two limits ride along as nodes, after those of the quadrature.
        nodes = Nodes.of(law, jnp.concatenate([logits, point.logit]))
        within, at_ends = slice(len(logits)), slice(len(logits), None)
        density = jnp.exp(nodes.log_density - jnp.max(nodes.log_density[within], axis=0))
        weights = jnp.concatenate([weights, closed * _SIGNS])
        masses = jnp.where(weights != 0, weights * density, 0)
        shares, flux = jnp.split(stored(masses / jnp.sum(masses[within], axis=0)), [len(logits)])
        whole = Integrand.at(law, nodes)
        inside = Integrand(whole.own[:, within], whole.of_tilt[:, within])

        (p, q, _), change = point, Sensitivity.of(law.cubic, point, slope)
        moves = stored(jnp.stack([0 * p, 0 * p, *change.logit]))
        bends = jnp.pad(jnp.stack(change.logit2)[_AS_MATRIX], _AFTER_SHAPES)
        rise = law.alpha * q - law.beta * p
        rise += 0 if law.tilt is None else p * q * law.cubic.bend(p, q) / slope
        gradient = jnp.sum(shares * sum(inside), axis=1) + jnp.sum(flux * moves, axis=1)
        at_limits = (whole.own + whole.of_tilt)[:, at_ends] - gradient[:, None]
        bends += outer(moves, rise * moves + at_limits) + outer(at_limits, moves)
        hessian = jnp.sum(shares * inside.products(gradient), axis=2)
        hessian += jnp.sum(flux * bends, axis=2)

        lower_end = jax.tree.map(lambda leaf: leaf[0], point)
        at_value = at_point(law, lower_end, slope[0], stiffness)
        return select(exact, at_value, of_integral(law, gradient, hessian))

    def smooth(self) -> "Intervals":
        return _ByQuadrature(self.lower, self.upper)

    def log_tails(self, law: Law) -> tuple[Array, Array]:
        below, above = _at_both_ends(law, self.lower, self.upper)
        return below[0], above[1]

    def span(self) -> Span:
        return Span(self.lower, self.upper)

    def outcome(self) -> Outcome:
        zero, one = self.upper == 0, self.lower == 1
        return Outcome(zero, one, ~zero & ~one)

    @classmethod
    def around(cls, x: Array) -> "Intervals":
        return cls(x, x)

    def can_fit(self, weights: Array, parameters: int) -> Flags:
        used, lower, upper = weights > 0, self.lower, self.upper
        last_start = jnp.max(lower, -1, where=used, initial=0, keepdims=True)
        first_stop = jnp.min(upper, -1, where=used, initial=1, keepdims=True)
        least = jnp.min(upper - lower, -1, where=used, initial=1, keepdims=True)
        slack = _SLACK * least + 2 * jnp.finfo(lower.dtype).eps * last_start
        edges = jnp.concatenate([used * lower, used * upper, 0 * least, 0 * least + 1], axis=-1)
        cuts = jnp.sum(jnp.diff(jnp.sort(edges)) > slack, axis=-1) - 1
        is_fine = jnp.any(used & (lower == upper), axis=-1) | (cuts >= parameters)
        are_apart = (last_start > first_stop + slack)[..., 0]
        return are_apart & is_fine & super().can_fit(weights, parameters)

    def check_fittable(self, weights: np.ndarray, parameters: int, of_law: int, name: str) -> None:
        super().check_fittable(weights, parameters, of_law, name)
        lower, upper = self.shown()
        slack = _SLACK * (upper - lower).min()
        if lower.max() <= upper.min() + slack:
            raise ValueError(
                "All the intervals share a point, so the data look constant and have no spread to "
                "fit. At least two of them must be apart."
            )
        edges = np.unique(np.r_[0, lower, upper, 1])
        cuts = np.sum(np.diff(edges) > slack) - 1
        if np.all(lower < upper) and cuts < of_law:
            raise ValueError(
                f"The intervals cut the range at only {counted(cuts, 'point')}, too few to "
                f"determine {of_law} parameters. Use finer bins or a smaller family."
            )

    def with_ends(self, zero: np.ndarray, one: np.ndarray) -> "Intervals":
        at_end = zero | one
        return Intervals(np.where(at_end, one, self.lower), np.where(at_end, one, self.upper))

    def redrawn(self, x: np.ndarray, generator: np.random.Generator) -> "Intervals":
        """Every row is taken to be measured alike: in the intervals seen, and exactly elsewhere.

        If no value was exact, a gap between them is one more bin, or more cells of a regular grid.
        """
        wide = self.lower < self.upper
        if not wide.any():
            return Intervals(x, x)
        starts, stops = np.unique(np.c_[self.lower, self.upper][wide], axis=0).T
        slack = _SLACK * (stops - starts)[1:]
        exact = self.lower[~wide]
        index = np.searchsorted(starts, exact, "right") - 1
        covered = (index >= 0) & (exact > starts[index]) & (exact < stops[index])
        if np.any(starts[1:] < stops[:-1] - slack) or covered.any():
            raise ValueError(
                "The intervals overlap, so they do not say how other values would have been "
                "recorded, and new data cannot be simulated. Use the χ² test."
            )
        edges = np.unique(np.r_[0, starts, stops, 1])
        cell = np.searchsorted(edges, x, "right").clip(1, len(edges) - 1)
        lower, upper = edges[cell - 1], edges[cell]
        is_seen = np.isin(lower, starts)
        if not wide.all():
            return Intervals(np.where(is_seen, lower, x), np.where(is_seen, upper, x))
        widths = (stops - starts)[(starts > 0) & (stops < 1)]
        if len(widths) and np.ptp(widths) < 1e-6 * widths[0]:
            on_grid = _on_grid(x, lower, upper, widths[0])
            lower, upper = np.where(is_seen, [lower, upper], on_grid)
        return Intervals(lower, upper)


class _ByQuadrature(Intervals):
    """The incomplete beta function has only two derivatives, but a sum over nodes has them all."""

    def terms(self, law: Law) -> tuple[Array, Array]:
        ends, exact = jnp.stack([self.lower, self.upper]), self.lower == self.upper
        closed = (ends > 0) & (ends < 1)
        point, slope = law.pull(Point.of(jnp.where(closed, ends, _ANYWHERE)))
        limits = jnp.where(closed & ~exact, point.logit, _SIGNS * jnp.inf)
        logits, weights = _quadrature(law, *limits)
        logs = jnp.where(weights > 0, Nodes.of(law, logits).log_density, -jnp.inf)
        top = lax.stop_gradient(logs.max(axis=0))
        between = top + jnp.log(jnp.sum(weights * jnp.exp(logs - top), axis=0))
        at_value = log_density(law, jax.tree.map(lambda leaf: leaf[0], point), slope[0])
        return jnp.where(exact, at_value, between), jnp.where(exact, log(slope[0]), 0)


def _on_grid(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, width: float) -> np.ndarray:
    """The cell around x, where the cells that were seen run on through the gap between these."""
    origin = np.where(lower > 0, lower, upper)
    start = origin + np.floor((x - origin) / width) * width
    return np.clip([start, start + width], lower, upper)


def _quadrature(law: Law, low: Array, high: Array) -> tuple[Array, Array]:
    """Logits and weights between these, which spread out from near the highest density."""
    # Only the limits need to move the nodes.
    a, b, _ = lax.stop_gradient(jnp.broadcast_arrays(law.alpha, law.beta, low))
    anchor = jnp.clip(log((a + 1) / (b + 1)), low, high)
    (p, q, _), width = (
        Point.from_logit(lax.stop_gradient(anchor)),
        jnp.sqrt(1 / (a + 1) + 1 / (b + 1)),
    )
    rise = a * q - b * p
    scale = 1 / (jnp.abs(rise) + 1 / width)
    # The log-density is concave, so it falls at least as fast as it starts to.
    reach = jnp.minimum(12 * width + 45 / jnp.stack([a, b]), 50 / jnp.maximum(-_SIGNS * rise, 0))
    reach = jnp.minimum(reach, jnp.stack([anchor - low, high - anchor]))
    extent = stored(_SIGNS * jnp.arcsinh(reach / scale))
    steps, weights = gauss_legendre(jnp.stack([extent[0], 0 * anchor, extent[1]]), _NODES_EACH_SIDE)
    return stored(anchor + scale * jnp.sinh(steps)), scale * weights * jnp.cosh(steps)


def _at_both_ends(law: Law, lower: Floats, upper: Floats) -> tuple[Array, Array]:
    """The log tails below and above, each with the two ends on a new first axis."""
    shape = jnp.broadcast_shapes(law.shape, lower.shape)
    tail = rough_tail(law, jnp.stack([jnp.broadcast_to(end, shape) for end in (lower, upper)]))
    return stored(tail.log_lower()), stored(tail.mirrored().log_lower())
