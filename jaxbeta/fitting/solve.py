"""From a problem to its estimate, with no side effects: traceable, or in NumPy on NumPy arrays."""

from functools import partial
from typing import NamedTuple

from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.search.climb import Optimizer
from jaxbeta.fitting.search.estimate import Estimate, conclude
from jaxbeta.fitting.search.newton import NEWTON, includes_newton
from jaxbeta.fitting.search.protocol import Likelihood
from jaxbeta.fitting.search.stages import Best, search
from jaxbeta.law import Family
from jaxbeta.runtime.arrays import Flag, Flags, Floats, xp
from jaxbeta.runtime.budget import CPU, Budget, budget_of, with_budget
from jaxbeta.runtime.chunks import even_size, in_chunks
from jaxbeta.runtime.fusion import steady_sum
from jaxbeta.runtime.queue import Runner, Serial, WorkQueue

_SECONDS_PER_TERM = {1: 1e-7, 2: 2e-6, 3: 3.9e-6}  # by degree
FEWEST_TERMS = 256  # a shorter row takes no less time
WIDTH = 16  # numbers in flight for each term of a step
_WITHOUT_NEWTON = 60  # times as long


class _Prepared(NamedTuple):
    likelihood: Likelihood
    start: Floats  # in its own parameters
    scale: Floats  # by which the weights were multiplied


def estimate(
    problem: Problem,
    optimizer: Optimizer,
    start: Floats,
    explores: Flag,
    runner: Runner | None = None,
) -> Estimate:
    """Fit one data set. Unless it ``explores``, this is only a climb from ``start``, if not NaN."""
    runner = runner or Serial()
    likelihood, start, scale = runner.each(partial(_prepare, optimizer), problem, start)
    winner = search(likelihood, optimizer, start, explores, runner)
    return runner.each(_finish, likelihood, scale, winner)


def estimate_rows(
    problem: Problem, optimizer: Optimizer, start: Floats, explores: Flags, platform: str | None
) -> Estimate:
    """``estimate`` for each data set of a batch, on the leading axis of every array."""
    rows, count = (problem, start, explores), len(explores)
    terms = max(problem.work, FEWEST_TERMS)

    def of_rows(budget: Budget | None, rows: tuple[Problem, Floats, Flags]) -> Estimate:
        problem, start, explores = rows
        return estimate(problem, optimizer, start, explores, WorkQueue(budget, WIDTH * terms))

    def within(budget: Budget) -> Estimate:
        return in_chunks(partial(of_rows, budget), rows, even_size(count, budget.chunk(terms)))

    if count <= CPU.chunk(terms):  # only the slots then depend on the platform
        return of_rows(budget_of(platform), rows)
    return with_budget(within, count * terms, budget_of(platform))


def seconds_to_estimate(family: Family, terms: int, optimizer: Optimizer = NEWTON) -> float:
    """Roughly how long one core takes over a row of a batch."""
    seconds = _SECONDS_PER_TERM[family.degree] * max(terms, FEWEST_TERMS)
    return seconds if includes_newton(optimizer) else seconds * _WITHOUT_NEWTON


def _prepare(optimizer: Optimizer, problem: Problem, start: Floats) -> _Prepared:
    """Small weights are scaled up to average 1, which the search's tolerances assume."""
    weights, prior = problem.weights, problem.prior
    scale = xp.maximum(1, xp.sign(weights).sum() / steady_sum(weights))
    prior = None if prior is None else prior._replace(power=scale)
    # The plain beta has no map, so an optimiser that is given climbs its α and β.
    solves_shapes = problem.family.degree > 1 or optimizer is NEWTON
    likelihood = problem.replace(weights=weights * scale, prior=prior).likelihood(solves_shapes)
    start = xp.where(xp.isnan(start).any(), likelihood.start(), likelihood.internal(start))
    return _Prepared(likelihood, likelihood.box.clip(start), scale)


def _finish(likelihood: Likelihood, scale: Floats, winner: Best) -> Estimate:
    scaled = conclude(likelihood, winner)
    return scaled._replace(
        log_likelihood=scaled.log_likelihood / scale,
        objective=scaled.objective / scale,
        covariance=scaled.covariance * scale,
    )
