"""Reverse-mode derivatives through loops of unknown length, which allow only forward mode."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.runtime.tracing import broadcasting, jit
from jaxbeta.runtime.trees import Tree


def with_partials(function: Callable[..., Tree], count: int) -> Callable[..., tuple[Tree, Tree]]:
    """An elementwise function's value, and on a new first axis its first ``count`` partials."""

    def wrapped(*arguments: Array) -> tuple[Tree, Tree]:
        moving, still = arguments[:count], arguments[count:]

        def along(direction: Array) -> tuple[Tree, Tree]:
            tangents = tuple(map(jnp.full_like, moving, direction))
            return jax.jvp(lambda *moving: function(*moving, *still), moving, tangents)

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(count, dtype=moving[0].dtype))

    return wrapped


def seldom(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The elementwise function, with derivatives of every order in either mode.

    If its first argument is 0 throughout, all that work is skipped and the results are 0. No
    tangent passes through the conditional, which JAX 0.12 could not map and then transpose.
    """
    function = jit(function)  # so that it is traced once, for both its shapes and its values

    @jax.custom_jvp
    @jit
    def wrapped(*arguments: Array) -> Tree:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))
        return lax.cond(jnp.any(arguments[0] != 0), lambda: function(*arguments), lambda: zeros)

    @wrapped.defjvp
    @broadcasting
    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Tree, Tree]:
        """df = Σ (∂f/∂xᵢ) dxᵢ. The partials are ``seldom`` too, which gives the next order."""
        value, partials = seldom(with_partials(function, len(primals)))(*primals)
        return value, jax.tree.map(lambda rows: sum(map(jnp.multiply, rows, tangents)), partials)

    return wrapped
