"""A likelihood-ratio test for each row, which allows for the doubt in its concentration.

At a known concentration the ratio is χ². Its tail is averaged over the posterior, which rests on
the residuals alone. In a normal model that gives the moderated t and F of Smyth (2004) exactly, and
it holds for any prior (Ignatiadis and Sen 2023).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaincc

from jaxbeta.regression.batch import concentration
from jaxbeta.regression.batch.cells import terms
from jaxbeta.regression.batch.concentration import LeastSquares
from jaxbeta.regression.batch.estimates import Posterior
from jaxbeta.regression.batch.prior import ConcentrationPrior
from jaxbeta.regression.batch.rows import Chunk, Model, Rows, on_chunks
from jaxbeta.runtime.arrays import Floats, matmul
from jaxbeta.runtime.tracing import jit


class RowTests(NamedTuple):
    statistic: Array  # at the row's fitted concentration
    df: Array
    p_value: Array


def test_rows(
    model: Model, design: Floats, prior: ConcentrationPrior, rows: Rows, contrast: Floats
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
    posterior, null = Posterior.of(chunk, prior), chunk.with_design(restricted)
    rough = posterior.rough._replace(coefficients=LeastSquares.of(null).coefficients)
    at_nodes, null_values, _ = concentration.profile(null, rough, concentration.LOOSE)

    def height(model: Chunk, at_nodes: Array) -> Array:
        coefficients, is_found = posterior.best(model, at_nodes)
        value = terms(model, posterior.mean, coefficients).value.sum(axis=0)
        return jnp.where(is_found & chunk.is_valid, value, jnp.nan)

    df = jnp.maximum(chunk.is_free.sum(axis=0) - null.is_free.sum(axis=0), 0)
    gap = height(chunk, posterior.coefficients) - height(null, at_nodes)
    statistic = jnp.maximum(2 * gap, 0) * (df > 0)
    # The ratio grows as the concentration does, so that its logarithm is nearly straight.
    logs = jnp.log(jnp.maximum(posterior.log_likelihoods - null_values, 0) + 1)
    halves = jnp.expm1(concentration.interpolated(logs, len(chunk.design)))
    tails = gammaincc(jnp.maximum(df, 1).astype(gap.dtype) / 2, jnp.clip(halves, 1e-20, 1e4))
    p_value = jnp.minimum(jnp.sum(posterior.masses * tails, axis=0), 1)
    p_value = jnp.where(statistic > 0, p_value, 1 + statistic)
    return RowTests(statistic, df.astype(jnp.int32), p_value)
