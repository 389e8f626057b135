"""From a problem to its estimate, with no side effects: traceable, or in NumPy on NumPy arrays."""

from typing import Any

import jax

from jaxbeta.execution.lanes import Lanes
from jaxbeta.law import Family
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.numerics.arrays import xp
from jaxbeta.numerics.sums import steady_sum
from jaxbeta.search.climb import Optimizer
from jaxbeta.search.estimate import Estimate, conclude
from jaxbeta.search.expansion import Expansion
from jaxbeta.search.stages import alone, search
from jaxbeta.search.wall import can_spike

_SECONDS_PER_TERM = {1: 5e-8, 2: 1e-6, 3: 3.5e-6}  # by degree
_OVERHEAD = 256  # a row's own, in terms
_WITH_SPIKES, _WITHOUT_NEWTON = 2, 60  # times as long


def estimate(problem: Problem, optimizer: Optimizer, start: Any, explores: Any) -> Estimate:
    """Fit one data set. Unless it ``explores``, this is only a climb from ``start``, if not NaN."""
    likelihood, start, scale = _prepare(problem, start)
    return _finish(likelihood, scale, *search(likelihood, optimizer, start, explores, alone))


def estimate_rows(
    problem: Problem, optimizer: Optimizer, start: Any, explores: Any, platform: str | None
) -> Estimate:
    """``estimate`` for each entry on the leading axis of every array."""
    likelihood, start, scale = jax.vmap(_prepare)(problem, start)
    iterative = problem.family.degree > 1 or not problem.is_profiled
    ends = search(likelihood, optimizer, start, explores, Lanes(platform, problem.work, iterative))
    return jax.vmap(_finish)(likelihood, scale, *ends)


def seconds_to_estimate(family: Family, terms: int, optimizer: Optimizer = None) -> float:
    """Roughly how long one core takes over a row of a batch."""
    seconds = _SECONDS_PER_TERM[family.degree] * (terms + _OVERHEAD)
    if can_spike(family):
        seconds *= _WITH_SPIKES
    return seconds if optimizer is None or family.degree == 1 else seconds * _WITHOUT_NEWTON


def _prepare(problem: Problem, start: Any) -> tuple[Any, Any, Any]:
    """Small weights are scaled up to average 1, which the search's tolerances assume."""
    weights, prior = problem.weights, problem.prior
    scale = xp.maximum(1, xp.sign(weights).sum() / steady_sum(weights))
    prior = None if prior is None else prior._replace(power=scale)
    likelihood = problem.replace(weights=weights * scale, prior=prior).likelihood()
    start = xp.where(xp.isnan(start).any(), likelihood.start(), likelihood.internal(start))
    return likelihood, likelihood.box.clip(start), scale


def _finish(likelihood: Any, scale: Any, best: Expansion, kind: Any) -> Estimate:
    found = conclude(likelihood, best, kind)
    return found._replace(
        log_likelihood=found.log_likelihood / scale,
        objective=found.objective / scale,
        covariance=found.covariance * scale,
    )
