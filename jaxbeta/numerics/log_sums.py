"""A weighted sum of many components, as a logarithm, in memory that does not grow with them."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta.numerics.elementary import log
from jaxbeta.runtime.budget import Budget, with_budget
from jaxbeta.runtime.chunks import even_size, padded_with, split
from jaxbeta.runtime.loops import fold
from jaxbeta.runtime.tracing import broadcasting, jit_with_static

# ``vmap`` hides how many points there are, so even one point takes only a few components at a time.
_MOST_COMPONENTS = 32

# Three pytrees: the components, the points, and the logarithms that a function gives of those.
Components = TypeVar("Components")
Points = TypeVar("Points")
Logs = TypeVar("Logs")


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@jit_with_static(0)
def log_mixture(
    function: Callable[[Components, Points], Logs],
    components: Components,
    log_weights: Array,
    x: Points,
) -> Logs:
    """log Σ exp(log weight + function(component, x)), for each array that the function gives.

    The components and their weights are on the first axis of their arrays.
    """

    def add(totals: Logs, chunk: tuple[Components, Array]) -> Logs:
        return jax.tree.map(_add_logs, totals, _terms(function, *chunk, x))

    shapes = jax.eval_shape(partial(_terms, function), components, log_weights, x)
    nothing = jax.tree.map(lambda terms: jnp.full(terms.shape[1:], -jnp.inf, terms.dtype), shapes)
    return _over_chunks(add, nothing, components, log_weights, x)


@log_mixture.defjvp
@broadcasting
def _log_mixture_jvp(
    function: Callable[[Components, Points], Logs],
    primals: tuple[Components, Array, Points],
    tangents: tuple[Components, Array, Points],
) -> tuple[Logs, Logs]:
    """For T = log Σ exp(tᵢ), dT = Σ exp(tᵢ − T) dtᵢ.

    That is the change in the sum of the shares exp(tᵢ − T), with T held still. A plain sum leaves
    reverse mode nothing to keep from one chunk to the next.
    """
    totals = log_mixture(function, *primals)

    @jax.checkpoint
    def shares(chunk: tuple[Components, Array], x: Points) -> Logs:
        return jax.tree.map(_summed_shares, totals, _terms(function, *chunk, x))

    def summed(components: Components, log_weights: Array, x: Points) -> Logs:
        def add(sums: Logs, chunk: tuple[Components, Array]) -> Logs:
            return jax.tree.map(jnp.add, sums, shares(chunk, x))

        zeros = jax.tree.map(jnp.zeros_like, totals)
        return _over_chunks(add, zeros, components, log_weights, x)

    return totals, jax.jvp(summed, primals, tangents)[1]


def log_sum(logs: Array, axis: int) -> Array:
    """``logsumexp``, with no NaN in the gradient where it is infinite."""
    top = jax.lax.stop_gradient(jnp.max(logs, axis, keepdims=True))
    offsets = jnp.where(jnp.isinf(top), 0, logs - top)
    return top.squeeze(axis) + jnp.log(jnp.sum(jnp.exp(offsets), axis))


def _over_chunks(
    add: Callable[[Logs, tuple[Components, Array]], Logs],
    totals: Logs,
    components: Components,
    log_weights: Array,
    x: Points,
) -> Logs:
    """The totals, once each chunk of components has been added."""
    points = math.prod(
        jnp.broadcast_shapes(log_weights.shape[1:], *map(jnp.shape, jax.tree.leaves(x)))
    )

    def in_chunks_of(most: int) -> Logs:
        size = even_size(len(log_weights), most)
        return fold(
            add,
            totals,
            split((components, jnp.asarray(padded_with(-jnp.inf, log_weights, size))), size),
        )

    def within(budget: Budget) -> Logs:
        return in_chunks_of(min(_MOST_COMPONENTS, budget.chunk(max(points, 1))))

    if not isinstance(points, int):
        return in_chunks_of(1)
    return with_budget(within, points * min(_MOST_COMPONENTS, len(log_weights)))


def _terms(
    function: Callable[[Components, Points], Logs],
    components: Components,
    log_weights: Array,
    x: Points,
) -> Logs:
    """A component with no weight adds nothing, even where it is infinite."""
    return jax.tree.map(
        lambda logs: jnp.where(log_weights == -jnp.inf, -jnp.inf, logs + log_weights),
        function(components, x),
    )


def _add_logs(total: Array, terms: Array) -> Array:
    top = jnp.maximum(total, jnp.max(terms, axis=0))
    top = jnp.where(jnp.isinf(top), 0, top)
    return top + log(jnp.exp(total - top) + jnp.sum(jnp.exp(terms - top), axis=0))


def _summed_shares(total: Array, terms: Array) -> Array:
    """An infinite total has no derivative."""
    infinite = jnp.isinf(total)
    return jnp.sum(
        jnp.exp(jnp.where(infinite, -jnp.inf, terms - jnp.where(infinite, 0, total))), axis=0
    )
