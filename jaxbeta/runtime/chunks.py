"""Work on rows, a chunk at a time, which bounds memory.

All chunks of one job have one size, and so share one compiled program. Chunks of NumPy arrays go
to threads, and those of JAX arrays through a loop.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.runtime.arrays import Floats, matmul, on_host, xp
from jaxbeta.runtime.budget import CPU, Budget, with_budget
from jaxbeta.runtime.threads import Result, on_threads
from jaxbeta.runtime.tracing import Function
from jaxbeta.runtime.trees import Tree

_WIDTH = 256  # numbers in flight for each element of an integral
_FEWEST_CHUNKS = 4  # that repay a loop over elements
# A kernel that Python calls sees this many elements, or for long rows several times as many.
KERNEL_SIZE, _LONG = 512, 8
LONGEST_SHORT_ROW = (_LONG - 1) * KERNEL_SIZE
_SERIAL_PRODUCT = 2**18  # multiplications that OpenBLAS does on the calling thread
_FEWEST_TERMS = 512  # in a chunk; matrices too large for that repay BLAS's threads


def count_of(rows: object) -> int:
    return len(jax.tree.leaves(rows)[0])


def even_size(count: int, most: int) -> int:
    """That of the fewest equal chunks that hold so many rows."""
    return math.ceil(count / math.ceil(count / most))


def padded_with(value: float, rows: Floats, size: int) -> Floats:
    """To a whole number of chunks."""
    widths = [(0, -len(rows) % size)] + [(0, 0)] * (rows.ndim - 1)
    return xp.pad(rows, widths, constant_values=value)


def split(rows: Tree, size: int) -> Tree:
    """With a new first axis for the chunks. The last row is repeated to fill the last one."""

    def of_leaf(leaf: Floats) -> Floats:
        if missing := -len(leaf) % size:
            leaf = xp.pad(leaf, [(0, missing)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")
        return leaf.reshape(len(leaf) // size, size, *leaf.shape[1:])

    return jax.tree.map(of_leaf, rows)


def map_chunks(function: Callable[[Tree], Result], rows: Tree, size: int) -> Result:
    """The function of each chunk, stacked on a new first axis."""
    if not on_host(jax.tree.leaves(rows)):
        return lax.map(function, split(rows, size))

    def filled(chunk: Tree) -> Tree:
        return jax.tree.map(lambda leaf: leaf[0], split(chunk, size))

    return _on_threads(lambda chunk: function(filled(chunk)), rows, size)


def _on_threads(function: Callable[[Tree], Result], rows: Tree, size: int) -> Result:
    """The same, but that the last chunk may be short."""

    def of_chunk(start: int) -> Result:
        return function(jax.tree.map(lambda leaf: leaf[start : start + size], rows))

    results = on_threads(of_chunk, range(0, count_of(rows), size))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def in_chunks(function: Callable[[Tree], Result], rows: Tree, size: int) -> Result:
    """``function(rows)``, for one that treats each row separately."""
    count = count_of(rows)
    if count == size:
        return function(rows)

    def joined(leaf: Floats) -> Floats:
        return leaf.reshape(math.prod(leaf.shape[:2]), *leaf.shape[2:])[:count]

    return jax.tree.map(joined, map_chunks(function, rows, size))


def vmap_in_chunks(function: Callable[..., Result], rows: tuple[object, ...], most: int) -> Result:
    """``vmap`` of the function, on at most so many rows at a time."""
    if most == 1:  # Without ``vmap``, a loop need not copy its state at every step.
        return lax.map(lambda row: function(*row), rows)
    return in_chunks(lambda some: jax.vmap(function)(*some), rows, even_size(count_of(rows), most))


def reduce_chunks(
    function: Callable[[Tree, Floats], Result],
    merge: Callable[[Result], Result],
    rows: Tree,
    weights: Floats,
    width: int,
) -> Result:
    """``function(rows, weights)``, for one to which a row of no weight adds nothing.

    ``merge`` gets the chunks' results, stacked. A row has ``width`` numbers in flight.
    """

    def of_chunk(chunk: tuple[Tree, Floats]) -> Result:
        return function(*chunk)

    def traced(budget: Budget) -> Result:
        size = even_size(len(weights), budget.chunk(width))
        if size == len(weights):
            return function(rows, weights)
        return merge(map_chunks(of_chunk, (rows, padded_with(0, weights, size)), size))

    if len(weights) <= CPU.chunk(width):
        return function(rows, weights)
    if on_host(jax.tree.leaves((rows, weights))):  # where no length compiles, and filling is waste
        return merge(_on_threads(of_chunk, (rows, weights), CPU.chunk(width)))
    return with_budget(traced, len(weights) * width)


def matmul_in_chunks(left: Floats, right: Floats) -> Floats:
    """The product of two matrices, whose long inner axis the host sums a chunk at a time.

    A larger product wakes BLAS's threads, which spin on the cores that ours need. That slows a
    regression on many rows by a quarter.
    """
    size = _SERIAL_PRODUCT // max(len(left) * right.shape[1], 1)
    if size < _FEWEST_TERMS or not on_host((left, right)):
        return matmul(left, right)
    total = left[:, :size] @ right[:size]
    for start in range(size, len(right), size):
        total += left[:, start : start + size] @ right[start : start + size]
    return total


def ragged_chunks(sizes: np.ndarray, most: int) -> list[np.ndarray]:
    """For items of these sizes, runs of their indices, each with about this much in all."""
    return np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(np.cumsum(sizes) // most)) + 1)


def elementwise_in_chunks(function: Function) -> Function:
    """A decorator for an integral, whose arguments are pytrees with leaves that broadcast.

    Its results may have further leading axes. Reverse mode computes each chunk again, so that it
    has only the arguments to keep.
    """

    @wraps(function)
    def wrapped(*arguments: object) -> object:
        leaves, structure = jax.tree.flatten(arguments)
        shape = jnp.broadcast_shapes(*map(jnp.shape, leaves))
        count = math.prod(shape)
        if not isinstance(count, int) or count <= _FEWEST_CHUNKS * CPU.chunk(_WIDTH):
            return function(*arguments)

        @jax.checkpoint
        def of_chunk(own: dict[int, Array]) -> object:
            merged = (own[i] if i in own else jnp.squeeze(leaf) for i, leaf in enumerate(leaves))
            return function(*jax.tree.unflatten(structure, merged))

        def joined(by_chunk: Array) -> Array:
            leading = by_chunk.shape[1:-1]
            flat = jnp.moveaxis(by_chunk, 0, -2).reshape(*leading, -1)
            return flat[..., :count].reshape(*leading, *shape)

        def within(budget: Budget) -> object:
            size = even_size(count, budget.chunk(_WIDTH))
            return jax.tree.map(joined, map_chunks(of_chunk, varying, size))

        varying = {
            i: jnp.broadcast_to(v, shape).ravel() for i, v in enumerate(leaves) if jnp.size(v) > 1
        }
        return with_budget(within, count * _WIDTH)

    return cast(Function, wrapped)


def at_fixed_size(kernel: Callable[[Tree], Floats], arguments: Tree, size: int) -> Floats:
    """A jitted elementwise kernel, on a pytree whose leaves broadcast. It may add leading axes.

    On the host the kernel sees ``size`` elements at a time, and so compiles once for all lengths.
    Long rows get one longer size, which saves calls.
    """
    leaves, structure = jax.tree.flatten(arguments)
    if not on_host(leaves):
        return kernel(arguments)
    shape = np.broadcast_shapes(*map(np.shape, leaves))
    count = math.prod(shape)
    if shape and shape[-1] >= _LONG * KERNEL_SIZE:
        size *= _LONG
    table = np.empty((len(leaves), max(1, math.ceil(count / size)) * size))
    for row, leaf in zip(table, leaves, strict=True):
        row[:count].reshape(shape)[...] = leaf
    table[:, count:] = table[:, :1] if count else np.nan
    results = [
        kernel(jax.tree.unflatten(structure, table[:, start : start + size]))
        for start in range(0, table.shape[1], size)
    ]
    joined = np.concatenate(results, axis=-1)
    return joined[..., :count].reshape(*joined.shape[:-1], *shape)
