"""Helpers that act on every array of a pytree."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxbeta.runtime.arrays import Floats

Tree = TypeVar("Tree")


def common_float(tree: object) -> np.dtype:
    """The floating type that the leaves share, float32 at the least."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.promote_types(jnp.result_type(float, *jax.tree.leaves(tree)), jnp.float32)


def promote(tree: Tree) -> Tree:
    dtype = common_float(tree)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def widened(tree: Tree) -> Tree:
    """The tree with its narrow arrays cast up: floats to the common type, and integers to 32 bits.

    Python's numbers stay as they are, and so do arrays on the host that are wide enough.
    """
    leaves = jax.tree.leaves(tree)
    common = common_float([leaf for leaf in leaves if is_array_of(jnp.floating, leaf)])

    def wider_type(leaf: Floats) -> np.dtype | None:
        for kind, dtype in ((jnp.floating, common), (jnp.integer, np.dtype(np.int32))):
            if is_array_of(kind, leaf) and leaf.dtype.itemsize < dtype.itemsize:
                return dtype
        return None

    def widen(leaf: Floats) -> Floats:
        return leaf if (dtype := wider_type(leaf)) is None else leaf.astype(dtype)

    return tree if all(wider_type(leaf) is None for leaf in leaves) else jax.tree.map(widen, tree)


def with_floats_in(dtype: DTypeLike, tree: Tree) -> Tree:
    return jax.tree.map(lambda a: a.astype(dtype) if is_array_of(jnp.floating, a) else a, tree)


def is_array_of(kind: type, leaf: object) -> bool:
    dtype = getattr(leaf, "dtype", None)
    return isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, kind)


def as_floats(*values: ArrayLike) -> list[jax.Array]:
    """The arguments as arrays of one floating type."""
    return promote([jnp.asarray(value) for value in values])


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """``jnp.where``, leaf by leaf."""
    if isinstance(condition, bool | np.bool_):
        return if_true if condition else if_false
    return jax.tree.map(lambda yes, no: jnp.where(condition, yes, no), if_true, if_false)


def flattened(tree: Tree, batch: tuple[int, ...]) -> Tree:
    """With one leading axis in place of these batch axes."""
    return jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :]), tree
    )


def unflattened(tree: Tree, batch: tuple[int, ...]) -> Tree:
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), tree)
