"""The posterior of each row of counts or intervals. Read ``sample_rows`` first."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.bayes.batch_sampling import adaptive
from jaxbeta.bayes.batch_sampling.adaptive import Seeds, Weighted, run_of_seeds, student_density
from jaxbeta.bayes.batch_sampling.likelihood import (
    Outline,
    log_likelihoods,
    reach,
    tallied,
)
from jaxbeta.bayes.batch_sampling.maps import Maps
from jaxbeta.bayes.batch_sampling.ridge import Ridge
from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.bayes.quadrature import map_region
from jaxbeta.bayes.quadrature.integral import MOST_ERROR, Effort, Integral, status_of
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.law import Family
from jaxbeta.numerics.proposal import systematic
from jaxbeta.runtime.budget import CPU, Budget, budget_of, with_budget
from jaxbeta.runtime.queue import WorkQueue

_STANDARD_ERRORS = 2.5  # in the result's ``error``
_RUNS, _STRATA = 8, 16
# So few noisy observations leave the map's posterior smooth and wide.
_MOST_SMOOTH, _MOST_TRIALS = 40, 1e5
# For such a posterior, and for any other: the standard error to aim at, the fewest rounds, and the
# width of the first proposal in the probits.
_IF_SMOOTH, _OTHERWISE = (0.017, 2, 0.9), (0.014, 5, 1.5)
_WIDTH, _ADAPTIVE_WIDTH = 2**14, 2**20  # numbers in flight for a row
_SECONDS_PER_TERM = 1e-4, 5e-3  # for the plain beta, and for the others


def sample_rows(
    problems: Problem,
    prior: ShapePrior,
    log_prior_mass: Array,
    valid: Array,
    effort: Effort,
    platform: str | None,
    runs: Array,
) -> Integral:
    """The posterior of each entry on the leading axis of every array, if it is valid.

    Each starts from its own one of the ``runs`` of seeds.
    """
    width = _ADAPTIVE_WIDTH if _adapts(problems.family, prior) else _WIDTH
    width += 8 * problems.weights.shape[-1]
    blank = Integral.blank((len(valid), 1), effort.particles, problems.weights.dtype)

    @jax.jit  # both platforms share one trace
    def step(row: tuple[Problem, Array], _: object) -> tuple[Integral, Array]:
        return _of_row(prior, log_prior_mass, effort.particles, *row), jnp.array(False)

    def within(budget: Budget) -> Integral:
        # A step is a whole integral. A CPU is quickest on one at a time, which waits for no other.
        queue = WorkQueue(Budget(width if budget == CPU else budget.numbers, 1), width)
        done, _ = queue.repeat(lambda row: row[1], step, (problems, runs), (blank, valid[:, None]))
        return jax.tree.map(lambda leaf: leaf[:, 0], done)

    return with_budget(within, len(valid) * width, budget_of(platform))


def seconds_to_sample(family: Family, terms: int) -> float:
    """Roughly how long one core takes over a row."""
    return _SECONDS_PER_TERM[family.degree > 1] * terms


def _adapts(family: Family, prior: ShapePrior) -> bool:
    """Whether the ridge alone may be a poor proposal."""
    return family.degree > 1 or any(one and one.other for one in prior)


class _Proposal(NamedTuple):
    """Its points are rows of the ridge's u and s, and then the probits of any γ and δ."""

    ridge: Ridge
    dimensions: int
    width: Array  # along those

    def draw(self, seeds: Seeds) -> Array:
        s, probits = self.ridge.quantiles(seeds.uniform[:, 1]), self.width * seeds.deviates[:, 2:-1]
        return jnp.column_stack([seeds.deviates[:, 0], s, probits])

    def density(self, points: Array) -> Array:
        u, s, *probits = points.T
        others = student_density([u, *(each / self.width for each in probits)])
        return self.ridge.density(s) * others / self.width ** len(probits)


