"""Each cell's log-likelihood, with its first two derivatives in the logit of its mean.

These are the beta's and the beta-binomial's. They share their logarithms, which makes them three
times as quick as ``Observed.derivatives``, and they hold their digits at any number of trials.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.numerics.elementary import log_near_one
from jaxbeta.numerics.point import Point, logit_limit
from jaxbeta.regression.batch.rows import Chunk
from jaxbeta.regression.model.links import LINKS, LinkName, Logit
from jaxbeta.runtime.fusion import quotient, stored
from jaxbeta.special import beta
from jaxbeta.special.stirling import SHIFT, digamma_gap, trigamma_remainder

LEAST_LOG_CONCENTRATION = -12.0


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


def greatest_log(like: Array) -> float:
    """That of a concentration, or of the odds of a mean, at which α and β are normal numbers."""
    return logit_limit(like) + LEAST_LOG_CONCENTRATION


@cache
def _predictor_limits(link: LinkName, greatest: float) -> tuple[float, float]:
    predictors = np.sinh(np.linspace(-20, 20, 4001))
    with np.errstate(all="ignore"):
        inside = predictors[np.abs(LINKS[link].logit(predictors).value) < greatest]
    return float(inside[0]), float(inside[-1])


def _means(chunk: Chunk, coefficients: Array) -> tuple[Point, Logit]:
    limits = _predictor_limits(chunk.model.link, greatest_log(coefficients))
    logit = LINKS[chunk.model.link].logit(jnp.clip(chunk.predictor(coefficients), *limits))
    return Point.from_logit(jnp.asarray(logit.value)), logit


def terms(chunk: Chunk, log_concentration: Array, coefficients: Array) -> Terms:
    (mean, logit), observed = _means(chunk, coefficients), chunk.observed
    total = jnp.exp(jnp.clip(log_concentration, LEAST_LOG_CONCENTRATION, greatest_log(mean.p)))
    if isinstance(observed, Exact):
        parts = _of_values(total * mean.p, total * mean.q, mean, observed.point)
    else:
        parts = _of_counts(
            total * mean.p, total * mean.q, mean, *map(jnp.asarray, observed.columns)
        )
    return Terms(*(stored(chunk.weights * part) for part in parts), mean, logit)


def binomial_terms(chunk: Chunk, trials: Array, coefficients: Array) -> Terms:
    """Those of a binomial fit to the rates, as if they had so many trials. It is for a start."""
    (mean, logit), (up, down) = _means(chunk, coefficients), chunk.rates(added=0.1)
    shortfall = up * mean.q - down * mean.p
    value = up * log_near_one(mean.p, -mean.q) + down * log_near_one(mean.q, -mean.p)
    parts = value, shortfall, up * mean.q**2 + down * mean.p**2
    return Terms(*(stored(chunk.weights * trials * part) for part in parts), mean, logit)


def _of_values(a: Array, b: Array, mean: Point, x: Point) -> tuple[Array, Array, Array]:
    """As the logit rises, α rises and β falls at the rate αq. And ψ′(α) = ψ′(α + 1) + 1 / α²."""
    rate, (along_a, along_b) = a * mean.q, beta.shape_scores(a, b, x)
    trigammas = sum(trigamma_remainder(z + 1) + quotient(1.0, z + 1) for z in (a, b))
    information = rate * (rate * trigammas) + mean.p**2 + mean.q**2
    return beta.log_density(a, b, x), rate * (along_a - along_b), information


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
