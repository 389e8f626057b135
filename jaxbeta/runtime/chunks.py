"""Work on rows in pieces of a fixed size, which bounds memory and lets one program serve all."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxbeta.runtime.arrays import Floats, matmul, on_host
from jaxbeta.runtime.budget import CPU, Budget, with_budget
from jaxbeta.runtime.threads import Result, on_threads
from jaxbeta.runtime.trees import Tree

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
    function: Callable[[Tree, Floats], Result],
    merge: Callable[[Result], Result],
    rows: Tree,
    weights: Floats,
    width: int,
) -> Result:
    """The function of the rows and their weights, in chunks that suit the budget.

    ``merge`` gets the chunks' results, stacked on a new leading axis.
    """
    count = len(weights)

    def of_slice(start: int) -> Result:
        end = start + CPU.chunk(width)
        return function(*jax.tree.map(lambda leaf: leaf[start:end], (rows, weights)))

    def traced(budget: Budget) -> Result:
        chunks = math.ceil(count / budget.chunk(width))
        size = math.ceil(count / chunks)
        if chunks == 1:
            return function(rows, weights)

        def split(leaf: Floats, mode: str = "edge") -> jax.Array:
            padding = [(0, chunks * size - count)] + [(0, 0)] * (leaf.ndim - 1)
            return jnp.pad(leaf, padding, mode=mode).reshape(chunks, size, *leaf.shape[1:])

        stacked = jax.tree.map(split, rows), split(weights, "constant")
        return merge(jax.lax.map(lambda chunk: function(*chunk), stacked))

    if count <= CPU.chunk(width):
        return function(rows, weights)
    if not on_host((weights, *jax.tree.leaves(rows))):
        return with_budget(traced, count * width)
    parts = on_threads(of_slice, range(0, count, CPU.chunk(width)))
    return merge(jax.tree.map(lambda *leaves: np.stack(leaves), *parts))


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
