"""The prior of the log concentration, learned across the rows by marginal likelihood.

It is Student's t with four degrees of freedom, whose tails leave an odd row to itself. Its location
and its scale each follow the logit of a row's mean, under a random walk that keeps them smooth.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxbeta.regression.batch.concentration import LeastSquares, Likelihood, Profile
from jaxbeta.regression.batch.maximum import Step, climb, implicit
from jaxbeta.regression.batch.rows import Chunk, Model, Responses, on_chunks
from jaxbeta.runtime.arrays import Floats, eigh, inverse, matmul
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.sharding import gathering
from jaxbeta.runtime.tracing import jit
from jaxbeta.runtime.trees import flattened

MOST_ROWS = 2048  # that it is learned from
_LEVELS = (1 - np.cos(np.linspace(0, np.pi, 11))) / 2  # of the quantiles that are the knots
# The variances of the walks of the location and the log scale, for each unit of the logit.
_WALKS = np.array([0.25, 0.05])
# Few rows leave the scale near this. Its own prior is a gamma, and so rules out 0.
_USUAL_SCALE, _SCALE_SHAPE = 1.0, 2.0
_FINEST_SCALE = 0.06  # that the bins resolve
_USUAL_LOCATION, _LOCATION_SD = 3.0, 10.0
_WIDEST = 3.0  # beyond which the mass of a prior for counts would lie at the binomial limit


class ConcentrationPrior(NamedTuple):
    knots: Array  # logits of the mean, between which the next two are linear
    location: Array
    scale: Array

    def at(self, logit_mean: Floats) -> tuple[Array, Array]:
        location, scale = (jnp.interp(logit_mean, self.knots, y) for y in self[1:])
        return location, scale

    def quantile(self, logit_mean: Floats, level: float) -> Array:
        """That of the concentration itself."""
        location, scale = self.at(logit_mean)
        return jnp.exp(location + scale * float(special.stdtrit(4, level)))


def _edges(places: Array, location: Array, scale: Array) -> Array:
    """Those between the bins, as values of Student's t."""
    return ((places[1:] + places[:-1]) / 2 - location) * (1 / scale)


def bin_masses(places: Array, location: Array, scale: Array) -> Array:
    """From the t's tail beyond x, which is e² (3 − e) / 4 with e = 1 − |x| / √(x² + 4)."""
    x = _edges(places, location, scale)
    is_above, root = x > 0, jnp.sqrt(x * x + 4)
    e = 4 / (root * (root + jnp.where(is_above, x, -x)))
    tail = stored(jnp.where(is_above, -0.25, 0.25) * e * e * (3 - e))
    tail = jnp.pad(tail, [(1, 1), (0, 0)])
    is_above = jnp.pad(is_above, [(1, 1), (0, 0)], constant_values=[(False, True), (False, False)])
    return jnp.diff(is_above, axis=0) + jnp.diff(tail, axis=0)


def learn_prior(model: Model, design: Floats, rows: Responses) -> ConcentrationPrior:
    if math.prod(rows.batch) > MOST_ROWS:
        rows = gathering(_sample)(rows, on_chunks(_keys, model, design, rows))
    return gathering(_learned)(*on_chunks(_evidence, model, design, rows))


def _keys(chunk: Chunk) -> tuple[Array, Array]:
    """An order that does not depend on the one given, nor, ties apart, on a mirror.

    Rows that say nothing of the concentration come last.
    """
    squares, logit = LeastSquares.of(chunk), chunk.logit_mean
    key = jnp.log(squares.variance) + jnp.abs(logit) / 8  # a little of the mean, to part ties
    return lax.stop_gradient((logit, jnp.where(squares.df > 0, key, jnp.inf)))


@jit
def _sample(rows: Responses, keys: tuple[Array, Array]) -> Responses:
    """Rows that are evenly spaced in that order."""
    logit, key = jax.tree.map(jnp.ravel, keys)
    useful = jnp.maximum(jnp.sum(key < jnp.inf), MOST_ROWS)
    places = (jnp.arange(MOST_ROWS) + 0.5) * (useful / MOST_ROWS)
    chosen = jnp.lexsort((logit, key))[places.astype(int)]
    return jax.tree.map(lambda leaf: leaf[chosen], flattened(rows, rows.batch))


def _evidence(chunk: Chunk) -> tuple[Likelihood, Array, Array]:
    """Each row's likelihood, the logit of its mean, and whether it has anything to tell."""
    squares = LeastSquares.of(chunk)
    rough = squares.refined(chunk)
    likelihood = Likelihood.of(rough.log_concentration, Profile.of(chunk, rough), squares.df)
    tells = (squares.df > 0) & jnp.isfinite(likelihood.logs).all(axis=0)
    return likelihood, chunk.logit_mean, tells


