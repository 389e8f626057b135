"""Work on rows in pieces of a fixed size, which bounds memory and lets one program serve all."""

import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxbeta.numerics.arrays import Floats, on_host
from jaxbeta.numerics.trees import Tree

Item = TypeVar("Item")
Result = TypeVar("Result")
BLOCK, _LONG = 512, 8
_MOST_THREADS = 16
_LONGEST_WAIT = 0.1  # seconds
_THREAD_SETTINGS = (
    *("enable_x64", "default_device", "default_matmul_precision"),
    *("numpy_rank_promotion", "numpy_dtype_promotion"),
    *("debug_nans", "debug_infs", "disable_jit", "log_compiles"),
)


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


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def on_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The function of each item, under the caller's settings, which threads do not inherit.

    Ctrl-C returns at once. It, or an error, drops the items that have not begun.
    """
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _THREAD_SETTINGS}
    errors = np.geterr()

    def run(item: Item) -> Result:
        with ExitStack() as scopes, np.errstate(**errors):
            for name, value in settings.items():
                scopes.enter_context(getattr(jax, name)(value))
            return jax.block_until_ready(function(item))

    pool = ThreadPoolExecutor(usable_cores())
    try:
        results = []
        for future in [_begun(pool, partial(run, item)) for item in items]:
            # Once polars has installed its signal handler, Ctrl-C cannot end an untimed wait.
            while not future.done():
                wait([future], _LONGEST_WAIT)
            results.append(future.result())
        return results
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _begun(pool: ThreadPoolExecutor, task: Callable[[], Result]) -> Future[Result]:
    """Once Python has begun to shut down, a pool takes no work, and the caller does it."""
    try:
        return pool.submit(task)
    except RuntimeError as error:
        if "shutdown" not in str(error):
            raise
    done: Future[Result] = Future()
    done.set_result(task())
    return done


def side_by_side(first: Callable[[], Result], second: Callable[[], object]) -> Result:
    """The first's result, once both have ended."""
    return cast(Result, on_threads(lambda task: task(), (first, second))[0])
