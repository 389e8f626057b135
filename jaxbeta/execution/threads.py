"""Sharing a batch among the cores of a CPU.

XLA runs the search's many small loops one after another, which keeps little more than one core
busy. Outside a trace, parts of a batch can run on threads of their own, through the same code.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxbeta.numerics.tracing import jit

_FEWEST_ROWS, _MOST_THREADS = 64, 16


def across_cores(function: Callable[..., Any], *rows: Any) -> Any:
    """``function(*rows)``, for one that treats each entry on the leading axis separately."""
    leaves = jax.tree.leaves(rows)
    count = len(leaves[0])
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, _MOST_THREADS, count // _FEWEST_ROWS)
    if threads < 2 or jax.default_backend() != "cpu" or any(map(_is_traced_or_sharded, leaves)):
        return function(*rows)
    parts = _split(rows, threads)
    if _is_traced_or_sharded(jax.tree.leaves(parts)[0]):  # constants, inside a trace
        return function(*rows)
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def run(part: tuple) -> Any:
        with jax.enable_x64(x64):
            return jax.block_until_ready(function(*part))

    with ThreadPoolExecutor(threads) as pool:
        return _join(list(pool.map(run, parts)), count)


def _is_traced_or_sharded(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return True
    return isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1


@partial(jit, static_argnums=1)
def _split(rows: Any, parts: int) -> list:
    """Parts of one size, so that they compile once; the last row is repeated to fill them."""
    count = len(jax.tree.leaves(rows)[0])
    index = jnp.minimum(jnp.arange(parts * -(-count // parts)), count - 1).reshape(parts, -1)
    return [jax.tree.map(lambda leaf, part=part: leaf[part], rows) for part in index]


@partial(jit, static_argnums=1)
def _join(parts: list, count: int) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *parts)
