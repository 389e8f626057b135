"""A likelihood-ratio test for each row, which allows for the doubt in its concentration.

At a known concentration the ratio is χ². Its tail is averaged over the posterior, which rests on
the residuals alone. In a normal model that gives the moderated t and F of Smyth (2004) exactly, and
it holds for any prior (Ignatiadis and Sen 2023).

With few successes or few failures, the ratio is larger than a χ²: 0 against 4 would have p = 0.02,
where the exact mid-p is 0.06. So a penalty pulls the full model towards the null fit, with the
weight of one count. That gives 0.055. A row with no cell at an end has no penalty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaincc

from jaxbeta.numerics.point import Point
from jaxbeta.regression.batch.cells import Rates, Terms, binomial_terms, terms
from jaxbeta.regression.batch.concentration import FLAT, LeastSquares, Profile, Rough, interpolated
from jaxbeta.regression.batch.estimates import ConcentrationPosterior
from jaxbeta.regression.batch.maximum import TOLERANCE, maximum
from jaxbeta.regression.batch.prior import ConcentrationPrior
from jaxbeta.regression.batch.rows import Chunk, Model, Responses, on_chunks
from jaxbeta.runtime.arrays import Floats, matmul
from jaxbeta.runtime.tracing import jit

_CERTAIN = 1e4  # half of a χ² whose tail is 0 in any floating type


class RowTests(NamedTuple):
    statistic: Array  # at the row's fitted concentration
    df: Array  # 0 if the row's cells cannot address the hypothesis, and then the others are NaN
    p_value: Array


def test_rows(
    model: Model, design: Floats, prior: ConcentrationPrior, rows: Responses, contrast: Floats
) -> RowTests:
    """Of ``contrast @ coefficients == 0``, for a matrix with independent lines."""
    return on_chunks(_test, model, design, rows, prior, _restricted(design, contrast))


@jit
def _restricted(design: Floats, contrast: Floats) -> Array:
    """The design under the hypothesis. It keeps its shape, with a column of zeros for each line."""
    sizes = jnp.linalg.norm(lax.stop_gradient(design), axis=0)
    sizes = jnp.where(sizes > 0, sizes, 1)
    basis, _ = jnp.linalg.qr(lax.stop_gradient(contrast / sizes).T.astype(sizes.dtype), "complete")
    return jnp.asarray(matmul(design / sizes, basis * (jnp.arange(len(basis)) >= len(contrast))))


def _test(chunk: Chunk, prior: ConcentrationPrior, restricted: Array) -> RowTests:
    posterior, null = ConcentrationPosterior.of(chunk, prior), chunk.with_design(restricted)
    df, at = jnp.maximum(chunk.is_free.sum(axis=0) - null.is_free.sum(axis=0), 0), posterior.mean
    profile = Profile.of(
        null, Rough(LeastSquares.of(null).coefficients, posterior.likelihood.centre)
    )

    best, null_gain = maximum(terms, null, at, profile.start_at(posterior.offset))
    under_null = terms(null, at, best)
    given = at, _penalty(chunk, at, under_null.mean, df)
    best, gain = maximum(_penalised, chunk, given, posterior.profile.start_at(posterior.offset))
    statistic = 2 * jnp.sum(_penalised(chunk, given, best).value - under_null.value, axis=0)
    statistic = jnp.where(statistic < 10 * TOLERANCE, 0, statistic)

    halves = jnp.clip(_growth(posterior, profile) * statistic / 2, TOLERANCE, _CERTAIN)
    tails = gammaincc(jnp.maximum(df, 1).astype(at.dtype) / 2, halves)
    p_value = jnp.where(statistic == 0, 1, jnp.minimum(jnp.sum(posterior.masses * tails, 0), 1))
    is_known = (df > 0) & (jnp.maximum(gain, null_gain) < FLAT * (1 + FLAT * statistic))
    statistic, p_value = (jnp.where(is_known, value, jnp.nan) for value in (statistic, p_value))
    return RowTests(statistic, df.astype(jnp.int32), p_value)


def _penalty(chunk: Chunk, log_concentration: Array, mean: Point, df: Array) -> Rates:
    """Counts at the null fit's rates, in full once half of the cells are at an end.

    Their number grows with the degrees of freedom as Bartlett's correction does.
    """
    rho = jax.nn.sigmoid(-log_concentration)
    trials = 1 / (rho + (1 - rho) * chunk.noise)  # as many independent ones as a cell is worth
    count = jnp.sum(chunk.weights * trials * mean.p * mean.q, axis=0)
    at_ends = jnp.sum(chunk.weights * chunk.is_at_end, axis=0)
    sparsity = jnp.minimum(2 * at_ends / jnp.maximum(chunk.weights.sum(axis=0), 1), 1)
    added = sparsity * (df.astype(rho.dtype) + 2) / 3
    return Rates(mean.p, mean.q, trials * added / jnp.maximum(count, 1))


def _penalised(chunk: Chunk, given: tuple[Array, Rates], coefficients: Array) -> Terms:
    own, added = terms(chunk, given[0], coefficients), binomial_terms(chunk, given[1], coefficients)
    value, score, information = map(jnp.add, own[:3], added[:3])
    return Terms(value, score, information, own.mean, own.logit)


def _growth(posterior: ConcentrationPosterior, null: Profile) -> Array:
    """The likelihood ratio in each bin, over that at the fitted concentration.

    It carries the statistic to the other bins, which spares fitting the penalised model in each.
    """
    gaps = jnp.maximum(posterior.profile.log_likelihood - null.log_likelihood, 0)
    logs, places = interpolated(jnp.log(gaps + FLAT / 10)), posterior.likelihood.places
    return jnp.exp(logs - jax.vmap(jnp.interp, (0, 1, 1))(posterior.mean, places, logs))
