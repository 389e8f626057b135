"""Timing that keeps compilation apart from running."""

import statistics
import time

import jax


def seconds(function, *arguments):
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def compiled(function, *arguments):
    """A call with no arguments, and the time taken to trace and compile it."""
    start = time.perf_counter()
    executable = jax.jit(function).lower(*arguments).compile()
    return (lambda: executable(*arguments)), time.perf_counter() - start


def race(ours, theirs, rounds):
    """The median time of each. They take turns, so that a busy spell hits both."""
    times = [(seconds(ours), seconds(theirs)) for _ in range(rounds)]
    return tuple(map(statistics.median, zip(*times, strict=True)))
