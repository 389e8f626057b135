"""Counts that vary no more than binomial ones, whose likelihood rises as the concentration grows.

A search runs off towards that limit and reports no maximum. Here the concentration is held at a
value that stands for infinity.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.likelihoods.row_terms import row_terms
from jaxbeta.fitting.search.estimate import Estimate, Status, is_converged
from jaxbeta.fitting.search.layout import Block
from jaxbeta.law import FAMILIES, IDENTITY
from jaxbeta.properties.parametrizations import located_shapes
from jaxbeta.runtime.arrays import Flag, Flags, Floats, on_host, xp
from jaxbeta.runtime.float64 import at_least_in_float64
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.trees import select

# Concentrations for each trial: past the first a count is as good as binomial, and the second
# stands for the limit. Far past that, the derivatives drown in rounding, and in float32 far sooner.
_AS_GOOD, _AT_LIMIT = {"float64": 1e4, "float32": 10}, 1e6
_RANGE = 1e9, 1e14
ON_BOUNDARY = np.array(Status.BOUNDARY, np.int32)


def binomial_rows(problem: Problem, parameters: Floats) -> np.ndarray:
    """Which rows are counts whose concentration is too great to tell from the limit."""
    return rows_past(problem, "shapes", np.log(parameters[ONE_LAW["shapes"]].sum()))


def rows_past(problem: Problem, setting: Block, log_concentration: Floats) -> np.ndarray:
    """The same, at this concentration, which these parameters set."""
    if not problem.observed.has_noise or problem.box.fixed[problem.layout[setting]].all():
        return np.zeros(len(problem.weights), bool)
    return np.asarray(_is_past(problem, log_concentration))


def _is_past(problem: Problem, log_concentration: Floats) -> Flags:
    trials = xp.maximum(problem.observed.trials(), 1)
    return log_concentration > xp.log(_AS_GOOD[trials.dtype.name] * trials)


def limiting_concentration(problem: Problem) -> Floats:
    most = xp.max(xp.where(problem.weights > 0, problem.observed.trials(), 1))
    return xp.clip(10 ** xp.ceil(xp.log10(_AT_LIMIT * most) - 1e-12), *_RANGE)


def is_at_limit(status: Floats, concentration: Floats) -> Flags:
    """For fits of counts, without their data."""
    return (status == ON_BOUNDARY) & (concentration > 0.99 * _RANGE[0])


def may_be_at_limit(problem: Problem, searched: Estimate, is_binomial: Flags) -> Flag:
    is_short_of_it = is_converged(searched.status) & ~is_binomial.all()
    return xp.isfinite(searched.log_likelihood) & ~is_short_of_it & problem.observed.has_noise


@host_scope()
def settled(problem: Problem, searched: Estimate) -> Estimate:
    """The limit, if the search that ended here was on its way to it; or else the same estimate."""
    return settled_in_trace(problem, searched)


def settled_in_trace(problem: Problem, searched: Estimate) -> Estimate:
    """The same for a row of a batch, which may have cells of no weight."""
    if not problem.observed.has_noise:
        return searched
    can_grow = ~problem.box.fixed[ONE_LAW["shapes"]].any()
    is_binomial = _is_past(problem, xp.log(searched.parameters[ONE_LAW["shapes"]].sum()))
    may_be = can_grow & may_be_at_limit(problem, searched, is_binomial | (problem.weights == 0))
    if on_host([may_be]) and not may_be:
        return searched
    limit = _limit(problem, searched)
    return select(may_be & is_as_high(limit, searched, problem.weights), limit, searched)


def _limit(problem: Problem, searched: Estimate) -> Estimate:
    total, (rate, _) = limiting_concentration(problem), common_rate(problem)
    map_, log_prior = idle_map(problem, searched.parameters[ONE_LAW.map])

    def at(total: Floats, rate: Floats, gamma: Floats, delta: Floats) -> tuple[Floats, Floats]:
        template = problem.family.law(1.0, 1.0, gamma, delta)
        return located_shapes(template, jnp.asarray(rate), jnp.asarray(total), "mean")

    def terms(total: Floats, rate: Floats, observed: Observed) -> Floats:
        beta = total * rate, total * (1 - rate), *IDENTITY
        return row_terms(FAMILIES["beta"], beta, observed, 0.0).log_likelihood

    shapes = at_least_in_float64(at, total, rate, *map_)
    log_likelihood = xp.sum(
        problem.weights * at_least_in_float64(terms, total, rate, problem.observed)
    )
    return searched._replace(
        parameters=xp.stack([*(jax.device_get(shapes) if on_host([map_]) else shapes), *map_]),
        log_likelihood=log_likelihood,
        objective=log_likelihood + log_prior,
        trusted=np.zeros(ONE_LAW.size, bool),
        status=ON_BOUNDARY,
    )


def is_as_high(limit: Estimate, searched: Estimate, weights: Floats) -> Flag:
    """To within a climb's tolerance, and what a finite concentration or rounding costs each row."""
    each = 1 / _AT_LIMIT + 100 * np.finfo(weights.dtype).eps
    slack = 1e-3 * xp.minimum(weights.sum() / xp.sign(weights).sum(), 1) + each * weights.sum()
    return is_converged(limit.status) & (limit.log_likelihood > searched.log_likelihood - slack)


def idle_map(problem: Problem, searched: Floats) -> tuple[Floats, Floats | float]:
    """γ and δ have no effect at the limit, so they are the identity, or a prior's mode."""
    identity = problem.map_box.clip(np.array(IDENTITY, searched.dtype))
    if problem.prior is None:
        return identity, 0.0
    logs = problem.prior.derivatives(xp.stack([identity, searched]), problem.map_box.fixed).logs
    at_identity, at_searched = logs
    is_better = at_searched > at_identity + 1e-9
    return xp.where(is_better, searched, identity), logs.max(axis=0).sum()


def common_rate(problem: Problem) -> tuple[Floats, Floats]:
    """The rate of all units taken together, and their number of trials."""
    rates, _ = problem.observed.shown()
    trials = problem.weights * problem.observed.trials()
    return xp.average(xp.nan_to_num(rates), weights=trials), trials.sum()
