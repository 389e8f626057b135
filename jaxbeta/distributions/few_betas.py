"""A mixture of a few betas, whose density is cheap enough for a sampler."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbeta.distributions.mixture import Mixture
from jaxbeta.distributions.pytree import distribution_methods, validate_sample
from jaxbeta.numerics.log_sums import log_sum
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.tracing import jit
from jaxbeta.runtime.trees import promote
from jaxbeta.special.beta import centre, log_density, logs_over_centre


@distribution_methods
class FewBetas(Mixture):
    """Its ``family`` is "beta"."""

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        return _log_density(self.members, self.log_weights, jnp.asarray(value))


@jit
def _log_density(members: Array, log_weights: Array, x: Array) -> Array:
    """All members share two logarithms, which are taken over the tightest one's centre."""
    members, log_weights, x = promote((members, log_weights, x))
    # With the members on a first axis, XLA vectorises over the values.
    new_axes = tuple(range(1, max(x.ndim + 2 - log_weights.ndim, 1)))
    alpha, beta, log_weights = (
        jnp.expand_dims(jnp.moveaxis(column, -1, 0), new_axes)
        for column in (members[..., 0], members[..., 1], log_weights)
    )
    tightest = jnp.argmax(alpha + beta, axis=0, keepdims=True)
    shapes = [lax.stop_gradient(jnp.take_along_axis(s, tightest, axis=0)) for s in (alpha, beta)]
    heights = log_weights + log_density(alpha, beta, centre(*shapes))
    is_outside = (x <= 0) | (x >= 1)
    log_p, log_q = map(stored, logs_over_centre(*shapes, Point.of(jnp.where(is_outside, 0.37, x))))
    inside = log_sum(heights + (alpha - 1) * log_p + (beta - 1) * log_q, axis=0)
    is_pole = ((x == 0) & (alpha < 1)) | ((x == 1) & (beta < 1))
    has_pole = jnp.any(is_pole & (log_weights > -jnp.inf), axis=0)
    limit = jnp.where(has_pole, jnp.inf, -jnp.inf)
    return jnp.where(is_outside & ~jnp.isnan(inside), limit, inside)
