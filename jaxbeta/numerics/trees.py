"""Helpers that act on every array of a pytree."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def common_float(tree: object) -> np.dtype:
    """The floating type that the leaves share, float32 at the least."""
    return jnp.promote_types(jnp.result_type(float, *jax.tree.leaves(tree)), jnp.float32)


def promote(tree: Tree) -> Tree:
    dtype = common_float(tree)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def as_floats(*values: ArrayLike) -> list[jax.Array]:
    """The arguments as arrays of one floating type."""
    return promote([jnp.asarray(value) for value in values])


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """``jnp.where``, leaf by leaf."""
    if isinstance(condition, bool | np.bool_):
        return if_true if condition else if_false
    return jax.tree.map(lambda yes, no: jnp.where(condition, yes, no), if_true, if_false)
