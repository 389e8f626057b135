"""A weighted mixture of many members of one family, such as a posterior predictive."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxbeta import densities
from jaxbeta.distributions.base import ByCentralMoments, ByTails, ProportionDistribution
from jaxbeta.distributions.families import CLASSES, FamilyDistribution
from jaxbeta.distributions.pytree import (
    Shape,
    distribution_methods,
    in_common_type,
    validate_sample,
)
from jaxbeta.law import FAMILIES, Law
from jaxbeta.numerics.log_sums import log_mixture, log_sum
from jaxbeta.numerics.point import Point
from jaxbeta.properties import moments, tails
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.sharding import any_sharding, split_of
from jaxbeta.runtime.tracing import jit, jit_with_static
from jaxbeta.runtime.trees import promote
from jaxbeta.special.beta import centre, log_density, logs_over_centre
from jaxbeta.special.incomplete import Tail
from jaxbeta.special.inverse import invert_tail


@distribution_methods
class Mixture(ByTails, ByCentralMoments, ProportionDistribution):
    """``members`` has shape (..., count, 4), for α, β, γ and δ; ``log_weights`` (..., count)."""

    arg_constraints = {
        "members": constraints.independent(constraints.real, 2),
        "log_weights": constraints.independent(constraints.less_than(1), 1),
    }
    support = constraints.unit_interval
    pytree_data_fields = ("_padded_members", "_padded_log_weights")
    pytree_aux_fields = ("family",)

    def __init__(
        self, family: str, members: Array, log_weights: Array, *, validate_args: bool | None = None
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
        if "members" in state:  # from before they were padded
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

    def _laws_and(self, value: ArrayLike) -> tuple[Law, Array, Array]:
        """The laws and the log weights, with the members on a first axis, and the value."""
        value = jnp.asarray(value)
        axes = tuple(range(1, 1 + max(value.ndim + 1 - jnp.ndim(self.log_weights), 0)))
        *parameters, log_weights = (
            jnp.expand_dims(jnp.moveaxis(column, -1, 0), axes)
            for column in (*jnp.unstack(self.members, axis=-1), self.log_weights)
        )
        return promote((FAMILIES[self.family].law(*parameters), log_weights, value))

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        return log_mixture(densities.logpdf, *self._laws_and(value))

    def _tail(self, value: ArrayLike) -> Tail:
        return Tail.smaller(*log_mixture(_both_tails, *self._laws_and(value)))

    def _quantile(self, level: Tail) -> Array:
        return _quantile(*self._laws_and(level.log_mass), level.is_upper)

    def _draws(self, key: Array, shape: Shape) -> Array:
        first, second = jax.random.split(key)
        chosen = chosen_members(first, self.members, self.log_weights, shape)
        law = FAMILIES[self.family].law(*jnp.unstack(chosen, axis=-1))
        return tails.draw(law, second, law.shape)

    @property
    def _each(self) -> FamilyDistribution:
        columns = jnp.unstack(self.members, axis=-1)[: len(FAMILIES[self.family].parameters)]
        return CLASSES[self.family](*columns, validate_args=False)

    def _average(self, values: Array) -> Array:
        weights = jnp.exp(self.log_weights)
        return jnp.sum(jnp.where(weights == 0, 0, weights * values), axis=-1)

    def moment(self, n: float) -> Array:
        return self._average(self._each.moment(n))

    @property
    def mean(self) -> Array:
        return self._average(self._each.mean)

    def _central_moment(self, n: int) -> Array:
        return self._average(moments.about(self._each, self.mean[..., None], n))

    @in_common_type
    def reflect(self) -> Self:
        alpha, beta, gamma, delta = jnp.unstack(self.members, axis=-1)
        members = jnp.stack([beta, alpha, 1 - gamma, delta], axis=-1)
        return type(self)(self.family, members, self.log_weights, validate_args=self._validate_args)


def choose(key: Array, members: Array, log_weights: Array, shape: Shape) -> Array:
    """Members drawn by their weights, with this shape before their batch axes."""
    # The axis of the members is never split, and that of the parameters takes its place.
    run = any_sharding(chosen_members, lambda _: [split_of(log_weights)])
    return run(key, members, log_weights, (*shape, *log_weights.shape[:-1]))


@jit_with_static(3)
def chosen_members(key: Array, members: Array, log_weights: Array, shape: Shape) -> Array:
    """Members drawn by their weights, in a shape that their batch axes broadcast to."""
    passed = jnp.cumsum(jnp.exp(log_weights), axis=-1)
    levels = jax.random.uniform(key, shape, passed.dtype) * passed[..., -1]

    def pick(members: Array, passed: Array, level: Array) -> Array:
        return members[jnp.searchsorted(passed, level, side="right")]

    return jnp.vectorize(pick, signature="(m,k),(m),()->(k)")(members, passed, levels)


def _both_tails(law: Law, x: Array) -> tuple[Array, Array]:
    tail = tails.tail(law, x)
    return tail.log_lower(), tail.mirrored().log_lower()


def _tails_and_density(law: Law, x: Point) -> tuple[Array, Array, Array]:
    tail, log_density = tails.own_tail(law, x)
    return tail.log_lower(), tail.mirrored().log_lower(), log_density


def _tail_and_density(mixture: tuple[Law, Array], x: Point) -> tuple[Tail, Array]:
    below, above, log_density = log_mixture(_tails_and_density, *mixture, x)
    return Tail.smaller(below, above), log_density


@jit
def _quantile(laws: Law, log_weights: Array, log_mass: Array, is_upper: Array) -> Array:
    """The search starts from the quantile of the member with the middle concentration."""
    middle = jnp.argsort(laws.alpha + laws.beta, axis=0)[len(log_weights) // 2]
    law = jax.tree.map(lambda leaf: jnp.take_along_axis(leaf, middle[None], axis=0)[0], laws)
    mixture = laws, log_weights
    return invert_tail(
        _tail_and_density,
        mixture,
        law.alpha,
        law.beta,
        Tail(log_mass, is_upper),
        Partial(tails.warp, law),
    ).p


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
