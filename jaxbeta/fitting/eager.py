"""Running searches from Python: in float64, with NumPy arrays in and out, and soon."""

import dataclasses
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.fitting import estimation
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import AnyProblem, Problem
from jaxbeta.fitting.padding import padded
from jaxbeta.fitting.search import grid
from jaxbeta.fitting.search.chart import Chart
from jaxbeta.fitting.search.climb import Climb, Optimizer
from jaxbeta.fitting.search.estimate import Estimate
from jaxbeta.fitting.search.newton import NEWTON
from jaxbeta.law import FAMILIES, Family
from jaxbeta.runtime.arrays import Flag, Floats
from jaxbeta.runtime.chunks import budget_of
from jaxbeta.runtime.compiling import heavy_jit, platform_of, quick_jit
from jaxbeta.runtime.devices import Job, where_the_rows_are
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.loops import State
from jaxbeta.runtime.queue import Alone, Given
from jaxbeta.runtime.threads import on_threads
from jaxbeta.runtime.tracing import jit

# Fewer exact values are padded to this many, which costs milliseconds and saves compiling again.
_SHORTEST = 2**10

_begun: set[tuple[Family, str]] = set()  # compilations, by family and kind of observation
_compiled = jit(estimation.estimate, static_argnames="optimizer")
_compiled_quickly = quick_jit(estimation.estimate, static_argnames="optimizer")
LONGEST_QUICK = 2**12
_repeat = heavy_jit(Alone().repeat, static_argnums=0)
_repeat_quickly = quick_jit(Alone().repeat, static_argnums=0)


def as_cubic(problem: AnyProblem) -> AnyProblem:
    """The same problem in the cubic family's compiled code. Its box holds what the family lacks."""
    return problem.replace(family=FAMILIES["cbeta" if problem.family.jacobian else "scbeta"])


def sharing_code(problem: AnyProblem) -> AnyProblem:
    return as_cubic(problem) if problem.family.degree > 1 else problem


@host_scope()
def solve(problem: Problem, optimizer: Optimizer = NEWTON, start: Floats | None = None) -> Estimate:
    """Fit one data set: by the whole search, or by one climb from ``start``."""
    problem = jax.device_get(sharing_code(problem))
    arguments = optimizer, *_beginning(problem, start)
    if optimizer is not NEWTON:  # The others work on JAX arrays, and may take thousands of steps.
        if not problem.is_profiled:
            return jax.device_get(_compiled(padded(problem, 32, growth=2), *arguments))
        run = _compiled_quickly if problem.work <= LONGEST_QUICK else _compiled
        return jax.device_get(run(padded(problem, _SHORTEST), *arguments))
    if start is None and problem.family.degree > 1:
        compile_side_by_side([problem])
    if not problem.is_profiled:
        return estimation.estimate(problem, *arguments, Alone())
    problem = padded(problem, _SHORTEST)
    return estimation.estimate(problem, *arguments, CompiledClimbs(problem.work))


@host_scope()
def compile_side_by_side(problems: Iterable[Problem]) -> None:
    """The first time, compile on threads the code that searches like these all share.

    Regressions, and more exact values than ``_SHORTEST``, compile theirs as they go.
    """
    due: dict[tuple[Family, str], Problem] = {}
    for problem in map(sharing_code, problems):
        key = problem.family, problem.observed.kind
        is_long = problem.is_profiled and problem.work > _SHORTEST
        if key not in _begun and problem.layout is ONE_LAW and not is_long:
            due[key] = jax.device_get(problem)
    if not due:
        return
    _begun.update(due)
    first, *_ = due.values()
    if first.is_profiled:
        # Threads that trace at once all finish late. This way XLA has its longest job soonest.
        _one_climb(first, Rehearsal())
    on_threads(operator.call, [call for one in due.values() for call in _first_calls(one)])


def _first_calls(problem: Problem) -> Iterator[Callable[[], object]]:
    """A call to compile what climbs use, and one for screens. Exact values have a whole climb."""
    likelihood = (padded(problem, _SHORTEST) if problem.is_profiled else problem).likelihood()
    start = likelihood.box.clip(likelihood.start())
    map_, stiffness = start[likelihood.layout.map], np.float64(0)
    if problem.is_profiled:
        yield partial(_one_climb, problem, CompiledClimbs(_SHORTEST))
    else:
        yield partial(likelihood.expand, start, Chart(np.False_, map_), 0.0)
    if problem.family.degree > 1:
        maps = np.tile(map_, (grid.MAPS_PER_SCREEN, 1))
        yield partial(likelihood.screen, maps, start, stiffness)


def _one_climb(problem: Problem, runner: Alone) -> Estimate:
    start, _ = _beginning(problem, None)
    return estimation.estimate(padded(problem, _SHORTEST), NEWTON, start, np.False_, runner)


@host_scope()
def rows_in_budget(work: int) -> int:
    """How many problems with this much work fill the budget of the device that solves them."""
    return budget_of(platform_of(())).chunk(work)


@host_scope()
def solve_together(
    problems: Sequence[Problem],
    size: int,
    optimizer: Optimizer = NEWTON,
    start: Floats | None = None,
) -> list[Estimate]:
    """Fit up to ``size`` problems of one shape as a batch, on every core."""
    start, explores = _beginning(problems[0], start)
    filled = [*problems, *[problems[0]] * (size - len(problems))]
    rows = sharing_code(jax.tree.map(lambda *leaves: np.stack(leaves), *filled))
    seconds = estimation.seconds_to_estimate(rows.family, rows.work, optimizer)
    job = Job(_estimate_rows, (optimizer,), start, seconds)
    is_real = np.arange(size) < len(problems)
    stacked = jax.device_get(where_the_rows_are(job, (rows, explores & is_real), (size,)))
    return [Estimate(*row) for row in zip(*stacked, strict=True)][: len(problems)]


def _estimate_rows(
    optimizer: Optimizer, platform: str | None, start: Array, rows: Problem, explores: Array
) -> Estimate:
    starts = jnp.tile(start, (len(explores), 1))
    return estimation.estimate_rows(rows, optimizer, starts, explores, platform)


def _beginning(problem: Problem, start: Floats | None) -> tuple[np.ndarray, np.bool_]:
    """The ``start`` and ``explores`` of ``estimation.estimate``."""
    explores = np.bool_(start is None)
    return np.full_like(problem.box.lower, np.nan if start is None else start), explores


@dataclasses.dataclass
class CompiledClimbs(Alone):
    """The stages run in NumPy, and only their steps, which are many and small, are compiled."""

    length: int  # the more data there are, the more it pays to compile with care

    def repeat(
        self,
        goes_on: Callable[[State], Flag],
        step: Callable[[Given, State], State],
        given: Given,
        states: State,
    ) -> State:
        if not _has_climbs(goes_on, step, states):
            return super().repeat(goes_on, step, given, states)
        compiled = _repeat_quickly if self.length <= LONGEST_QUICK else _repeat
        return jax.tree.map(np.asarray, compiled(goes_on, step, given, states))


class Rehearsal(Alone):
    """It takes no step, and only lowers the climb that up to ``LONGEST_QUICK`` values use."""

    def repeat(
        self,
        goes_on: Callable[[State], Flag],
        step: Callable[[Given, State], State],
        given: Given,
        states: State,
    ) -> State:
        if _has_climbs(goes_on, step, states):
            _repeat_quickly.lower(goes_on, step, given, states)
        return states


def _has_climbs(goes_on: Callable[[State], Flag], step: object, states: State) -> bool:
    """Screens are few, and have a kernel of their own."""
    return isinstance(step, Climb) and bool(goes_on(states).any())
