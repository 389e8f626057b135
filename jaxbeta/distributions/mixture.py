"""A weighted mixture of many members of one family, such as a posterior predictive."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jaxbeta import densities
from jaxbeta.distributions import moments, tails
from jaxbeta.distributions.base import ByCentralMoments, ByTails
from jaxbeta.distributions.families import CLASSES
from jaxbeta.law import FAMILIES, Law
from jaxbeta.numerics.point import Point
from jaxbeta.numerics.tracing import broadcasting_methods, jit
from jaxbeta.numerics.trees import promote
from jaxbeta.special.incomplete import Tail
from jaxbeta.special.inverse import invert_tail

_TERMS_AT_ONCE = 2**18


@broadcasting_methods
class Mixture(ByTails, ByCentralMoments, Distribution):
    """``members`` has shape (..., count, 4), for α, β, γ and δ; ``log_weights`` (..., count)."""

    arg_constraints = {
        "members": constraints.independent(constraints.real, 2),
        "log_weights": constraints.independent(constraints.less_than(1), 1),
    }
    support = constraints.unit_interval
    pytree_aux_fields = ("family",)

    def __init__(
        self, family: str, members: Any, log_weights: Any, *, validate_args: bool | None = None
    ) -> None:
        self.family, self.members, self.log_weights = family, members, log_weights
        super().__init__(jnp.shape(log_weights)[:-1], validate_args=validate_args)

    def _laws_and(self, value: ArrayLike) -> tuple[Law, Array, Array]:
        """The laws and the log weights, with the members on a first axis, and the value."""
        value = jnp.asarray(value)
        axes = tuple(range(1, 1 + max(value.ndim + 1 - jnp.ndim(self.log_weights), 0)))
        *parameters, log_weights = (
            jnp.expand_dims(jnp.moveaxis(column, -1, 0), axes)
            for column in (*jnp.moveaxis(self.members, -1, 0), self.log_weights)
        )
        return promote((FAMILIES[self.family].law(*parameters), log_weights, value))

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        return _mixed(densities.logpdf, *self._laws_and(value))

    def _tail(self, value: ArrayLike) -> Tail:
        return Tail.smaller(*_mixed(_both_tails, *self._laws_and(value)))

    def _quantile(self, level: Tail) -> Array:
        return _quantile(*self._laws_and(level.log_mass), level.is_upper)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        first, second = jax.random.split(key)
        chosen = choose(first, self.members, self.log_weights, tuple(sample_shape))
        law = FAMILIES[self.family].law(*jnp.moveaxis(chosen, -1, 0))
        return tails.draw(law, second, law.shape)

    @property
    def _each(self) -> Any:
        columns = jnp.moveaxis(self.members, -1, 0)[: len(FAMILIES[self.family].parameters)]
        return CLASSES[self.family](*columns, validate_args=False)

    def _average(self, values: Array) -> Array:
        weights = jnp.exp(self.log_weights)
        return jnp.sum(jnp.where(weights > 0, weights * values, 0), axis=-1)

    def moment(self, n: float) -> Array:
        return self._average(self._each.moment(n))

    @property
    def mean(self) -> Array:
        return self._average(self._each.mean)

    def _central_moment(self, n: int) -> Array:
        return self._average(moments.about(self._each, self.mean[..., None], n))

    def reflect(self) -> "Mixture":
        alpha, beta, gamma, delta = jnp.moveaxis(self.members, -1, 0)
        members = jnp.stack([beta, alpha, 1 - gamma, delta], axis=-1)
        return Mixture(self.family, members, self.log_weights, validate_args=self._validate_args)


@partial(jit, static_argnums=3)
def choose(key: Array, members: Array, log_weights: Array, shape: tuple[int, ...]) -> Array:
    """Members drawn by their weights, with this shape before their batch axes."""
    batch, passed = log_weights.shape[:-1], jnp.cumsum(jnp.exp(log_weights), axis=-1)
    levels = jax.random.uniform(key, shape + batch, passed.dtype) * passed[..., -1]

    def pick(members: Array, passed: Array, levels: Array) -> Array:
        return members[jnp.searchsorted(passed, levels, side="right")]

    for _ in batch:
        pick = jax.vmap(pick, (0, 0, len(shape)), len(shape))
    return pick(members, passed, levels)


@partial(jit, static_argnums=0)
def _mixed(function: Callable, laws: Law, log_weights: Array, x: Any) -> Any:
    """The mixture of what a function of a law gives as logarithms, some members at a time."""
    count = len(log_weights)
    size = jnp.broadcast_arrays(log_weights[0], *jax.tree.leaves(x))[0].size
    groups = max(
        g
        for g in range(1, count + 1)
        if count % g == 0 and (g - 1) * _TERMS_AT_ONCE < count * max(size, 1)
    )

    def of_group(group: tuple[Law, Array]) -> Any:
        laws, log_weights = group

        def summed(logs: Array) -> Array:
            return _sum_of_logs(jnp.where(log_weights == -jnp.inf, -jnp.inf, logs + log_weights))

        return jax.tree.map(summed, function(laws, x))

    if groups == 1:
        return of_group((laws, log_weights))
    grouped = jax.tree.map(
        lambda leaf: leaf.reshape(groups, -1, *leaf.shape[1:]), (laws, log_weights)
    )
    return jax.tree.map(_sum_of_logs, lax.map(jax.checkpoint(of_group), grouped))


def _sum_of_logs(logs: Array) -> Array:
    """With no NaN in the gradient where every term is 0."""
    nothing = jnp.all(logs == -jnp.inf, axis=0)
    return jnp.where(nothing, -jnp.inf, logsumexp(jnp.where(nothing, 0, logs), axis=0))


def _both_tails(law: Law, x: Array) -> tuple[Array, Array]:
    found = tails.tail(law, x)
    return found.log_lower(), found.mirrored().log_lower()


def _tails_and_density(law: Law, x: Point) -> tuple[Array, Array, Array]:
    found, log_density = tails.own_tail(law, x)
    return found.log_lower(), found.mirrored().log_lower(), log_density


def _tail_and_density(mixture: tuple[Law, Array], x: Point) -> tuple[Tail, Array]:
    below, above, log_density = _mixed(_tails_and_density, *mixture, x)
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
