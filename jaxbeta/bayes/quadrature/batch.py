"""The posteriors of a batch: on a coreset of each row where that serves, and else on all of it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.bayes.quadrature.integral import (
    MOST_ERROR,
    Effort,
    Integral,
    Quadrature,
    StatisticsAtMaps,
    statistics_at_maps,
    values_of,
)
from jaxbeta.cubic import Cubic
from jaxbeta.fitting.likelihoods.coreset import coreset_of
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.likelihoods.statistics import Sample, Statistics
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.fitting.search.spikes import can_spike
from jaxbeta.fitting.solve import seconds_to_estimate
from jaxbeta.law import Family
from jaxbeta.numerics import cubature
from jaxbeta.numerics.quantiles import Ranked
from jaxbeta.runtime.budget import Budget, budget_of, with_budget
from jaxbeta.runtime.chunks import count_of
from jaxbeta.runtime.loops import cond, fori_loop
from jaxbeta.runtime.queue import WorkQueue

_FITS_PER_CUBATURE, _SECONDS_PER_PARTICLE = 8, 5e-7
_WIDTH = 4  # numbers in flight for each term of a round of the cubature
_VALUES_PER_BIN, _FEWEST_BINS, _MOST_BINS = 12, 10, 1024
# A coreset is trusted if its log-likelihood errs alike, within this spread, at so many particles.
_WIDEST_SPREAD, _PROBES = 0.1, 64
_ON_CORESET, _ON_ALL, _NESTED = range(3)  # the turns that a row may take


def integrate_rows(
    problems: Problem,
    prior: ShapePrior,
    log_prior_mass: Array,
    valid: Array,
    effort: Effort,
    platform: str | None,
) -> Integral:
    """The posterior of each entry on the leading axis of every array, if it is valid."""
    maps = cubature.CELLS_PER_ROUND**2 if problems.family.degree > 1 else 1
    width = _WIDTH * (problems.work * maps + effort.particles)
    within = partial(_integrate_within, problems, prior, log_prior_mass, valid, effort, width)
    return with_budget(within, count_of(problems) * width, budget_of(platform))


def _integrate_within(
    problems: Problem,
    prior: ShapePrior,
    log_prior_mass: Array,
    valid: Array,
    effort: Effort,
    width: int,
    budget: Budget,
) -> Integral:
    family, bins = problems.family, min(problems.work // _VALUES_PER_BIN + 1, _MOST_BINS)

    # A coreset cannot show the spikes that C-beta has on single values.
    if not effort.is_hasty or family.degree == 1 or can_spike(family) or bins < _FEWEST_BINS:
        bins = 0
    is_light = jnp.sum(problems.weights, axis=-1, keepdims=True) <= 2 * problems.work
    queue = WorkQueue(budget._replace(steps_per_test=1), width)  # a step is a whole integral

    def turn(index: Array, state: _Attempts) -> _Attempts:
        """One body for all the turns keeps compilation short."""
        attempt = partial(_attempt, prior, log_prior_mass, effort, budget, bins, index)
        suits = jnp.where(index == _ON_CORESET, is_light, state.needs_nesting == (index == _NESTED))
        state = state._replace(is_due=~state.is_trusted & suits)
        return queue.repeat(
            lambda row: row.is_due, lambda problem, _: attempt(problem), problems, state
        )

    never = jnp.zeros_like(is_light)
    nothing = Integral.blank(never.shape, effort.particles, problems.weights.dtype)
    blank = _Attempts(nothing, ~valid[:, None], never, never)
    done = fori_loop(_ON_CORESET if bins else _ON_ALL, _NESTED + 1, turn, blank)
    return jax.tree.map(lambda leaf: leaf[:, 0], done.integral)


def seconds_to_integrate(family: Family, terms: int, effort: Effort) -> float:
    """Roughly how long one core takes over a row of a batch."""
    fits = 1 if family.degree == 1 else _FITS_PER_CUBATURE
    return fits * seconds_to_estimate(family, terms) + effort.particles * _SECONDS_PER_PARTICLE


def _attempt(
    prior: ShapePrior,
    log_prior_mass: Array,
    effort: Effort,
    budget: Budget,
    bins: int,
    turn: Array,
    problem: Problem,
) -> "_Attempts":
    """With no bins, there is no coreset."""
    quadrature = Quadrature.of(problem, prior, effort, turn == _NESTED, budget)
    if not bins:
        integral, needs_nesting = quadrature.integrate(log_prior_mass)
        return _Attempts(integral, ~needs_nesting, needs_nesting)

    values, weights, on_coreset = values_of(problem), problem.weights, turn == _ON_CORESET
    coreset = coreset_of(Ranked.of(values.point.logit, weights), bins)
    sample = Sample.of(values, weights).with_values(*coreset)
    over_coreset = partial(statistics_at_maps, problem.family, budget, sample)
    over_whole = quadrature.statistics_at

    def statistics_at(cubics: Cubic) -> Statistics:
        return cond(on_coreset, partial(over_coreset, cubics), partial(over_whole, cubics))

    quadrature = quadrature._replace(statistics_at=statistics_at)
    integral, needs_nesting = quadrature.integrate(log_prior_mass)
    check = partial(_corrected, integral, jnp.sum(weights), over_coreset, over_whole)
    integral, is_close = cond(on_coreset, check, lambda: (integral, jnp.array(True)))
    # Nor can it show the peak on a dominant value.
    is_close &= ~(on_coreset & quadrature.dominant.exists)
    return _Attempts(integral, is_close & ~needs_nesting, needs_nesting & ~on_coreset)


class _Attempts(NamedTuple):
    integral: Integral
    is_trusted: Array
    needs_nesting: Array | np.bool_ = np.False_
    is_due: Array | np.bool_ = np.False_


def _corrected(
    integral: Integral, n: Array, over_coreset: StatisticsAtMaps, over_whole: StatisticsAtMaps
) -> tuple[Integral, Array]:
    """An integral on the coreset, checked against all the data at a few particles; and the verdict.

    The true evidence is the coreset's, times the posterior mean of the ratio of their likelihoods.
    The means move by their covariance with that ratio.
    """
    probes = integral.particles[:_PROBES]
    alpha, beta, gamma, delta = probes.T
    cubics = Cubic.of(gamma, delta)

    def log_kernels(data: Statistics) -> Array:
        log_p, log_q = data.log_means.offsets.T
        return (alpha - 1) * log_p + (beta - 1) * log_q - data.mean_log_slope

    gaps = n * (log_kernels(over_whole(cubics)) - log_kernels(over_coreset(cubics)))
    shares = jax.nn.softmax(integral.log_weights[:_PROBES])
    shift = logsumexp(gaps, b=shares)
    spread = jnp.sqrt(jnp.sum(shares * (gaps - shift) ** 2))
    error = integral.error + spread * jnp.sqrt(jnp.sum(shares**2))
    is_trusted = (integral.status == int(Status.CONVERGED)) & (spread < _WIDEST_SPREAD)
    moves = jnp.sum((shares * jnp.expm1(gaps - shift))[:, None] * probes, axis=0)
    corrected = integral._replace(
        means=integral.means + moves, log_evidence=integral.log_evidence + shift, error=error
    )
    return corrected, is_trusted & (error < MOST_ERROR)
