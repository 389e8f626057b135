"""The posterior of each row of counts or intervals. Read ``sample_rows`` first."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxbeta.bayes.batch_sampling import adaptive
from jaxbeta.bayes.batch_sampling.adaptive import Seeds, Weighted, student_density
from jaxbeta.bayes.batch_sampling.likelihood import (
    Outline,
    imputed,
    log_likelihoods,
    reach,
    tallied,
)
from jaxbeta.bayes.batch_sampling.ridge import Ridge
from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.bayes.quadrature import map_region
from jaxbeta.bayes.quadrature.integral import MOST_ERROR, Effort, Integral, status_of
from jaxbeta.bayes.sampling.coordinates import ImputedCoordinates
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.law import Family
from jaxbeta.numerics.proposal import systematic
from jaxbeta.runtime.budget import Budget, budget_of, with_budget
from jaxbeta.runtime.queue import WorkQueue

_TOLERANCE = 0.018  # for the standard error, of which the result's ``error`` is two
_RUNS, _STRATA = 8, 16
# So few noisy observations leave the map's posterior smooth and wide.
_MOST_SMOOTH, _FEWEST_ROUNDS = 40, (2, 5)
_WIDTH, _ADAPTIVE_WIDTH = 2**14, 2**20  # numbers in flight for a row
_SECONDS_PER_TERM = 1e-4, 5e-3  # for the plain beta, and for the others


def sample_rows(
    problems: Problem,
    prior: ShapePrior,
    log_prior_mass: Array,
    valid: Array,
    effort: Effort,
    platform: str | None,
) -> Integral:
    """The posterior of each entry on the leading axis of every array, if it is valid."""
    width = _ADAPTIVE_WIDTH if _adapts(problems.family, prior) else _WIDTH
    width += 8 * problems.weights.shape[-1]
    blank = Integral.blank((len(valid), 1), effort.particles, problems.weights.dtype)

    @jax.jit  # both platforms share one trace
    def step(problem: Problem, _: object) -> tuple[Integral, Array]:
        return _of_row(prior, log_prior_mass, effort.particles, problem), jnp.array(False)

    def within(budget: Budget) -> Integral:
        queue = WorkQueue(budget._replace(steps_per_test=1), width)  # a step is a whole integral
        done, _ = queue.repeat(lambda row: row[1], step, problems, (blank, valid[:, None]))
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

    def draw(self, seeds: Seeds) -> Array:
        s, probits = self.ridge.quantiles(seeds.uniform[:, 1]), ndtri(seeds.uniform[:, 2:-1])
        return jnp.column_stack([seeds.deviates[:, 0], s, probits])

    def density(self, points: Array) -> Array:
        of_maps = jnp.exp(-jnp.sum(points[:, 2:] ** 2 + math.log(2 * math.pi), axis=1) / 2)
        return student_density(points.T[:1]) * self.ridge.density(points[:, 1]) * of_maps


def _of_row(prior: ShapePrior, log_prior_mass: Array, count: int, problem: Problem) -> Integral:
    family, dtype, problem = problem.family, problem.weights.dtype, tallied(problem)
    outline = Outline.of(problem)
    ridge = Ridge.of(problem, prior, outline)
    laws_at = ridge.laws_at if family.degree == 1 else _at_any_map(problem, ridge)

    def target(points: Array) -> tuple[Array, Array]:
        laws, log_prior = laws_at(points)
        return laws, log_prior + log_likelihoods(problem, laws)

    proposal = _Proposal(ridge, family.degree + 1)
    if _adapts(family, prior):
        is_smooth = problem.observed.has_noise & (problem.weights.sum() <= _MOST_SMOOTH)
        fewest = jnp.where(is_smooth, *_FEWEST_ROUNDS)
        drawn = adaptive.sample(target, proposal, _TOLERANCE, fewest, dtype)
    else:
        drawn = _in_one_round(target, proposal, count, dtype)

    log_evidence = jax.nn.logsumexp(drawn.log_weights)
    shares = jnp.exp(drawn.log_weights - log_evidence)
    best = jnp.max(drawn.laws, axis=0, where=shares[:, None] == shares.max(), initial=0)
    laws = jnp.where(shares[:, None] > 0, drawn.laws, best)
    (low, high), totals = reach(dtype), laws[:, ONE_LAW["shapes"]].sum(axis=1)
    # The likelihood of a law that is out of reach was taken at another.
    misread = jnp.where(totals > 0.99 * high, jnp.minimum(outline.trials / high, 1), totals < low)
    error = 2 * drawn.error + ridge.beyond + jnp.sum(shares * misread) + prior.error
    error += np.finfo(dtype).eps * (outline.rounding + jnp.abs(log_evidence))
    leaning = jnp.sum(shares * map_region.is_near_limit(family, laws[:, ONE_LAW.map]))
    means = best + jnp.sum(shares[:, None] * (laws - best), axis=0)
    if len(laws) > count:
        chosen, shares = thinned(drawn.points, shares, count)
        laws = laws[chosen]
    log_evidence -= log_prior_mass if family.degree > 1 else 0
    status = jnp.asarray(status_of(error < MOST_ERROR, leaning))
    return Integral(means, laws, jnp.log(shares), log_evidence, error, status)


def _at_any_map(problem: Problem, ridge: Ridge) -> Callable[[Array], tuple[Array, Array]]:
    """From a proposal's points to laws, and the prior's log-density."""
    s = ridge.quantiles(jnp.full(1, 0.4, ridge.shares.dtype))  # about the posterior's median
    (law,), _ = ridge.laws_at(jnp.column_stack([0 * s, s]))
    coordinates = ImputedCoordinates.of(problem, imputed(problem, *law[ONE_LAW["shapes"]]), ridge)
    return lambda points: coordinates.laws_at(points.at[:, 1].add(-coordinates.plain.s[0]))


def _in_one_round(
    target: Callable[[Array], tuple[Array, Array]], proposal: _Proposal, count: int, dtype: np.dtype
) -> Weighted:
    """Each run of a Sobol sequence is a rule of its own, and their spread bounds the error."""
    points = proposal.draw(adaptive.seeds(count, proposal.dimensions + 1, dtype))
    laws, logs = target(points)
    logs -= jnp.log(count * proposal.density(points))
    logs = jnp.where(jnp.isfinite(logs), logs, -np.inf)
    runs = jax.nn.softmax(logs).reshape(_RUNS, -1).sum(axis=1)
    return Weighted(points, laws, logs, jnp.std(runs, ddof=1) * math.sqrt(_RUNS))


def thinned(points: Array, shares: Array, count: int) -> tuple[Array, Array]:
    """The places and shares of so many points, taken evenly by concentration and then by mean.

    Some are taken whatever their weight, since a predictive's tails rest on unlikely laws.
    """
    chances = shares + 0.2 * (shares > 0) / jnp.sum(shares > 0, dtype=shares.dtype)
    some = systematic(chances, _STRATA * count)
    _, some = jax.lax.sort((points[some, 1], some))
    some = some.reshape(_STRATA, -1)
    _, some = jax.lax.sort((points[some, 0], some))
    chosen = some.ravel()[_STRATA // 2 :: _STRATA]
    ratios = shares[chosen] / chances[chosen]
    return chosen, ratios / ratios.sum()
