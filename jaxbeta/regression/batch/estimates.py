"""Each row's coefficients, at the concentration that the prior and its own data give it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta.fitting.search.estimate import Status
from jaxbeta.regression.batch import concentration
from jaxbeta.regression.batch.cells import terms
from jaxbeta.regression.batch.concentration import LOOSE, LeastSquares, Likelihood, Rough
from jaxbeta.regression.batch.maximum import maximum
from jaxbeta.regression.batch.orthogonal import Basis, independent_columns, null_directions
from jaxbeta.regression.batch.prior import ConcentrationPrior, bin_masses
from jaxbeta.regression.batch.rows import Chunk, Model, Rows, on_chunks
from jaxbeta.runtime.arrays import Floats, collinearity_limit, matmul
from jaxbeta.runtime.tracing import jit

_FLAT = 0.01  # a fall in the log-likelihood that is as good as none


class RowFits(NamedTuple):
    """Each array leads with the batch axes."""

    coefficients: Array
    covariance: Array  # in the directions that the data determine
    unbounded: Array  # the directions that they do not, one on each line, and zeros
    unseen: Array  # those in which no cell of the row moves at all
    concentration: Array
    own_concentration: Array  # without the prior
    mean: Array
    log_likelihood: Array
    n: Array
    status: Array

    @jit
    def combined(self, matrix: Floats) -> tuple[Array, Array]:
        """The estimates of ``matrix @ coefficients``, and their standard errors.

        One with no finite maximum has an infinite error. One that the row does not see is NaN.
        """
        matrix = jnp.asarray(matrix, self.coefficients.dtype)

        def moves_along(directions: Array) -> Array:
            noise = collinearity_limit(matrix.dtype) * matmul(abs(directions), abs(matrix.T))
            return jnp.any(jnp.abs(matmul(directions, matrix.T)) > noise, axis=-2)

        is_unseen, is_unbounded = moves_along(self.unseen), moves_along(self.unbounded)
        variance = jnp.sum(matmul(self.covariance, matrix.T) * matrix.T, axis=-2)
        stderr = jnp.where(is_unbounded, jnp.inf, jnp.sqrt(jnp.where(is_unbounded, 1, variance)))
        estimate = matmul(self.coefficients, matrix.T)
        return jnp.where(is_unseen, jnp.nan, estimate), jnp.where(is_unseen, jnp.nan, stderr)


class Posterior(NamedTuple):
    """That of each row's log concentration."""

    rough: Rough
    coefficients: Array  # the best at each node
    log_likelihoods: Array  # with those
    likelihood: Likelihood
    masses: Array  # of the bins
    mean: Array

    @classmethod
    def of(cls, chunk: Chunk, prior: ConcentrationPrior) -> "Posterior":
        squares, (location, scale) = LeastSquares.of(chunk), prior.at(chunk.logit_mean)
        rough = squares.refined(chunk)
        # The nodes must lie where the posterior does, which for a short row is near the prior.
        centre = location + (rough.log_concentration - location) * (1 - 1 / (1 + squares.df**2))
        rough, samples = rough._replace(log_concentration=centre), len(chunk.design)
        coefficients, values, adjustments = concentration.profile(chunk, rough, LOOSE)
        likelihood = Likelihood.of(chunk, rough, values + adjustments, squares.df)
        masses = jnp.exp(likelihood.logs) * bin_masses(centre, location, scale, samples)
        masses /= masses.sum(axis=0)
        places = concentration.bins(samples).astype(centre.dtype)[:, None] + centre
        # A prior that lies beyond the bins has its mass at its own location.
        beyond = location - jnp.clip(location, places[0], places[-1])
        mean = jnp.sum(masses * places, axis=0) + beyond * jnp.where(
            beyond > 0, masses[-1], masses[0]
        )
        return cls(rough, coefficients, values, likelihood, masses, mean)

    def best(self, chunk: Chunk, at_nodes: Array) -> tuple[Array, Array]:
        """The best coefficients at the mean, from those at the nodes; and whether they are found."""
        start = concentration.nearest(at_nodes, self.mean - self.rough.log_concentration)
        coefficients, gain = maximum(terms, chunk, self.mean, start, tight(start))
        return coefficients, gain < _FLAT


def tight(like: Array) -> float:
    """The tolerance of a log-likelihood that is reported."""
    return 1e-10 if like.dtype == jnp.float64 else 1e-5


def fit_rows(model: Model, design: Floats, prior: ConcentrationPrior, rows: Rows) -> RowFits:
    return on_chunks(_fit, model, design, rows, prior)


def _fit(chunk: Chunk, prior: ConcentrationPrior) -> RowFits:
    posterior, is_used = Posterior.of(chunk, prior), chunk.weights > 0
    coefficients, is_found = posterior.best(chunk, posterior.coefficients)
    cells = terms(chunk, posterior.mean, coefficients)
    # A cell at an end that the fit has reached, as nearly as the search goes, holds nothing back.
    is_spent = (jnp.minimum(*chunk.observed.columns) == 0) & (
        abs(cells.score) < 100 * tight(cells.score)
    )
    holds = is_used & ~is_spent
    is_bounded = independent_columns(chunk.design, holds)
    covariance = Basis.of(chunk.design, cells.curvature, is_bounded).inverse
    log_likelihood = cells.value.sum(axis=0)
    status = jnp.select(
        [~chunk.is_valid, ~(is_found & jnp.isfinite(log_likelihood)), ~is_bounded.all(axis=0)],
        [Status.INVALID_DATA, Status.MAX_STEPS, Status.BOUNDARY],
        Status.CONVERGED,
    )

    def known(value: Array) -> Array:
        return jnp.where(chunk.is_valid, value, jnp.nan)

    return RowFits(
        coefficients=known(coefficients),
        covariance=known(covariance),
        unbounded=null_directions(chunk.design, holds),
        unseen=null_directions(chunk.design, is_used),
        concentration=known(jnp.exp(posterior.mean)),
        own_concentration=known(_peak(posterior.likelihood, len(chunk.design))),
        mean=known(jax.nn.sigmoid(chunk.logit_mean)),
        log_likelihood=known(log_likelihood),
        n=chunk.weights.sum(axis=0),
        status=status.astype(jnp.int32),
    )


def _peak(likelihood: Likelihood, samples: int) -> Array:
    """The likeliest concentration: 0 or ∞ if that is a limit, and NaN if all are as likely."""
    centre, logs = likelihood
    middles = concentration.bins(samples).astype(centre.dtype)[:, None]
    peak = jnp.exp(centre + jnp.max(jnp.where(logs == 0, middles, -jnp.inf), axis=0))
    at_zero, at_infinity = logs[0] > -_FLAT, logs[-1] > -_FLAT
    return jnp.select([at_zero & at_infinity, at_zero, at_infinity], [jnp.nan, 0, jnp.inf], peak)
