"""Helpers that act on every array of a pytree."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def promote(tree: Tree) -> Tree:
    """Cast every leaf to the floating type that they share, float32 at the least."""
    dtype = jnp.promote_types(jnp.result_type(float, *jax.tree.leaves(tree)), jnp.float32)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def as_floats(*values: ArrayLike) -> list[jax.Array]:
    """The arguments as arrays of one floating type."""
    return promote([jnp.asarray(value) for value in values])


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """``jnp.where``, leaf by leaf."""
    if isinstance(condition, bool | np.bool_):
        return if_true if condition else if_false
    return jax.tree.map(lambda yes, no: jnp.where(condition, yes, no), if_true, if_false)
