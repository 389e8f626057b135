"""Work on rows in pieces of a fixed size, which bounds memory and lets one program serve all."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxbeta.numerics.arrays import Floats, matmul, on_host
from jaxbeta.numerics.trees import Tree
from jaxbeta.numerics.workers import Result, on_threads

BLOCK, _LONG = 512, 8
SHORT_RUN = (_LONG - 1) * BLOCK  # the most whole blocks that do not make a long row
_MOST_ON_ONE_THREAD = 2**18  # multiplications, in OpenBLAS


def in_blocks(kernel: Callable[[Tree], Floats], arguments: Tree, size: int) -> Floats:
    """A jitted elementwise kernel of a pytree whose leaves broadcast. It may add leading axes.

    On the host the kernel sees ``size`` elements at a time, and so compiles once. Long rows get
    one longer size, which saves calls.
    """
    leaves, structure = jax.tree.flatten(arguments)
    if not on_host(leaves):
        return kernel(arguments)
    shape = np.broadcast_shapes(*map(np.shape, leaves))
    count = math.prod(shape)
    if shape and shape[-1] >= _LONG * BLOCK:
        size *= _LONG
    table = np.empty((len(leaves), max(1, math.ceil(count / size)) * size))
    for row, leaf in zip(table, leaves, strict=True):
        row[:count].reshape(shape)[...] = leaf
    table[:, count:] = table[:, :1] if count else np.nan
    parts = [
        kernel(jax.tree.unflatten(structure, table[:, start : start + size]))
        for start in range(0, table.shape[1], size)
    ]
    joined = np.concatenate(parts, axis=-1)
    return joined[..., :count].reshape(*joined.shape[:-1], *shape)


def over_chunks(
    function: Callable[[Tree, Floats], Result], rows: Tree, weights: Floats, most: int
) -> Result:
    """The function of each chunk of rows and their weights, stacked on a new leading axis."""
    chunks = math.ceil(len(weights) / most)
    size = math.ceil(len(weights) / chunks)
    if chunks == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(rows, weights))
    if on_host((weights, *jax.tree.leaves(rows))):

        def run(start: int) -> Result:
            return function(*jax.tree.map(lambda leaf: leaf[start : start + most], (rows, weights)))

        parts = on_threads(run, range(0, len(weights), most))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)

    def split(leaf: Floats, mode: str = "edge") -> jax.Array:
        padding = [(0, chunks * size - len(weights))] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode=mode).reshape(chunks, size, *leaf.shape[1:])

    pieces = jax.tree.map(split, rows), split(weights, "constant")
    return jax.lax.map(lambda piece: function(*piece), pieces)


def product_over_rows(left: Floats, right: Floats) -> Floats:
    """``matmul`` along a long inner axis, which on the host is taken in runs.

    For a larger product BLAS would wake threads of its own, which then spin on our workers' cores.
    """
    if not on_host((left, right)):
        return matmul(left, right)
    run = _MOST_ON_ONE_THREAD // max(len(left) * right.shape[1], 1)
    if run < BLOCK:  # so wide that those threads are worth waking
        return left @ right
    total = left[:, :run] @ right[:run]
    for start in range(run, len(right), run):
        total += left[:, start : start + run] @ right[start : start + run]
    return total
