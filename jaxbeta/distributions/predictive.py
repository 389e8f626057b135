"""Mixtures of many members of one family, such as a posterior predictive."""

from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxbeta.distributions.mixtures import MixtureDistribution
from jaxbeta.distributions.pytree import (
    Shape,
    distribution_methods,
    in_common_type,
    validate_sample,
)
from jaxbeta.law import FAMILIES
from jaxbeta.numerics.log_sums import log_sum
from jaxbeta.numerics.point import Point
from jaxbeta.properties import tails
from jaxbeta.properties.mixtures import MixtureLaw, chosen_components
from jaxbeta.runtime.arrays import xp
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.sharding import any_sharding, split_of
from jaxbeta.runtime.tracing import jit
from jaxbeta.runtime.trees import promote
from jaxbeta.special.beta import centre, log_density, logs_over_centre


@distribution_methods
class Mixture(MixtureDistribution):
    """``members`` has shape (..., count, 4), for α, β, γ and δ; ``log_weights`` (..., count)."""

    arg_constraints = {
        "members": constraints.independent(constraints.real, 2),
        "log_weights": constraints.independent(constraints.less_than(1), 1),
    }
    pytree_data_fields = ("_padded_members", "_padded_log_weights")
    pytree_aux_fields = ("family",)

    def __init__(
        self,
        family: str,
        members: Array,
        log_weights: Array,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.family = family
        self._hold(members, log_weights)
        super().__init__(jnp.shape(log_weights)[:-1], validate_args=validate_args)

    def _hold(self, members: Array, log_weights: Array) -> None:
        """NumPyro's censored distributions want every leaf to broadcast with their batch. Last
        axes of length 1 see to that, for a batch of up to three axes."""
        self._padded_members = members[..., None, None, None]
        self._padded_log_weights = log_weights[..., None, None, None]

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        if "members" in state:  # as the first release to have it stored it
            self._hold(self.__dict__.pop("members"), self.__dict__.pop("log_weights"))

    @property
    def members(self) -> Array:
        return self._padded_members.squeeze((-3, -2, -1))

    @property
    def log_weights(self) -> Array:
        return self._padded_log_weights.squeeze((-3, -2, -1))

    @property
    def _shape(self) -> Shape:
        return jnp.shape(self._padded_log_weights)[:-4]

    @property
    def has_rsample(self) -> bool:
        """It has too many components to invert, so a draw chooses one first."""
        return False

    def _mixture(self, dtype: np.dtype) -> MixtureLaw:
        columns = jnp.unstack(jnp.asarray(self.members, dtype), axis=-1)
        return MixtureLaw.of(
            FAMILIES[self.family].law(*columns), jnp.asarray(self.log_weights, dtype)
        )

    def _draws(self, key: Array, shape: Shape) -> Array:
        first, second = jax.random.split(key)
        chosen = chosen_components(first, self.members, self.log_weights, shape)
        law = FAMILIES[self.family].law(*jnp.unstack(chosen, axis=-1))
        return tails.draw(law, second, law.shape)

    @in_common_type
    def reflect(self) -> Self:
        alpha, beta, gamma, delta = xp.moveaxis(self.members, -1, 0)
        members = cast(Array, xp.stack([beta, alpha, 1 - gamma, delta], axis=-1))
        return type(self)(self.family, members, self.log_weights, validate_args=self._validate_args)


def choose(key: Array, members: Array, log_weights: Array, shape: Shape) -> Array:
    """Members drawn by their weights, with this shape before their batch axes."""
    # The axis of the components is never split, and that of the parameters takes its place.
    run = any_sharding(chosen_components, lambda _: [split_of(log_weights)])
    return run(key, members, log_weights, (*shape, *log_weights.shape[:-1]))


@distribution_methods
class BetaMixture(Mixture):
    """A few plain betas, whose density is cheap enough for a sampler."""

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        return _log_density(self.members, self.log_weights, jnp.asarray(value))


@jit
def _log_density(members: Array, log_weights: Array, x: Array) -> Array:
    """All components share two logarithms, which are taken over the tightest one's centre."""
    members, log_weights, x = promote((members, log_weights, x))
    # With the components on a first axis, XLA vectorises over the values.
    new_axes = tuple(range(1, max(x.ndim + 2 - log_weights.ndim, 1)))
    alpha, beta, log_weights = (
        jnp.expand_dims(jnp.moveaxis(column, -1, 0), new_axes)
        for column in (members[..., 0], members[..., 1], log_weights)
    )
    # An argmax of float64, or into int64, cannot be lowered once a local float64 scope has closed.
    totals = alpha + beta
    tightest = lax.argmax(totals == totals.max(axis=0), 0, np.int32)[None]
    shapes = [lax.stop_gradient(jnp.take_along_axis(s, tightest, axis=0)) for s in (alpha, beta)]
    heights = log_weights + log_density(alpha, beta, centre(*shapes))
    is_outside = (x <= 0) | (x >= 1)
    log_p, log_q = map(stored, logs_over_centre(*shapes, Point.of(jnp.where(is_outside, 0.37, x))))
    inside = log_sum(heights + (alpha - 1) * log_p + (beta - 1) * log_q, axis=0)
    is_pole = ((x == 0) & (alpha < 1)) | ((x == 1) & (beta < 1))
    has_pole = jnp.any(is_pole & (log_weights > -jnp.inf), axis=0)
    limit = jnp.where(has_pole, jnp.inf, -jnp.inf)
    return jnp.where(is_outside & ~jnp.isnan(inside), limit, inside)
