"""The posterior from counts or intervals, which no few sums can summarise: importance sampling.

Read ``of_inexact_values`` first.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxbeta.bayes.particles import brought_within
from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.bayes.quadrature import map_region
from jaxbeta.bayes.quadrature.integral import MOST_ERROR, Integral, status_of
from jaxbeta.bayes.sampling.many_laws import (
    LAWS_AT_ONCE,
    coreset_under,
    log_likelihoods,
    terms_under,
)
from jaxbeta.bayes.sampling.plain_ridge import PlainRidge
from jaxbeta.bayes.sampling.proposals import (
    Sampler,
    check_reach,
    for_any_map,
    for_plain_beta,
    straightened,
)
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.law import FAMILIES
from jaxbeta.numerics import importance
from jaxbeta.numerics.importance import Aim, Weighted
from jaxbeta.numerics.proposal import systematic
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.tracing import jit

_PARTICLES, _STRATA = 2048, 16
# Standard errors, as if the points were independent. The result's ``error`` is two of them.
_FOR_CUBICS, _FOR_BETA = Aim(0.015, 2 * _PARTICLES), Aim(0.019, _PARTICLES)
_ROUGH = Aim(0.06, importance.ROUND)
# Past this many rows, a few stand in for all, if their log-likelihood errs by this little.
_MOST_ROWS, _MOST_ERROR_OF_CORESET, _TRIES = 512, 0.05, 3

_log_prior_mass = jit(map_region.log_prior_mass, static_argnums=(0, 2))


class _Sample(NamedTuple):
    drawn: Weighted  # its first two coordinates rise with the mean and the concentration
    laws: np.ndarray
    # At some of the laws, the log-likelihood of all the rows, less that of those that were used.
    errors: np.ndarray = np.zeros(1)

    @property
    def emphasised(self) -> np.ndarray:
        return special.softmax(self.drawn.log_weights + _emphasis(self.drawn))

    def evenly(self, count: int) -> np.ndarray:
        """Laws that cover the posterior."""
        return self.laws[systematic(self.emphasised, count)]

    def particles(self) -> tuple[np.ndarray, np.ndarray]:
        """Fewer laws and their log weights, taken evenly by concentration and then by mean.

        Some are taken whatever their weight, since a predictive's tails rest on unlikely laws.
        """
        (z, s), shares = self.drawn.points.T[:2], self.drawn.shares
        chances = np.where(shares > 0, self.emphasised + 0.2 / len(shares), 0)
        by_concentration, strata = np.argsort(s), np.empty(len(s))
        strata[by_concentration] = _STRATA * np.cumsum(chances[by_concentration]) // chances.sum()
        order = np.lexsort([np.where(strata % 2, z, -z), strata])
        if len(shares) == _PARTICLES and shares.all():
            return self.laws[order], np.log(shares[order])
        chosen = order[systematic(chances[order], _PARTICLES)]
        return self.laws[chosen], special.log_softmax(np.log(shares[chosen] / chances[chosen]))


@host_scope()
def of_inexact_values(problem: Problem, prior: ShapePrior, seeks_peaks: bool = True) -> Integral:
    """Unless it ``seeks_peaks``, which compiles a cubature, it may miss narrow ones in γ and δ."""
    family = problem.family
    ridge = PlainRidge.of(_thinned(problem, float(problem.weights.sum())), prior)
    sampler = for_plain_beta(ridge)
    if family.degree > 1:
        plain = _of_any_length(problem.replace(family=FAMILIES["beta"]), sampler, _ROUGH)
        sampler = for_any_map(problem, ridge, plain.evenly(importance.ROUND), seeks_peaks)
    aim = _FOR_BETA if family.degree == 1 else _FOR_CUBICS
    drawn, laws, errors = sample = _of_any_length(problem, sampler, aim)
    if ridge.is_cut_off:
        check_reach(problem, prior, sample.evenly(LAWS_AT_ONCE))
    log_evidence = drawn.log_integral + special.logsumexp(errors, b=1 / len(errors))
    if family.degree > 1:
        log_evidence -= float(_log_prior_mass(family, problem.prior, np.dtype(float)))
    error = 2 * np.hypot(drawn.error, np.std(errors) / np.sqrt(len(errors))) + ridge.beyond
    shares, laws = drawn.shares[drawn.shares > 0], laws[drawn.shares > 0]
    leaning = shares @ map_region.is_near_limit(family, laws[:, ONE_LAW.map])
    status = status_of(error < MOST_ERROR, leaning)
    particles = brought_within(*sample.particles())
    return Integral._make([shares @ laws, *particles, log_evidence, error, status])


def _of_any_length(problem: Problem, sampler: Sampler, aim: Aim) -> _Sample:
    """For many rows, a few are chosen to agree with all at some laws, and tried at the sample's."""
    weights = np.asarray(problem.weights)
    if len(weights) <= _MOST_ROWS:
        return _sampled(problem, sampler, aim)
    few = _thinned(problem, min(weights.sum(), 2 * LAWS_AT_ONCE))
    terms = terms_under(problem, _sampled(few, sampler, _ROUGH).evenly(LAWS_AT_ONCE))
    for _ in range(_TRIES):
        few = coreset_under(problem, terms[:, np.isfinite(terms).all(axis=0)])
        sample = _sampled(few, sampler, aim)
        laws = sample.evenly(LAWS_AT_ONCE)
        new_terms = terms_under(problem, laws)
        errors = new_terms.sum(axis=0) - log_likelihoods(few, laws)
        if np.std(errors) < _MOST_ERROR_OF_CORESET:
            return sample._replace(errors=errors)
        terms = np.hstack([terms, new_terms])
    return _sampled(problem, sampler, aim)


def _thinned(problem: Problem, total: float) -> Problem:
    """Of many rows, a few at even steps, with this weight in all."""
    if len(problem.weights) <= _MOST_ROWS:
        return problem
    rows, repeats = np.unique(
        systematic(np.asarray(problem.weights), LAWS_AT_ONCE), return_counts=True
    )
    return problem.take(rows).replace(weights=repeats * total / LAWS_AT_ONCE)


def _sampled(problem: Problem, sampler: Sampler, aim: Aim) -> _Sample:
    sampler = straightened(sampler, problem)
    drawn = importance.sample(partial(sampler.log_joint, problem), sampler.proposal, _emphasis, aim)
    return _Sample(drawn, sampler.laws_at(drawn.points)[0])


def _emphasis(drawn: Weighted) -> np.ndarray:
    """Tight laws get more points than their weight, as a logarithm.

    They set the means of α and β, and each makes a spike in the predictive.
    """
    s = drawn.points[:, 1]
    log_mean = special.logsumexp(drawn.log_weights + s) - special.logsumexp(drawn.log_weights)
    return np.logaddexp(0, s - log_mean + np.log(0.25))