class _Evidence(NamedTuple):
    """What the rows say, and where they lie between the knots."""

    places: Array  # (bins, rows)
    heights: Array  # of the likelihood, in each bin
    shares: Array  # (knots, rows), which are 0 for a row that says nothing
    gaps: Array  # between the knots

    def of_rows(self, location: Array, scale: Array) -> tuple[Array, Array]:
        """The gradient and Hessian of each row's log marginal, in its location and log scale.

        An edge at x passes mass upward at the density f(x) times −dx, and f′ = −5x f / (x² + 4).
        """
        x = _edges(self.places, location, scale)
        marginal = jnp.sum(self.heights * bin_masses(self.places, location, scale), axis=0)
        over = 1 / (x * x + 4)
        flow = stored(jnp.diff(self.heights, axis=0) * 12 * over**2 * jnp.sqrt(over))
        fall = 5 * x * over
        shift, spread, shifts, both, spreads = (
            jnp.sum(flow * factor, axis=0) / marginal
            for factor in (1, x, fall, fall * x - 1, (fall * x - 1) * x)
        )
        gradient = jnp.stack([shift / scale, spread])
        hessian = jnp.array([[shifts / scale**2, both / scale], [both / scale, spreads]])
        return gradient, hessian - gradient * gradient[:, None]

    def log_hyperprior(self, curves: Array) -> Array:
        walks = jnp.sum(jnp.diff(curves) ** 2 / (_WALKS.astype(curves.dtype)[:, None] * self.gaps))
        level = jnp.mean((curves[0] - _USUAL_LOCATION) ** 2) / _LOCATION_SD**2
        scale = jnp.exp(curves[1])
        spread = _SCALE_SHAPE * (curves[1] - scale / _USUAL_SCALE) - (_FINEST_SCALE / scale) ** 2
        return spread.mean() - (walks + level) / 2

    def derivatives(self, position: Array) -> tuple[Array, Array]:
        """The gradient of the log-posterior of the two curves, and minus its Hessian."""
        curves = position.reshape(2, -1)
        location, log_scale = matmul(curves, self.shares)
        slopes, bends = self.of_rows(location, jnp.exp(log_scale))
        hessian = matmul(bends[:, :, None] * self.shares, self.shares.T).swapaxes(1, 2)
        hessian += jax.hessian(self.log_hyperprior)(curves)
        gradient = matmul(slopes, self.shares.T) + jax.grad(self.log_hyperprior)(curves)
        return gradient.ravel(), -hessian.reshape(curves.size, -1)


def _step(evidence: _Evidence, position: Array) -> Step:
    """It goes uphill, since the information's eigenvalues are made positive."""
    gradient, information = evidence.derivatives(position)
    scales = lax.rsqrt(jnp.abs(jnp.diag(information)))
    values, vectors = eigh(information * scales * scales[:, None])
    along = matmul(gradient * scales, vectors) / jnp.maximum(jnp.abs(values), 1e-7)
    change = scales * matmul(vectors, along)
    return Step(change, gradient, change, 2 * jnp.abs(change).max())


def _inverse(matrix: Array) -> Array:
    """``inverse`` has no derivative in reverse mode, but a step of Newton's method from it has."""
    held = inverse(lax.stop_gradient(matrix))
    return jnp.asarray(2 * held - matmul(held, matmul(matrix, held)))


def _newton_step(position: Array, of_hessian: _Evidence, of_gradient: _Evidence) -> Array:
    covariance = _inverse(of_hessian.derivatives(position)[1])
    return jnp.asarray(matmul(covariance, of_gradient.derivatives(position)[0]))


def _quantiles(values: Array, where: Array, levels: np.ndarray) -> Array:
    ordered = jnp.sort(jnp.where(where, values, jnp.max(values, where=where, initial=0)))
    ranks = jnp.asarray(levels, values.dtype) * jnp.maximum(where.sum() - 1, 0)
    return jnp.interp(ranks, jnp.arange(len(values), dtype=values.dtype), ordered)


@jit
def _learned(likelihood: Likelihood, logit: Array, tells: Array) -> ConcentrationPrior:
    (centre, logs), logit, tells = flattened((likelihood, logit, tells), tells.shape)
    likelihood = Likelihood(jnp.where(tells, centre, 0), jnp.where(tells, logs.T, 0))
    dtype, count = logit.dtype, len(_LEVELS)
    knots = _quantiles(logit, tells, _LEVELS) + jnp.linspace(-0.1, 0.1, count, dtype=dtype)  # apart
    shares = jax.vmap(partial(jnp.interp, logit, knots))(jnp.eye(count, dtype=dtype)) * tells
    evidence = _Evidence(likelihood.places, jnp.exp(likelihood.logs), shares, jnp.diff(knots))

    start = jnp.repeat(jnp.append(_quantiles(centre, tells, np.array([0.5])), -0.5), count)
    best, _ = climb(partial(_step, lax.stop_gradient(evidence)), lax.stop_gradient(start), False)
    best = implicit(_newton_step, evidence, best)
    location, log_scale = best.reshape(2, -1)

    # Few rows leave the location in doubt, and the more so for each having had a say in it.
    doubt = jnp.abs(jnp.diag(_inverse(evidence.derivatives(best)[1][:count, :count])))
    doubt /= 1 - 0.9 / jnp.maximum(shares.sum(), 1)  # n / (n − 1), but finite for one row
    scale = jnp.sqrt(jnp.exp(2 * log_scale) + jnp.minimum(doubt, _WIDEST**2))
    return ConcentrationPrior(knots, location, scale)
