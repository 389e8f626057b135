"""Sharing a batch among the cores of a CPU.

XLA runs the search's many small loops one after another, which keeps little more than one core
busy. Outside a trace, parts of a batch can run on threads of their own, through the same code.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxbeta.numerics.blocks import on_threads, usable_cores
from jaxbeta.numerics.tracing import jit

_FEWEST_ROWS = 64


def across_cores(function: Callable[..., Any], *rows: Any) -> Any:
    """``function(*rows)``, for one that treats each entry on the leading axis separately."""
    leaves = jax.tree.leaves(rows)
    count = len(leaves[0])
    threads = min(usable_cores(), count // _FEWEST_ROWS)
    if threads < 2 or jax.default_backend() != "cpu" or any(map(_is_traced_or_sharded, leaves)):
        return function(*rows)
    parts = _split(rows, threads)
    if _is_traced_or_sharded(jax.tree.leaves(parts)[0]):  # constants, inside a trace
        return function(*rows)
    return _join(on_threads(lambda part: function(*part), parts), count)


def _is_traced_or_sharded(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return True
    return isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1


@partial(jit, static_argnums=1)
def _split(rows: Any, parts: int) -> list:
    """Parts of one size, so that they compile once; the last row is repeated to fill them."""
    count = len(jax.tree.leaves(rows)[0])
    index = jnp.minimum(jnp.arange(parts * -(-count // parts)), count - 1).reshape(parts, -1)
    return [jax.tree.map(lambda leaf, part=part: leaf[part], rows) for part in index]


@partial(jit, static_argnums=1)
def _join(parts: list, count: int) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *parts)
