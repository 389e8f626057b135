"""Running searches from Python: in float64, with NumPy arrays in and out, and soon."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.fitting.likelihoods.prior import FLAT, Prior
from jaxbeta.fitting.likelihoods.problem import AnyProblem, Problem
from jaxbeta.fitting.likelihoods.profiled import ProfiledLikelihood
from jaxbeta.fitting.padding import padded
from jaxbeta.fitting.search.climb import WAITING, Climb, Climber, Optimizer, Task, goes_on
from jaxbeta.fitting.search.estimate import Estimate
from jaxbeta.fitting.search.newton import NEWTON
from jaxbeta.fitting.search.plans import plans_for
from jaxbeta.fitting.solve import estimate, estimate_rows, seconds_to_estimate
from jaxbeta.law import FAMILIES
from jaxbeta.runtime.arrays import Flag, Floats
from jaxbeta.runtime.budget import budget_of
from jaxbeta.runtime.devices import Job, default_platform, where_the_rows_are
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.loops import State
from jaxbeta.runtime.queue import Given, Serial
from jaxbeta.runtime.tracing import jit

# Fewer exact values are padded to this many, which costs milliseconds and saves compiling again.
_SHORTEST = 2**10

_compiled = jit(estimate, static_argnames="optimizer")
_repeat = jit(Serial().repeat, static_argnums=0)


def as_cubic(problem: AnyProblem) -> AnyProblem:
    """The same problem in the cubic family's compiled code. Its box holds what the family lacks."""
    family = FAMILIES["cbeta" if problem.family.jacobian else "scbeta"]
    return problem.replace(family=family, prior=problem.prior or FLAT)


def sharing_code(problem: AnyProblem) -> AnyProblem:
    return as_cubic(problem) if problem.family.degree > 1 else problem


@host_scope()
def solve(problem: Problem, optimizer: Optimizer = NEWTON, start: Floats | None = None) -> Estimate:
    """Fit one data set: by the whole search, or by one climb from ``start``."""
    problem = jax.device_get(sharing_code(problem))
    arguments = optimizer, *_beginning(problem, start)
    if optimizer is not NEWTON:  # The others work on JAX arrays, and may take thousands of steps.
        problem = (
            padded(problem, _SHORTEST) if problem.is_profiled else padded(problem, 32, growth=2)
        )
        return jax.device_get(_compiled(problem, *arguments))
    if problem.is_profiled:
        return estimate(padded(problem, _SHORTEST), *arguments, _CompiledClimbs())
    return estimate(problem, *arguments)


def climbed(climb: Climb, likelihood: ProfiledLikelihood, task: Task, climber: Climber) -> Climber:
    """One climb to its end, with the shapes and types of a search, whose compiled code it uses."""
    count = 1 + max(plan.starts for plan in plans_for(likelihood))
    stack = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], count, axis=0), climber)
    stack.phase[1:] = WAITING
    if (prior := likelihood.prior) is not None:
        gamma, delta = jax.tree.map(float, prior[:2]) if prior.is_built_in else prior[:2]
        likelihood = dataclasses.replace(likelihood, prior=Prior(gamma, delta, np.ones(())))
    stack = _CompiledClimbs().repeat(goes_on, climb, (likelihood, task), stack)
    return jax.tree.map(lambda leaf: leaf[0], stack)


@host_scope()
def rows_in_budget(work: int) -> int:
    """How many problems with this much work fill the budget of the device that solves them."""
    return budget_of(default_platform()).chunk(work)


@host_scope()
def solve_together(
    problems: Sequence[Problem],
    size: int,
    optimizer: Optimizer = NEWTON,
    start: Floats | None = None,
) -> list[Estimate]:
    """Fit up to ``size`` problems of one shape as a batch, on every core."""
    start, explores = _beginning(problems[0], start)
    filled = map(sharing_code, [*problems, *[problems[0]] * (size - len(problems))])
    rows = jax.tree.map(lambda *leaves: np.stack(leaves), *filled)
    seconds = seconds_to_estimate(rows.family, rows.work, optimizer)
    job = Job(_estimate_rows, (optimizer,), start, seconds, label=None)
    is_real = np.arange(size) < len(problems)
    stacked = jax.device_get(where_the_rows_are(job, (rows, explores & is_real), (size,)))
    return [Estimate(*row) for row in zip(*stacked, strict=True)][: len(problems)]


def _estimate_rows(
    optimizer: Optimizer, platform: str | None, start: Array, rows: Problem, explores: Array
) -> Estimate:
    starts = jnp.tile(start, (len(explores), 1))
    return estimate_rows(rows, optimizer, starts, explores, platform)


def _beginning(problem: Problem, start: Floats | None) -> tuple[np.ndarray, np.bool_]:
    """The ``start`` and ``explores`` of ``estimate``."""
    explores = np.bool_(start is None)
    return np.full_like(problem.box.lower, np.nan if start is None else start), explores


class _CompiledClimbs(Serial):
    """For exact values. The stages run in NumPy, and only their many small steps are compiled."""

    def repeat(
        self,
        goes_on: Callable[[State], Flag],
        step: Callable[[Given, State], State],
        given: Given,
        states: State,
    ) -> State:
        is_climb = isinstance(cast(object, step), Climb)
        if is_climb and goes_on(states).any():
            return jax.tree.map(np.asarray, _repeat(goes_on, step, given, states))
        return super().repeat(goes_on, step, given, states)  # screens have a kernel of their own
