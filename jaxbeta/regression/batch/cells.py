"""Each cell's log-likelihood, with its first two derivatives in the logit of its mean.

These are the beta's and the beta-binomial's, in closed form. A step of the search takes half as
long with them as with ``Observed.derivatives``, and float32 keeps its digits past 1e8 trials.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.numerics.elementary import log_near_one
from jaxbeta.numerics.point import Point, logit_limit
from jaxbeta.regression.batch.rows import Chunk
from jaxbeta.regression.model.links import LINKS, LinkName, Logit
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.fusion import quotient, stored
from jaxbeta.special import beta
from jaxbeta.special.stirling import SHIFT, digamma_gap, trigamma_remainder

_LEAST_LOG_CONCENTRATION = -12.0


class Terms(NamedTuple):
    """For each cell, times its weight."""

    value: Array
    score: Array  # in the logit
    information: Array  # minus the second derivative in the mean, times (pq)²; never negative
    mean: Point
    logit: Logit

    @property
    def slope(self) -> Array:
        """The derivative in the predictor."""
        return stored(self.score * self.logit.rate)

    @property
    def curvature(self) -> Array:
        """Minus the second derivative in the predictor."""
        in_logit = self.information + self.score * (self.mean.p - self.mean.q)
        return stored(in_logit * self.logit.rate**2 - self.score * self.logit.bend)


def _greatest_log(like: Array) -> float:
    """That of a concentration, or of the odds of a mean, at which α and β are normal numbers."""
    return logit_limit(like) + _LEAST_LOG_CONCENTRATION


@cache
def _predictor_limits(link: LinkName, greatest: float) -> tuple[float, float]:
    predictors = np.sinh(np.linspace(-20, 20, 4001))
    with np.errstate(all="ignore"):
        inside = predictors[np.abs(LINKS[link].logit(predictors).value) < greatest]
    return float(inside[0]), float(inside[-1])


def is_in_range(chunk: Chunk, coefficients: Array) -> Array:
    """Which cells have a mean that the floating type holds. The others are taken at the limit."""
    low, high = _predictor_limits(chunk.model.link, _greatest_log(coefficients))
    predictor = chunk.predictor(coefficients)
    return (low <= predictor) & (predictor <= high)


def _means(chunk: Chunk, coefficients: Array) -> tuple[Point, Logit]:
    limits = _predictor_limits(chunk.model.link, _greatest_log(coefficients))
    logit = LINKS[chunk.model.link].logit(jnp.clip(chunk.predictor(coefficients), *limits))
    return Point.from_logit(jnp.asarray(logit.value)), logit


def _shapes(log_concentration: Array, mean: Point) -> tuple[Array, Array]:
    total = jnp.exp(jnp.clip(log_concentration, _LEAST_LOG_CONCENTRATION, _greatest_log(mean.p)))
    return total * mean.p, total * mean.q


def _weighted(weights: Array, parts: tuple[Array, ...], mean: Point, logit: Logit) -> Terms:
    value, score, information = (stored(weights * part) for part in parts)
    return Terms(value, score, information, mean, logit)


def terms(chunk: Chunk, log_concentration: Array, coefficients: Array) -> Terms:
    mean, logit = _means(chunk, coefficients)
    a, b = _shapes(log_concentration, mean)
    up, down = map(jnp.asarray, chunk.observed.columns)
    parts = (_of_counts if chunk.observed.has_noise else _of_values)(a, b, mean, up, down)
    return _weighted(chunk.weights, parts, mean, logit)


def sensitivity(chunk: Chunk, log_concentration: Array, mean: Point) -> Array:
    """How fast each cell's score moves with the logit of what is observed, times its weight.

    For a count it is a mean of the steps to one fewer and to one more. The weights are such that
    the sum estimates the score's covariance with a binomial count, by Stein's identity.
    """
    (a, b), (k, m) = _shapes(log_concentration, mean), chunk.observed.columns
    if not chunk.observed.has_noise:
        return chunk.weights * a * mean.q

    def step(k: Floats, m: Floats) -> Array:
        """From k successes to k + 1, with m failures besides."""
        return a / (a + jnp.maximum(k, 0)) * mean.q + b / (b + jnp.maximum(m, 0)) * mean.p

    up, down = chunk.rates(added=0.5)
    return chunk.weights * (k * down**2 * step(k - 1, m) + m * up**2 * step(k, m - 1))


class Rates(NamedTuple):
    """Made-up counts, for a start or a penalty."""

    up: Array
    down: Array
    trials: Array


def binomial_terms(chunk: Chunk, rates: Rates, coefficients: Array) -> Terms:
    """Those of a binomial fit, measured from a perfect one."""
    (mean, logit), (up, down, trials) = _means(chunk, coefficients), rates
    shortfall = up * mean.q - down * mean.p
    value = up * log_near_one(mean.p / up, -shortfall / up)
    value += down * log_near_one(mean.q / down, shortfall / down)
    parts = value, shortfall, up * mean.q**2 + down * mean.p**2
    return _weighted(chunk.weights * trials, parts, mean, logit)


def _of_values(
    a: Array, b: Array, mean: Point, x: Array, rest: Array
) -> tuple[Array, Array, Array]:
    """As the logit rises, α rises and β falls at the rate αq. And ψ′(α) = ψ′(α + 1) + 1 / α²."""
    rate, point = a * mean.q, Point.of(x, rest)
    along_a, along_b = beta.shape_scores(a, b, point)
    trigammas = sum(trigamma_remainder(z + 1) + quotient(1.0, z + 1) for z in (a, b))
    information = rate * (rate * trigammas) + mean.p**2 + mean.q**2
    return beta.log_density(a, b, point), rate * (along_a - along_b), information


def _of_counts(a: Array, b: Array, mean: Point, k: Array, m: Array) -> tuple[Array, Array, Array]:
    """Prior × likelihood / posterior, at the posterior's centre, as in ``log_marginal``.

    The score is αq (ψ(α + k) − ψ(α) − ψ(β + m) + ψ(β)), with ψ(z) = log(z + 8) + gap(z) − 1 / z.
    """
    rate, x, big_a, big_b = a * mean.q, beta.centre(a + k, b + m), a + SHIFT, b + SHIFT
    # These are ``logs_over_centre``, from an offset that keeps its digits when α dwarfs k.
    total = big_a + big_b + k + m
    offset = quotient(big_b, total) * k - quotient(big_a, total) * m
    log_p = stored(log_near_one(x.p * (1 + quotient(big_b, big_a)), quotient(offset, big_a)))
    log_q = stored(log_near_one(x.q * (1 + quotient(big_a, big_b)), quotient(-offset, big_b)))
    prior = (a - 1) * log_p + (b - 1) * log_q + beta.log_density_at_centre(a, b)
    binomial = beta.log_density(k + 1, m + 1, x) - jnp.log1p(k + m)
    value = prior + binomial - beta.log_density_at_centre(a + k, b + m)

    def of_side(z: Array, count: Array, other: Array) -> tuple[Array, Array]:
        share = quotient(count, z + count)
        digammas = digamma_gap(z + count, SHIFT) - digamma_gap(z, SHIFT)
        trigammas = trigamma_remainder(z + 1) - trigamma_remainder(z + count + 1)
        trigammas += quotient(quotient(count, z + count + 1), z + 1)
        information = rate * (rate * trigammas) + other**2 * share * (2 - share)
        return rate * digammas + other * share, information

    (up, of_a), (down, of_b) = of_side(a, k, mean.q), of_side(b, m, mean.p)
    return value, rate * (log_p - log_q) + up - down, of_a + of_b
