"""Running searches from Python: in float64, with NumPy arrays in and out, and soon."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.execution import pure
from jaxbeta.execution.devices import Job, where_the_rows_are
from jaxbeta.execution.padding import padded
from jaxbeta.law import FAMILIES, Family
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.numerics.arrays import Floats
from jaxbeta.numerics.blocks import on_threads
from jaxbeta.numerics.host import host_scope
from jaxbeta.numerics.tracing import jit, quick_jit
from jaxbeta.search import lattice
from jaxbeta.search.chart import Chart
from jaxbeta.search.climb import Optimizer
from jaxbeta.search.estimate import Estimate

# Fewer exact values are padded to this many, which costs milliseconds and saves compiling again.
_SHORTEST = 2**10
_LONGEST_QUICK = 2**12

_ready: set[tuple[Family, str]] = set()  # with the kind of observation
_compiled = jit(pure.estimate, static_argnames="optimizer")
_compiled_quickly = quick_jit(pure.estimate, static_argnames="optimizer")


def as_cubic(problem: Problem) -> Problem:
    """The same problem in the cubic family's compiled code. Its box holds what the family lacks."""
    return problem.replace(family=FAMILIES["cbeta" if problem.family.jacobian else "scbeta"])


def sharing_code(problem: Problem) -> Problem:
    return as_cubic(problem) if problem.family.degree > 1 else problem


@host_scope()
def solve(problem: Problem, optimizer: Optimizer = None, start: Floats | None = None) -> Estimate:
    """Fit one data set: by the whole search, or by one climb from ``start``."""
    problem = sharing_code(problem)
    arguments = optimizer, *_beginning(problem, start)
    if problem.is_profiled:
        run = _compiled_quickly if problem.work <= _LONGEST_QUICK else _compiled
        return jax.device_get(run(padded(problem, _SHORTEST), *arguments))
    if optimizer is not None:  # optax works on JAX arrays, and takes thousands of steps
        return jax.device_get(_compiled(padded(problem, 32, growth=2), *arguments))
    if not problem.is_regression and problem.family.degree > 1:
        _compile_side_by_side(problem)
    return pure.estimate(problem, *arguments)


def _compile_side_by_side(problem: Problem) -> None:
    """The first time, compile the screen's kernels and the climb's on two threads."""
    if (key := (problem.family, problem.observed.kind)) in _ready:
        return
    _ready.add(key)
    likelihood = problem.likelihood()
    start = likelihood.box.clip(likelihood.start())
    map_ = start[likelihood.layout.map]
    climb = partial(likelihood.expand, start, Chart(np.False_, map_), 0.0)
    screen = partial(likelihood.screen, np.tile(map_, (lattice.MAPS_PER_SCREEN, 1)), start, 0.0)
    tasks: list[Callable[[], object]] = [climb, screen]
    on_threads(lambda task: task(), tasks)


@host_scope()
def solve_together(
    problems: Sequence[Problem], size: int, optimizer: Optimizer = None, start: Floats | None = None
) -> list[Estimate]:
    """Fit up to ``size`` problems of one shape as a batch, on every core."""
    start, explores = _beginning(problems[0], start)
    filled = [*problems, *[problems[0]] * (size - len(problems))]
    rows = sharing_code(jax.tree.map(lambda *leaves: np.stack(leaves), *filled))
    seconds = pure.seconds_to_estimate(rows.family, rows.work, optimizer)
    job = Job(_estimate_rows, (optimizer,), start, seconds)
    is_real = np.arange(size) < len(problems)
    stacked = jax.device_get(where_the_rows_are(job, (rows, explores & is_real), (size,)))
    return [Estimate(*row) for row in zip(*stacked, strict=True)][: len(problems)]


def _estimate_rows(
    optimizer: Optimizer, platform: str | None, start: Array, rows: Problem, explores: Array
) -> Estimate:
    starts = jnp.tile(start, (len(explores), 1))
    return pure.estimate_rows(rows, optimizer, starts, explores, platform)


def _beginning(problem: Problem, start: Floats | None) -> tuple[np.ndarray, np.bool_]:
    """The ``start`` and ``explores`` of ``pure.estimate``."""
    explores = np.bool_(start is None)
    return np.full_like(problem.box.lower, np.nan if start is None else start), explores
