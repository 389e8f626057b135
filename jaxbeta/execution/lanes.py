"""Running a function over many data sets, a few at a time.

Rows are laid out as (lanes, turns). The lanes run side by side under ``vmap`` and take their rows
in turn, so a slow row holds up only the few beside it, and memory does not grow with the batch.
Rows never leave their lane, so a batch that is split across devices stays where it is.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def in_lanes(function: Callable, *rows: Any, effort: Array | None = None) -> Any:
    """The ``RowMap`` for arrays from ``into_lanes``."""
    lanes, turns = jax.tree.leaves(rows)[0].shape[:2]
    order = (
        jnp.broadcast_to(jnp.arange(turns), (lanes, turns))
        if effort is None
        else jnp.argsort(effort)
    )

    def take(tree: Any, index: Array) -> Any:
        return jax.tree.map(lambda leaf: leaf[index], tree)

    def turn(index: Array) -> Any:
        return jax.vmap(lambda lane, index: function(*take(lane, index)))(rows, index)

    results = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), lax.map(turn, order.T))
    return results if effort is None else jax.vmap(take)(results, jnp.argsort(order))


def into_lanes(tree: Any, terms_per_row: int, iterative: bool) -> Any:
    """Reshape the leading axis to (lanes, turns), padding with copies of the last row."""
    count = len(jax.tree.leaves(tree)[0])
    # A CPU is saturated by a few thousand terms; beyond that, more lanes only wait for each other.
    terms = (2**11 if iterative else 2**16) if jax.default_backend() == "cpu" else 2**22
    lanes = max(1, min(count, max(1, terms // terms_per_row) * jax.device_count()))
    turns = -(-count // lanes)

    def reshape(leaf: Array) -> Array:
        padding = [(0, lanes * turns - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(lanes, turns, *leaf.shape[1:])

    return jax.tree.map(reshape, tree)


def out_of_lanes(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], tree)
