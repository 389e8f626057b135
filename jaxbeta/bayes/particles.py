"""A posterior as weighted points, and what follows from them. It is traceable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxbeta.distributions.families import Beta
from jaxbeta.distributions.predictive import choose
from jaxbeta.fitting.inference.significance import deviate
from jaxbeta.fitting.inputs.observations import MASSES, DataScale
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW, by_name
from jaxbeta.law import Family
from jaxbeta.numerics.proposal import systematic
from jaxbeta.runtime.arrays import Floats, is_traced, on_host, sorted_pairs, xp
from jaxbeta.runtime.tracing import jit
from jaxbeta.special import limits

_MOST_MOVED = 1e-4  # of the weight; a fifth of what one particle has on average
_MOST_CHANGE = 1e-3
_LATTICE = np.array([[0.7548776662], [0.5698402910]])  # its multiples spread evenly over a square


def dirichlet_of(scale: DataScale, n: Floats | float) -> Floats | None:
    """The posterior of any two masses and the rest, on a last axis. Their prior is uniform."""
    if scale.masses is None:
        return None
    zero, one = scale.masses
    return xp.stack([zero, one, n - zero - one], axis=-1) + 1.0


def equal_tails(values: Floats, log_weights: Floats, level: float) -> tuple[Floats, Floats]:
    """Along the last axis. Values that are NaN are passed over, if they have next to no weight."""
    tail = float(special.ndtr(-deviate(level)))
    shares = xp.exp(xp.where(xp.isnan(values) | xp.isnan(log_weights), -np.inf, log_weights))
    values, shares = sorted_pairs(xp.where(xp.isnan(values), -np.inf, values), shares)
    passed = xp.cumsum(shares, axis=-1)
    is_known = passed[..., -1] > 1 - 1e-4 - tail / 10
    passed /= xp.where(is_known[..., None], passed[..., -1:], 1)

    def quantile(q: float) -> Floats:
        found = xp.where(passed < q, values[..., -1:], values).min(axis=-1)
        if is_traced(passed):
            # A step has no slope in the weights, so it takes that of the mean of nearby quantiles.
            # ``prepend`` would join arrays whose rows are sharded differently.
            from_0 = jnp.pad(passed, [(0, 0)] * (passed.ndim - 1) + [(1, 0)])
            parts = jnp.diff(from_0.clip(q - tail / 2, q + tail / 2)) / tail
            nearby = jnp.sum(parts * jnp.where(jnp.isfinite(values), values, 0), axis=-1)
            found = jax.lax.stop_gradient(found) + (nearby - jax.lax.stop_gradient(nearby))
        return xp.where(is_known, found, np.nan)[()]

    return quantile(tail), quantile(1 - tail)


class Particles(NamedTuple):
    family: Family
    points: Array  # batch axes, particle, parameter
    log_weights: Array
    dirichlet: Floats | None

    def intervals(self, level: float) -> dict[str, tuple[Floats, Floats]]:
        """With equal tails."""
        intervals = {
            name: equal_tails(values, self.log_weights, level)
            for name, values in by_name(self.family, self.points).items()
        }
        if (counts := self.dirichlet) is not None:
            tail, own = float(special.ndtr(-deviate(level))), counts[..., :2]
            rest = counts.sum(axis=-1, keepdims=True) - own
            low, high = (_beta_quantile(own, rest, q) for q in (tail, 1 - tail))
            low, high = self._if_known(low), self._if_known(high)
            intervals |= {name: (low[..., i], high[..., i]) for i, name in enumerate(MASSES)}
        return intervals

    def masses(self) -> tuple[Floats, Floats] | None:
        """For one row, any masses to go with each particle. They spread as their posterior does."""
        if self.dirichlet is None:
            return None
        zero, one, rest = self.dirichlet
        levels = (0.5 + _LATTICE * np.arange(len(self.points))) % 1
        a, b = xp.array([[[zero], [one]], [[one + rest], [rest]]])
        first, second = _beta_quantile(a, b, levels.astype(a.dtype))
        return first, (1 - first) * second

    def thinned(self, most: int) -> "Particles":
        """On the host: so many of equal weight, at even steps through them."""
        if len(self.points) <= most:
            return self
        kept = systematic(np.exp(np.asarray(self.log_weights, float)), most)
        points, log_weights = np.asarray(self.points)[kept], np.full(most, -np.log(most))
        return Particles._make([self.family, points, log_weights, self.dirichlet])

    def sample(self, key: Array, shape: tuple[int, ...]) -> dict[str, Array]:
        first, second = jax.random.split(key)
        points = choose(first, self.points, self.log_weights, shape)
        drawn = by_name(self.family, points)
        if self.dirichlet is not None:
            shares = self._if_known(jax.random.dirichlet(second, self.dirichlet, points.shape[:-1]))
            drawn |= {name: jnp.asarray(shares)[..., i] for i, name in enumerate(MASSES)}
        return drawn

    def _if_known(self, masses: Floats) -> Floats:
        return xp.where(xp.isnan(self.log_weights[..., :1]), np.nan, masses)


def _beta_quantile(a: Floats, b: Floats, q: Floats | float) -> Floats:
    if on_host((a, b)):
        return special.betaincinv(a, b, q)
    return jnp.asarray(Beta(a, b, validate_args=False).icdf(q), a.dtype)


def brought_within(laws: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Laws past float32's limits take the nearest concentration within them, if they are light.

    Counts seldom rule them out, and one would make NaN of the moments of a predictive that has
    been passed through ``jit`` in that type. They keep their means.
    """
    moved = _within_float32(laws)
    is_light = np.exp(log_weights[np.any(moved != laws, axis=1)]).sum() <= _MOST_MOVED
    return np.asarray(moved) if is_light else laws, log_weights


@jit
def for_predictive(laws: Array, log_weights: Array) -> Array:
    """A batch's laws in float32 are moved likewise, if that hardly changes a row's variance."""

    def variance(laws: Floats) -> Floats:
        alpha, beta, shares = laws[..., 0], laws[..., 1], xp.exp(log_weights)
        p, q = alpha / (alpha + beta), beta / (alpha + beta)
        mean_p, mean_q = (xp.sum(shares * side, axis=-1, keepdims=True) for side in (p, q))
        squares = p * q / (alpha + beta + 1) + (p * mean_q - q * mean_p) ** 2
        return xp.sum(shares * squares, axis=-1)

    moved = _within_float32(laws)
    is_alike = xp.abs(variance(moved) - variance(laws)) < _MOST_CHANGE * variance(laws)
    return jnp.where(is_alike[..., None, None], moved, laws)


def _within_float32(laws: Floats) -> Floats:
    (least, greatest), shapes = limits.INTEGRALS.float32, laws[..., ONE_LAW["shapes"]]
    gamma, delta = xp.moveaxis(laws[..., ONE_LAW.map], -1, 0)
    end_slope = 6 * xp.minimum(delta, 1 - delta) * gamma * (1 - gamma)  # or more, at both ends
    least_total = 2 * limits.FLATTEST_END["float32"] - end_slope
    needed = xp.maximum(2 * least / shapes.min(axis=-1), least_total / shapes.sum(axis=-1))
    factors = xp.minimum(xp.maximum(needed, 1), greatest / 2 / shapes.max(axis=-1))
    shapes = xp.maximum(factors[..., None] * shapes, 1.5 * least)
    return xp.concatenate([shapes, laws[..., ONE_LAW.map]], axis=-1)
