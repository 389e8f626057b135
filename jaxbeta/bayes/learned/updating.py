"""From a row's posterior under the default prior to that under a learned one.

Its particles would only need new weights, were the learned prior never much narrower than the
likelihood. So they are joined by draws from that prior, and by a few rounds from Student's
distributions that are fitted to the points so far. Each point is weighted as a draw from all those
sources together, which is about as good as the best of them. That is adaptive multiple importance
sampling. A source's intensity is its density times its number of points.

A row that is too short for a posterior of its own starts from particles of the default prior.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.bayes.batch_sampling.adaptive import seeds, student_density, tempered
from jaxbeta.bayes.batch_sampling.integral import thinned
from jaxbeta.bayes.batch_sampling.likelihood import Outline, log_likelihoods, reach, tallied
from jaxbeta.bayes.batch_sampling.ridge import ENOUGH_SHAPE
from jaxbeta.bayes.learned.coordinates import is_allowed, laws_at, locate
from jaxbeta.bayes.learned.normals import Normal, moments
from jaxbeta.bayes.learned.prior import LearnedPrior, log_density, mixture_of
from jaxbeta.bayes.particles import brought_within
from jaxbeta.bayes.prior import default_shapes
from jaxbeta.bayes.quadrature.integral import MOST_ERROR, Integral, status_of
from jaxbeta.bayes.quadrature.map_region import is_near_limit
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.padding import padded
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.law import IDENTITY, Family
from jaxbeta.runtime.loops import while_loop
from jaxbeta.runtime.tracing import jit
from jaxbeta.runtime.trees import select

_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 10  # each of half as many points as there are particles
_TOLERANCE = 0.025  # for the standard error of independent points; Sobol's err far less
_LEAST_WORTH = 24  # the effective sample size that a proposal is fitted to
_NARROWING = 0.92  # the scale of Student's distribution over a normal's
_SHORTEST, _ALONE = 32, 2048  # for one data set: its padded length, and its particles


class _Pool(NamedTuple):
    """Each field has the points on its last axis."""

    laws: Array
    points: Array
    log_targets: Array  # likelihood × prior, over the default prior's evidence
    log_intensities: Array  # of the first two sources: their sizes times their densities
    later: Array  # the intensity of the rounds


class _Rounds(NamedTuple):
    done: Array
    proposals: Normal
    pool: _Pool
    log_weights: Array  # the ratio of the two evidences is their sum
    error: Array


def of_one_data_set(prior: LearnedPrior, problem: Problem, default: Integral | None) -> Integral:
    """From Python, in float64, and with NumPy arrays out."""
    prior = jax.tree.map(lambda leaf: np.asarray(leaf, float), prior)
    default = default or _without_data(problem.family, _ALONE, np.dtype(float))
    found = jax.device_get(updated(prior, padded(problem, _SHORTEST), default))
    particles, log_weights = brought_within(found.particles, found.log_weights)
    return found._replace(particles=particles, log_weights=log_weights)


@jit
def updated(prior: LearnedPrior, problem: Problem, default: Integral) -> Integral:
    """With as many particles. It is traceable, but has no derivatives."""
    count = len(default.particles)
    problem = problem if problem.is_profiled else tallied(problem)
    unseen = _without_data(problem.family, count, default.particles.dtype)
    default = select(default.status == unseen.status, unseen, default)
    _, _, pool, log_weights, error = _sampled(prior, problem, default)
    laws, log_ratio = pool.laws.T, jax.nn.logsumexp(log_weights)
    laws, shares = laws if problem.is_profiled else _folded(laws), jnp.exp(log_weights - log_ratio)
    # What spoils the default posterior, such as rounding, would spoil this one.
    is_sound = default.error < MOST_ERROR
    error = jnp.hypot(error, jnp.where(is_sound, shares[:count].sum(), 1) * default.error)
    error += np.finfo(laws.dtype).eps * Outline.of(problem).rounding
    leaning = jnp.sum(shares * is_near_limit(problem.family, laws[:, ONE_LAW.map]))
    means = laws[0] + jnp.sum(shares[:, None] * (laws - laws[0]), axis=0)
    chosen, kept = thinned(pool.points.T, shares, count)
    log_evidence = jnp.where(jnp.isnan(error), np.nan, default.log_evidence + log_ratio)
    status = jnp.asarray(status_of(error < MOST_ERROR, leaning))
    return Integral(means, laws[chosen], jnp.log(kept), log_evidence, error, status)


def _folded(laws: Array) -> Array:
    """Counts may leave room for shapes past any type's limits, as in ``ridge.Chart``.

    A tight law keeps its mean, and one that is all but on an end keeps its lesser shape.
    """
    (least, greatest), shapes = reach(np.dtype(float)), laws[:, ONE_LAW["shapes"]]
    factors = jnp.maximum(greatest / shapes.max(axis=1), ENOUGH_SHAPE / shapes.min(axis=1))
    shapes = (shapes * jnp.minimum(factors, 1)[:, None]).clip(least / 50, greatest)
    return jnp.hstack([shapes, laws[:, ONE_LAW.map]])


def _without_data(family: Family, count: int, dtype: np.dtype) -> Integral:
    """The default prior, with the status of a row that has no posterior under it."""
    levels, zero = seeds(count, family.degree + 1, np.dtype(float)).uniform, np.zeros((), dtype)
    held = np.tile(IDENTITY[family.degree - 1 :], (count, 1))
    laws = jnp.asarray(np.column_stack([default_shapes(levels), levels[:, 2:], held]), dtype)
    log_weights = jax.nn.log_softmax(jnp.where(is_allowed(family, laws), zero, -np.inf))
    uniform, status = np.array((1, 1, *IDENTITY), dtype), np.int32(Status.INVALID_DATA)
    return Integral._make([uniform, laws, log_weights, zero, zero, status])


def _sampled(prior: LearnedPrior, problem: Problem, default: Integral) -> _Rounds:
    family, count, dtype = problem.family, len(default.particles), default.particles.dtype
    size, dimensions, mixture = count // 2, family.degree + 1, mixture_of(prior)
    room, is_short = _MOST_ROUNDS * size, default.status == Status.INVALID_DATA
    deviates = jnp.asarray(seeds(room, dimensions, dtype).deviates).reshape(-1, size, dimensions)
    # The weighted particles stand for this many draws from their posterior.
    log_worth = -jax.nn.logsumexp(2 * default.log_weights)
    log_counts = jnp.pad(default.log_weights + log_worth, (0, size + room))

    def intensity(proposal: Normal, points: Array) -> Array:
        densities = student_density(jnp.stack(proposal.deviates_of(points)))
        return size * densities * jnp.exp(-proposal.log_scale)

    def evaluated(laws: Array) -> _Pool:
        at = locate(family, laws)
        laws = jnp.where(at.log_default[:, None] > -np.inf, laws, default.means)
        logs = log_likelihoods(problem, laws) - default.log_evidence
        of_prior = math.log(size) + mixture.log_density(at.points)
        of_default = at.log_default + jnp.where(is_short, 0, logs)
        intensities = jnp.logaddexp(log_worth + of_default, of_prior)
        targets = logs + log_density(prior, at)
        return _Pool(laws.T, at.points, targets, intensities, jnp.zeros_like(logs))

    def weighed(rounds: Array, proposals: Normal, pool: _Pool) -> _Rounds:
        logs = pool.log_targets - jnp.logaddexp(pool.log_intensities, jnp.log(pool.later))
        is_drawn = np.arange(len(logs)) < count + (1 + rounds) * size
        logs = jnp.where(is_drawn & jnp.isfinite(logs), log_counts + logs, -np.inf)
        old, new = jnp.split(jax.nn.softmax(logs), [count])
        variance = jnp.sum((old - old.sum() * jnp.exp(default.log_weights)) ** 2)
        variance += size * new.reshape(-1, size).var(axis=1).sum()
        # With no posterior to start from, the heaviest weights are seldom among those seen.
        return _Rounds(rounds, proposals, pool, logs, jnp.sqrt(variance * (1 + 3 * is_short)))

    def add_round(now: _Rounds) -> _Rounds:
        proposal = _proposal(now.pool.points, now.log_weights, now.done >= _FEWEST_ROUNDS)
        new = evaluated(laws_at(family, proposal.points_at(deviates[now.done].T)))
        is_earlier = np.arange(_MOST_ROUNDS)[:, None] < now.done
        new = new._replace(later=intensity(now.proposals, new.points).sum(0, where=is_earlier))
        start = count + (1 + now.done) * size
        pool = jax.tree.map(
            lambda old, more: lax.dynamic_update_slice_in_dim(old, more, start, -1), now.pool, new
        )
        pool = pool._replace(later=pool.later + intensity(proposal, pool.points))
        proposals = jax.tree.map(lambda a, b: a.at[now.done].set(b), now.proposals, proposal)
        return weighed(now.done + 1, proposals, pool)

    def goes_on(now: _Rounds) -> Array:
        return now.done < jnp.where(now.error > _TOLERANCE, _MOST_ROUNDS, _FEWEST_ROUNDS)

    first = evaluated(jnp.vstack([default.particles, mixture.laws(family, size)]))
    pool = jax.tree.map(lambda leaf: jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, room)]), first)
    blank = jnp.ones((_MOST_ROUNDS, dimensions, dimensions), dtype)
    return while_loop(goes_on, add_round, weighed(jnp.int32(0), Normal(blank[:, 0], blank), pool))


def _proposal(points: Array, log_weights: Array, is_local: Array) -> Normal:
    """A local one is fitted around the heaviest point, where the sources so far are thinnest.

    That is incremental mixture importance sampling, which covers a curved ridge or several peaks.
    """
    whole = Normal.of(*moments(points, tempered(log_weights, _LEAST_WORTH)))
    heaviest = jnp.max(points, axis=1, where=log_weights == log_weights.max(), initial=-np.inf)
    squares = sum(each * each for each in whole._replace(mean=heaviest).deviates_of(points))
    nearby = jnp.where(is_local, log_weights - squares, log_weights)
    mean, covariance = moments(points, tempered(nearby, _LEAST_WORTH))
    return Normal.of(mean, _NARROWING**2 * covariance)
