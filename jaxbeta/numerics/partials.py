"""Reverse-mode derivatives through loops of unknown length, which allow only forward mode."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta.numerics.tracing import broadcasting


def with_partials(function: Callable[..., Any], count: int) -> Callable[..., tuple[Any, Any]]:
    """An elementwise function's value, and on a new first axis its first ``count`` partials."""

    def wrapped(*arguments: Any) -> tuple[Any, Any]:
        moving, still = arguments[:count], arguments[count:]

        def along(direction: Array) -> tuple[Any, Any]:
            tangents = tuple(map(jnp.full_like, moving, direction))
            return jax.jvp(lambda *moving: function(*moving, *still), moving, tangents)

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(count, dtype=moving[0].dtype))

    return wrapped


def through_partials(function: Callable[..., Any]) -> Callable[..., Any]:
    """The elementwise function, with derivatives of every order in either mode."""
    wrapped = jax.custom_jvp(broadcasting(function))

    @wrapped.defjvp
    @broadcasting
    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        value, partials = through_partials(with_partials(function, len(primals)))(*primals)
        return value, jax.tree.map(lambda rows: sum(map(jnp.multiply, rows, tangents)), partials)

    return wrapped