def _of_row(
    prior: ShapePrior, log_prior_mass: Array, count: int, problem: Problem, run: Array
) -> Integral:
    family, dtype, problem = problem.family, problem.weights.dtype, tallied(problem)
    outline = Outline.of(problem)
    ridge = Ridge.of(problem, prior, outline)
    is_smooth = problem.observed.has_noise & (problem.weights.sum() <= _MOST_SMOOTH)
    is_smooth &= (outline.end != 0) | (outline.trials <= _MOST_TRIALS)
    laws_at = ridge.laws_at if family.degree == 1 else Maps.of(problem, ridge, is_smooth).laws_at

    def target(points: Array) -> tuple[Array, Array]:
        laws, log_prior = laws_at(points)
        return laws, log_prior + log_likelihoods(problem, laws)

    tolerance, fewest, width = jnp.where(is_smooth, *np.array([_IF_SMOOTH, _OTHERWISE], dtype))
    proposal = _Proposal(ridge, family.degree + 1, width)
    if _adapts(family, prior):
        drawn = adaptive.sample(target, proposal, tolerance, fewest, run)
    else:
        drawn = _in_one_round(target, proposal, run_of_seeds(run, count, family.degree + 2, dtype))

    log_evidence = jax.nn.logsumexp(drawn.log_weights)
    shares = jnp.exp(drawn.log_weights - log_evidence)
    best = jnp.max(drawn.laws, axis=0, where=shares[:, None] == shares.max(), initial=0)
    laws = jnp.where(shares[:, None] > 0, drawn.laws, best)
    (low, high), totals = reach(dtype), laws[:, ONE_LAW["shapes"]].sum(axis=1)
    # The likelihood of a law that is out of reach was taken at another.
    misread = jnp.where(totals > 0.99 * high, jnp.minimum(outline.trials / high, 1), totals < low)
    error = _STANDARD_ERRORS * drawn.error + ridge.beyond + jnp.sum(shares * misread) + prior.error
    error += np.finfo(dtype).eps * (outline.rounding + jnp.abs(log_evidence))
    leaning = jnp.sum(shares * map_region.is_near_limit(family, laws[:, ONE_LAW.map]))
    means = best + jnp.sum(shares[:, None] * (laws - best), axis=0)
    if len(laws) > count:
        chosen, shares = thinned(drawn.points, shares, count)
        laws = laws[chosen]
    log_evidence -= log_prior_mass if family.degree > 1 else 0
    status = jnp.asarray(status_of(error < MOST_ERROR, leaning))
    return Integral(means, laws, jnp.log(shares), log_evidence, error, status)


def _in_one_round(
    target: Callable[[Array], tuple[Array, Array]], proposal: _Proposal, seeds: Seeds
) -> Weighted:
    """Each run of a Sobol sequence is a rule of its own, and their spread bounds the error."""
    points = proposal.draw(seeds)
    laws, logs = target(points)
    logs -= jnp.log(len(points) * proposal.density(points))
    logs = jnp.where(jnp.isfinite(logs), logs, -np.inf)
    runs = jax.nn.softmax(logs).reshape(_RUNS, -1).sum(axis=1)
    return Weighted(points, laws, logs, jnp.std(runs, ddof=1) * math.sqrt(_RUNS))


def thinned(points: Array, shares: Array, count: int) -> tuple[Array, Array]:
    """The places and shares of so many points, taken evenly by concentration and then by mean.

    Some are taken whatever their weight, since a predictive's tails rest on unlikely laws.
    """
    chances = shares + 0.2 * (shares > 0) / jnp.sum(shares > 0, dtype=shares.dtype)
    some = systematic(chances, _STRATA * count)
    some = some[_rough_order(points[some, 1])].reshape(_STRATA, -1)
    some = jnp.take_along_axis(some, _rough_order(points[some, 0]), axis=1)
    # Each stratum starts its steps elsewhere, so that together they miss no quantile of the mean.
    strata = np.arange(_STRATA)
    chosen = some.reshape(_STRATA, -1, _STRATA)[strata, :, 7 * strata % _STRATA].ravel()
    ratios = shares[chosen] / chances[chosen]
    return chosen, ratios / ratios.sum()


def _rough_order(values: Array) -> Array:
    """``argsort`` to about four digits. XLA sorts one array of integers four times as fast."""
    scores = (values - values.mean(-1, keepdims=True)) / values.std(-1, keepdims=True)
    levels, length = (2**15 * scores / (1 + jnp.abs(scores))).astype(np.int32), values.shape[-1]
    return jnp.sort(levels * length + np.arange(length, dtype=np.int32), stable=False) % length
