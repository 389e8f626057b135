"""Work on rows in pieces of a fixed size, which bounds memory and lets one program serve all."""

import math
from collections.abc import Callable
from functools import partial, wraps
from typing import NamedTuple, TypeVar, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.runtime.arrays import Floats, matmul, on_host
from jaxbeta.runtime.threads import on_threads
from jaxbeta.runtime.tracing import Function
from jaxbeta.runtime.trees import Tree

BLOCK, _LONG = 512, 8
SHORT_RUN = (_LONG - 1) * BLOCK  # the most whole blocks that do not make a long row
_MOST_ON_ONE_THREAD = 2**18  # multiplications, in OpenBLAS
_WIDTH = 256  # numbers in flight for each element
_FEWEST_SLICES = 4  # that repay a loop
Result = TypeVar("Result")


class Budget(NamedTuple):
    numbers: int  # in flight at once
    steps_per_test: int  # of a loop, since the host must wait for an accelerator at each test

    def chunk(self, width: int) -> int:
        """How many items to take at once, if each has about this many numbers in flight."""
        return max(1, self.numbers // width)


CPU, ACCELERATOR = Budget(2**18, 1), Budget(2**26, 4)


@overload
def budget_of(platform: str) -> Budget: ...
@overload
def budget_of(platform: None) -> None: ...
def budget_of(platform: str | None) -> Budget | None:
    """A trace has no platform until it is lowered."""
    return None if platform is None else CPU if platform == "cpu" else ACCELERATOR


def with_budget(run: Callable[[Budget], Result], need: int, known: Budget | None = None) -> Result:
    """``run`` with the budget of the platform that it is lowered for, unless that is ``known``.

    Work that ``need``s no more numbers than a CPU takes at once is traced once, for all platforms.
    """
    if known is not None or need <= CPU.numbers:
        return run(known or CPU)
    return lax.platform_dependent(cpu=partial(run, CPU), default=partial(run, ACCELERATOR))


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
