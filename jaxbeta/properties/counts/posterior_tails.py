"""The tails of a probability, given its counts: a table of sums, and a rule from any point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.densities import log_density
from jaxbeta.numerics.elementary import log, log_of_mass
from jaxbeta.numerics.point import Point
from jaxbeta.properties.counts.marginal import CountsUnder, NodeMasses, bulk_of, panel_edges
from jaxbeta.properties.quadrature import gauss_legendre
from jaxbeta.properties.tails import warp
from jaxbeta.runtime.chunks import elementwise_in_chunks
from jaxbeta.special.incomplete import Tail

_ORDER, _DEPTH = 24, 40


class Cumulative(NamedTuple):
    """The posterior's mass on each side of some logits of the parent, which are on a last axis.

    Those begin with two of −inf and end with two of inf, so that any point has two on each side.
    """

    counts: CountsUnder
    log_marginal: Array
    bulk: tuple[Array, Array]
    edges: Array
    below: Array
    above: Array

    @classmethod
    def of(cls, counts: CountsUnder) -> "Cumulative":
        log_marginal, edges, shares = _panels(counts)
        below, above = jnp.cumsum(shares, axis=0)[:-1], lax.cumsum(shares, reverse=True)[1:]

        def padded(values: Array, first: float, last: float) -> Array:
            before, after = (jnp.full_like(values[:2], end) for end in (first, last))
            return jnp.moveaxis(jnp.concatenate([before, values, after]), 0, -1)

        table = padded(edges, -jnp.inf, jnp.inf), padded(below, 0, 1), padded(above, 1, 0)
        return cls(counts, counts.guard(log_marginal), bulk_of(edges), *table)

    def tail(self, x: Point) -> tuple[Tail, Array]:
        """A tail of X at an interior point, and the log-density of logit X there.

        The table's sums lose their digits where a panel is steep. So the rule runs over the nearest
        two panels, past which a steep tail has nothing left.
        """
        counts = self.counts
        point, slope = counts.law.pull(x)
        passed = jnp.sum(self.edges <= point.logit[..., None], axis=-1)
        last = self.edges.shape[-1] - 2
        is_upper = (passed >= last) | (_entry(self.below, passed - 1) > 0.5)
        far = jnp.where(is_upper, passed + 1, passed - 2)
        rest = jnp.where(is_upper, _entry(self.above, far), _entry(self.below, far))
        near = _log_mass_towards(counts, point.logit, _entry(self.edges, far)) - self.log_marginal
        log_mass = jnp.minimum(jnp.logaddexp(near, log_of_mass(rest)), -jnp.finfo(near.dtype).eps)
        joint = log_density(counts.law, point, slope) + counts.log_binomial(x)
        return Tail(log_mass, is_upper), joint + log(x.p * x.q) - self.log_marginal

    def rough_shapes(self) -> tuple[Array, Array]:
        """Those of a beta whose logit covers the same bulk."""
        low, high = (warp(self.counts.law, end) for end in self.bulk)
        precision = (12 / jnp.maximum(high - low, 1e-6)) ** 2
        middle = jnp.clip((low + high) / 2, -15, 15)
        return (1 + jnp.exp(middle)) * precision, (1 + jnp.exp(-middle)) * precision


@elementwise_in_chunks
def _panels(counts: CountsUnder) -> tuple[Array, Array, Array]:
    edges = panel_edges(counts)
    masses = NodeMasses.of(counts, edges)
    return masses.log_total, edges, masses.shares_between_edges()


def _entry(table: Array, index: Array) -> Array:
    table = table.reshape((1,) * (index.ndim + 1 - table.ndim) + table.shape)
    return jnp.take_along_axis(table, index[..., None], axis=-1, mode="clip")[..., 0]


@elementwise_in_chunks
def _log_mass_towards(counts: CountsUnder, start: Array, stop: Array) -> Array:
    """The joint probability between two logits. The rule ends early on a steep fall."""
    still, origin = lax.stop_gradient((counts, start + jnp.zeros_like(stop)))
    direction = jnp.sign(stop - origin)
    _, (rise, node_tangents) = jax.jvp(still.log_joint, (origin,), (direction,))
    if still.law.tilt is not None:  # a zero of the slope is steep, but ends nothing
        rise += jnp.clip(node_tangents.log_slope, -2, 2) - node_tangents.log_slope
    reach = jnp.fmin(jnp.abs(stop - origin), _DEPTH / jnp.maximum(-rise, 0))
    reach = jnp.where(jnp.isinf(reach), 1, reach)  # up a minor peak that the scans did not see
    ends = jnp.stack(jnp.broadcast_arrays(start, origin + direction * reach))
    logit, weights = gauss_legendre(ends, _ORDER)
    return NodeMasses.at(direction * weights, *counts.log_joint(logit)).log_total
