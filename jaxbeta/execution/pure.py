"""From a problem to its estimate, with no side effects: traceable, or in NumPy on NumPy arrays."""

from typing import Any

import jax

from jaxbeta.execution.lanes import in_lanes, into_lanes, out_of_lanes
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.numerics.arrays import xp
from jaxbeta.search.climb import Optimizer
from jaxbeta.search.estimate import Estimate, conclude
from jaxbeta.search.protocol import Expansion
from jaxbeta.search.stages import alone, search


def estimate(problem: Problem, optimizer: Optimizer, start: Any, explores: Any) -> Estimate:
    """Fit one data set. Unless it ``explores``, this is only a climb from ``start``, if not NaN."""
    likelihood, start, scale = _prepare(problem, start)
    return _finish(likelihood, scale, *search(likelihood, optimizer, start, explores, alone))


def estimate_rows(problem: Problem, optimizer: Optimizer, start: Any, explores: Any) -> Estimate:
    """``estimate`` for each entry on the leading axis of every array."""
    likelihood, start, scale = jax.vmap(_prepare)(problem, start)
    iterative = problem.family.degree > 1 or not problem.is_profiled
    rows, starts, exploring = into_lanes((likelihood, start, explores), problem.work, iterative)
    ends = search(rows, optimizer, starts, exploring, in_lanes)
    return jax.vmap(_finish)(likelihood, scale, *out_of_lanes(ends, len(start)))


def _prepare(problem: Problem, start: Any) -> tuple[Any, Any, Any]:
    """Small weights are scaled up to average 1, which the search's tolerances assume."""
    weights, prior = problem.weights, problem.prior
    scale = xp.maximum(1, xp.sign(weights).sum() / weights.sum())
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
