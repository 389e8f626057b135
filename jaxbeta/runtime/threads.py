"""Threads that share a CPU's cores, under their caller's settings."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TypeVar

import jax
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_THREADS, _MOST_IDLE_POOLS = 16, 3
_LONGEST_WAIT = 0.1  # seconds
_THREAD_SETTINGS = (
    *("enable_x64", "default_device", "default_matmul_precision"),
    *("numpy_rank_promotion", "numpy_dtype_promotion"),
    *("debug_nans", "debug_infs", "disable_jit", "log_compiles"),
)
# Keyed by process id, since a fork inherits no threads, and by the number of threads.
_idle_pools = defaultdict[tuple[int, int], list[ThreadPoolExecutor]](list)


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

    with _borrowed_pool() as pool:
        results = []
        for future in [_begun(pool, partial(run, item)) for item in items]:
            # Once polars has installed its signal handler, Ctrl-C cannot end an untimed wait.
            while not future.done():
                wait([future], _LONGEST_WAIT)
            results.append(future.result())
        return results


@contextmanager
def _borrowed_pool() -> Iterator[ThreadPoolExecutor]:
    """A pool for this caller alone, so that work on one may borrow another.

    A few are kept: starting threads for every sum would slow a fit of counts by a sixth.
    """
    cores = usable_cores()
    idle = _idle_pools[os.getpid(), cores]
    try:
        pool = idle.pop()
    except IndexError:
        pool = ThreadPoolExecutor(cores, "jaxbeta")
    try:
        yield pool
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    if len(idle) < _MOST_IDLE_POOLS:
        idle.append(pool)
    else:
        pool.shutdown()


def _begun(pool: ThreadPoolExecutor, task: Callable[[], Result]) -> Future[Result]:
    """Once Python has begun to shut down, a pool takes no work, and the caller does it."""
    try:
        return pool.submit(task)
    except RuntimeError:
        done: Future[Result] = Future()
        done.set_result(task())
        return done
