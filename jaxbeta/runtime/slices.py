"""Bounding the memory of an elementwise function that uses hundreds of nodes for each element."""

import math
from functools import partial, wraps
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.runtime.budget import CPU, Budget, with_budget
from jaxbeta.runtime.tracing import Function

_WIDTH = 256  # numbers in flight for each element
_FEWEST_SLICES = 4  # that repay a loop


def in_slices(function: Function) -> Function:
    """The function of pytrees whose leaves broadcast, in slices that suit the budget.

    Its results may have further leading axes. Reverse mode computes each slice again, so that it
    has only the arguments to keep.
    """

    @wraps(function)
    def wrapped(*arguments: object) -> object:
        count = math.prod(jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(arguments))))
        if not isinstance(count, int) or count <= _FEWEST_SLICES * CPU.chunk(_WIDTH):
            return function(*arguments)
        return with_budget(partial(_sliced, function, arguments), count * _WIDTH)

    return cast(Function, wrapped)


def _sliced(function: Function, arguments: tuple[object, ...], budget: Budget) -> object:
    leaves, structure = jax.tree.flatten(arguments)
    shape = jnp.broadcast_shapes(*map(jnp.shape, leaves))
    count = math.prod(shape)
    slices = math.ceil(count / budget.chunk(_WIDTH))

    def split(leaf: Array) -> Array:
        flat = jnp.broadcast_to(leaf, shape).ravel()
        return jnp.pad(flat, (0, -count % slices), mode="edge").reshape(slices, -1)

    @jax.checkpoint
    def of_slice(part: dict[int, Array]) -> object:
        merged = (part[i] if i in part else jnp.squeeze(v) for i, v in enumerate(leaves))
        return function(*jax.tree.unflatten(structure, merged))

    def joined(by_slice: Array) -> Array:
        leading = by_slice.shape[1:-1]
        flat = jnp.moveaxis(by_slice, 0, -2).reshape(*leading, -1)
        return flat[..., :count].reshape(*leading, *shape)

    varying = {index: split(leaf) for index, leaf in enumerate(leaves) if jnp.size(leaf) > 1}
    return jax.tree.map(joined, lax.map(of_slice, varying))
