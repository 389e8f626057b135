"""Each row's coefficients, at the concentration that the prior and its own data give it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta.fitting.search.estimate import Status
from jaxbeta.regression.batch.cells import is_in_range, terms
from jaxbeta.regression.batch.concentration import FLAT, LeastSquares, Likelihood, Profile
from jaxbeta.regression.batch.maximum import TOLERANCE, maximum
from jaxbeta.regression.batch.orthogonal import Basis, independent_columns, null_directions
from jaxbeta.regression.batch.prior import ConcentrationPrior, bin_masses
from jaxbeta.regression.batch.rows import Chunk, Model, Responses, on_chunks
from jaxbeta.runtime.arrays import Floats, collinearity_limit, matmul
from jaxbeta.runtime.tracing import jit


class RowFits(NamedTuple):
    """Each array leads with the batch axes."""

    coefficients: Array
    covariance: Array  # in the directions that the data determine
    unbounded: Array  # the directions that they do not, one on each line, and zeros
    unseen: Array  # those in which no cell of the row moves at all
    df: Array  # of Student's t, for an estimate over its standard error
    concentration: Array
    own_concentration: Array  # without the prior
    mean: Array
    log_likelihood: Array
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


class ConcentrationPosterior(NamedTuple):
    """That of each row's log concentration."""

    profile: Profile
    likelihood: Likelihood
    masses: Array  # of the bins
    mean: Array

    @classmethod
    def of(cls, chunk: Chunk, prior: ConcentrationPrior) -> "ConcentrationPosterior":
        squares, (location, scale) = LeastSquares.of(chunk), prior.at(chunk.logit_mean)
        rough = squares.refined(chunk)
        centre = squares.towards(chunk, location, rough.log_concentration)
        profile = Profile.of(chunk, rough._replace(log_concentration=centre))
        likelihood = Likelihood.of(centre, profile, squares.df)
        places = likelihood.places
        masses = jnp.exp(likelihood.logs) * bin_masses(places, location, scale)
        masses /= masses.sum(axis=0)
        # If the prior lies in an outermost bin, then that bin's mass is at the prior's location.
        beyond = location - jnp.clip(location, places[0], places[-1])
        shift = beyond * jnp.where(beyond > 0, masses[-1], masses[0])
        return cls(profile, likelihood, masses, jnp.sum(masses * places, axis=0) + shift)

    @property
    def offset(self) -> Array:
        """That of the mean, among the nodes."""
        return self.mean - self.likelihood.centre

    def student_df(self, chunk: Chunk) -> Array:
        """The logarithm of a χ² with ν degrees of freedom has a variance of about 2 / (ν − 1)."""
        rho = jax.nn.sigmoid(-self.likelihood.places)
        noise = jnp.average(chunk.noise, 0, jnp.where(chunk.is_valid, chunk.weights, 1))
        logs = jnp.log(rho + (1 - rho) * noise)
        variance = jnp.sum(self.masses * (logs - jnp.sum(self.masses * logs, axis=0)) ** 2, axis=0)
        return 1 + 2 / (variance + 1e-6)


def fit_rows(model: Model, design: Floats, prior: ConcentrationPrior, rows: Responses) -> RowFits:
    return on_chunks(_fit, model, design, rows, prior)


def _fit(chunk: Chunk, prior: ConcentrationPrior) -> RowFits:
    posterior, is_used = ConcentrationPosterior.of(chunk, prior), chunk.weights > 0
    start = posterior.profile.start_at(posterior.offset)
    coefficients, gain = maximum(terms, chunk, posterior.mean, start)
    cells = terms(chunk, posterior.mean, coefficients)
    # Only a cell at an end can be fitted with certainty. If the other cells then leave a direction
    # open, the likelihood has no finite maximum along it.
    least = 10 * collinearity_limit(start.dtype) ** 2 * cells.information.sum(axis=0)
    is_certain = chunk.is_at_end & (jnp.abs(cells.score) < jnp.maximum(100 * TOLERANCE, least))
    is_binding = is_used & ~is_certain
    is_bounded = independent_columns(chunk.design, is_binding)
    covariance = Basis.of(chunk.design, cells.curvature, is_bounded).inverse
    log_likelihood = cells.value.sum(axis=0)
    is_found = (gain < FLAT) & jnp.isfinite(log_likelihood)
    is_found &= jnp.all(is_in_range(chunk, coefficients) | ~is_binding, axis=0)
    status = jnp.select(
        [~chunk.is_valid, ~is_found, ~is_bounded.all(axis=0)],
        [Status.INVALID_DATA, Status.MAX_STEPS, Status.BOUNDARY],
        Status.CONVERGED,
    )

    def known(value: Array) -> Array:
        return jnp.where(chunk.is_valid, value, jnp.nan)

    return RowFits(
        coefficients=known(coefficients),
        covariance=known(covariance),
        unbounded=null_directions(chunk.design, is_binding),
        unseen=null_directions(chunk.design, is_used),
        df=known(posterior.student_df(chunk)),
        concentration=known(jnp.exp(posterior.mean)),
        own_concentration=known(posterior.likelihood.peak),
        mean=known(jax.nn.sigmoid(chunk.logit_mean)),
        log_likelihood=known(log_likelihood),
        status=status.astype(jnp.int32),
    )
