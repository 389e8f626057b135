"""From a problem to its estimate, with no side effects: traceable, or in NumPy on NumPy arrays."""

from typing import NamedTuple

import jax

from jaxbeta.execution.lanes import Lanes
from jaxbeta.law import Family
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.numerics.arrays import Flag, Flags, Floats, xp
from jaxbeta.numerics.sums import steady_sum
from jaxbeta.search.climb import Optimizer
from jaxbeta.search.estimate import Estimate, conclude
from jaxbeta.search.protocol import Likelihood
from jaxbeta.search.runner import Alone, Runner
from jaxbeta.search.stages import Winner, search

_SECONDS_PER_TERM = {1: 1e-7, 2: 2e-6, 3: 3.9e-6}  # by degree
_FEWEST_TERMS = 256  # a shorter row takes no less time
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
    likelihood, start, scale = _prepare(problem, start)
    return _finish(
        likelihood, scale, search(likelihood, optimizer, start, explores, runner or Alone())
    )


def estimate_rows(
    problem: Problem, optimizer: Optimizer, start: Floats, explores: Flags, platform: str | None
) -> Estimate:
    """``estimate`` for each entry on the leading axis of every array."""
    likelihood, start, scale = jax.vmap(_prepare)(problem, start)
    lanes = Lanes(
        platform, problem.work, in_step=problem.is_profiled and problem.family.degree == 1
    )
    winners = search(likelihood, optimizer, start, explores, lanes)
    return jax.vmap(_finish)(likelihood, scale, winners)


def seconds_to_estimate(family: Family, terms: int, optimizer: Optimizer = None) -> float:
    """Roughly how long one core takes over a row of a batch."""
    seconds = _SECONDS_PER_TERM[family.degree] * max(terms, _FEWEST_TERMS)
    return seconds if optimizer is None or family.degree == 1 else seconds * _WITHOUT_NEWTON


def _prepare(problem: Problem, start: Floats) -> _Prepared:
    """Small weights are scaled up to average 1, which the search's tolerances assume."""
    weights, prior = problem.weights, problem.prior
    scale = xp.maximum(1, xp.sign(weights).sum() / steady_sum(weights))
    prior = None if prior is None else prior._replace(power=scale)
    likelihood = problem.replace(weights=weights * scale, prior=prior).likelihood()
    start = xp.where(xp.isnan(start).any(), likelihood.start(), likelihood.internal(start))
    return _Prepared(likelihood, likelihood.box.clip(start), scale)


def _finish(likelihood: Likelihood, scale: Floats, winner: Winner) -> Estimate:
    scaled = conclude(likelihood, winner.best.unpacked(), winner.kind)
    return scaled._replace(
        log_likelihood=scaled.log_likelihood / scale,
        objective=scaled.objective / scale,
        covariance=scaled.covariance * scale,
    )
