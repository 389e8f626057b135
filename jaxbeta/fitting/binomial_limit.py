"""Counts that vary no more than binomial ones, whose likelihood rises as the concentration grows.

A search runs off towards that limit and reports no maximum. Here the concentration is held at a
value that stands for infinity.
"""

import jax.numpy as jnp
import numpy as np

from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.likelihoods.row_terms import row_terms
from jaxbeta.fitting.search.estimate import Estimate, Status, is_converged
from jaxbeta.fitting.search.layout import Block
from jaxbeta.law import FAMILIES, IDENTITY
from jaxbeta.properties.parametrizations import located_shapes
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.host import host_scope

# Concentrations for each trial: past the first a count is as good as binomial, and the second
# stands for the limit. Far past that, the derivatives drown in rounding.
_AS_GOOD, _AT_LIMIT = 1e4, 1e6
_RANGE = 1e9, 1e14
ON_BOUNDARY = np.array(Status.BOUNDARY, np.int32)


def binomial_rows(problem: Problem, parameters: Floats) -> np.ndarray:
    """Which rows are counts whose concentration is too great to tell from the limit."""
    return rows_past(problem, "shapes", np.log(parameters[ONE_LAW["shapes"]].sum()))


def rows_past(problem: Problem, setting: Block, log_concentration: Floats) -> np.ndarray:
    """The same, at this concentration, which these parameters set."""
    if not problem.observed.has_noise or problem.box.fixed[problem.layout[setting]].all():
        return np.zeros(len(problem.weights), bool)
    limit = np.log(_AS_GOOD * np.maximum(problem.observed.trials(), 1))
    return np.asarray(log_concentration > limit)


def limiting_concentration(problem: Problem) -> float:
    power = np.ceil(np.log10(_AT_LIMIT * problem.observed.trials().max()))
    return float(np.clip(10**power, *_RANGE))


def may_be_at_limit(problem: Problem, searched: Estimate, is_binomial: np.ndarray) -> bool:
    is_short_of_it = is_converged(searched.status) and not is_binomial.all()
    has_noise = problem.observed.has_noise and np.isfinite(searched.log_likelihood)
    return bool(has_noise and not is_short_of_it)


@host_scope()
def settled(problem: Problem, searched: Estimate) -> Estimate:
    """The limit, if the search that ended here was on its way to it; or else the same estimate."""
    can_grow = not problem.box.fixed[ONE_LAW["shapes"]].any()
    is_binomial = binomial_rows(problem, searched.parameters)
    if not (can_grow and may_be_at_limit(problem, searched, is_binomial)):
        return searched
    total, (rate, _) = limiting_concentration(problem), common_rate(problem)
    beta = total * rate, total * (1 - rate), *IDENTITY
    terms = row_terms(FAMILIES["beta"], beta, problem.observed, 0.0).log_likelihood
    log_likelihood = np.asarray(problem.weights @ terms)
    map_, log_prior = idle_map(problem, searched.parameters[ONE_LAW.map])
    template = problem.family.law(1.0, 1.0, *map_)
    shapes = located_shapes(template, jnp.asarray(rate), jnp.asarray(total), "mean")
    limit = searched._replace(
        parameters=np.r_[shapes, map_],
        log_likelihood=log_likelihood,
        objective=log_likelihood + log_prior,
        trusted=np.zeros(ONE_LAW.size, bool),
        status=ON_BOUNDARY,
    )
    return limit if is_as_high(limit, searched, problem.weights) else searched


def is_as_high(limit: Estimate, searched: Estimate, weights: Floats) -> bool:
    """To within a climb's tolerance, and what a finite concentration costs each row."""
    slack = 1e-3 * min(float(weights.mean()), 1) + weights.sum() / _AT_LIMIT
    is_as_high = limit.log_likelihood > searched.log_likelihood - slack
    return bool(is_converged(limit.status) and is_as_high)


def idle_map(problem: Problem, searched: Floats) -> tuple[Floats, float]:
    """γ and δ have no effect at the limit, so they are the identity, or a prior's mode."""
    identity = problem.map_box.clip(np.array(IDENTITY))
    if problem.prior is None:
        return identity, 0.0
    logs = problem.prior.derivatives(np.stack([identity, searched]), problem.map_box.fixed).logs
    at_identity, at_searched = logs
    is_better = at_searched > at_identity + 1e-9
    return np.where(is_better, searched, identity), float(logs.max(axis=0).sum())


def common_rate(problem: Problem) -> tuple[float, float]:
    """The rate of all units taken together, and their number of trials."""
    rates, _ = problem.observed.shown()
    trials = problem.weights * problem.observed.trials()
    return float(np.average(np.nan_to_num(rates), weights=trials)), float(trials.sum())
