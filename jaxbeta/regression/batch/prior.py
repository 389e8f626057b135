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

from jaxbeta.regression.batch import concentration
from jaxbeta.regression.batch.concentration import LOOSE, LeastSquares, Likelihood
from jaxbeta.regression.batch.maximum import Step, climb, implicit_change
from jaxbeta.regression.batch.rows import Chunk, Model, Rows, on_chunks
from jaxbeta.runtime.arrays import Floats, eigh, matmul
from jaxbeta.runtime.tracing import jit, jit_with_static
from jaxbeta.runtime.trees import flattened

MOST_ROWS = 2048  # that it is learned from
_LEVELS = (1 - np.cos(np.linspace(0, np.pi, 11))) / 2  # of the quantiles that are the knots
# The variances of the walks of the location and the log scale, for each unit of the logit.
_WALKS = np.array([0.25, 0.05])
# Few rows leave the scale near this. Its own prior is a gamma, and so rules out 0.
_USUAL_SCALE, _SCALE_SHAPE = 1.0, 2.0
_USUAL_LOCATION, _LOCATION_SD = 3.0, 10.0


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


def bin_masses(centre: Array, location: Array, scale: Array, samples: int) -> Array:
    """From the t's tail beyond x, which is e² (3 − e) / 4 with e = 1 − |x| / √(x² + 4)."""
    middles = concentration.bins(samples).astype(centre.dtype)[:, None]
    x = ((middles[1:] + middles[:-1]) / 2 + (centre - location)) * (1 / scale)
    is_above, root = x > 0, jnp.sqrt(x * x + 4)
    e = 4 / (root * (root + jnp.where(is_above, x, -x)))
    tail = jnp.where(is_above, -0.25, 0.25) * e * e * (3 - e)
    ends = partial(jnp.diff, axis=0, prepend=0)
    return ends(is_above.astype(x.dtype), append=1) + ends(tail, append=0)


def learn_prior(model: Model, design: Floats, rows: Rows) -> ConcentrationPrior:
    if math.prod(rows.batch) > MOST_ROWS:
        rows = _sample(rows, on_chunks(_keys, model, design, rows))
    return _learned(len(design), *on_chunks(_evidence, model, design, rows))


def _keys(chunk: Chunk) -> tuple[Array, Array]:
    """An order that does not depend on the one given, nor, ties apart, on a mirror.

    Rows that say nothing of the concentration come last.
    """
    squares, logit = LeastSquares.of(chunk), chunk.logit_mean
    key = jnp.log(squares.variance) + jnp.abs(logit) / 8
    return lax.stop_gradient((logit, jnp.where(squares.df > 0, key, jnp.inf)))


@jit
def _evenly_spaced(keys: tuple[Array, Array]) -> Array:
    logit, key = jax.tree.map(jnp.ravel, keys)
    useful = jnp.maximum(jnp.sum(key < jnp.inf), MOST_ROWS)
    places = (jnp.arange(MOST_ROWS) + 0.5) * (useful / MOST_ROWS)
    return jnp.lexsort((logit, key))[places.astype(int)]


def _sample(rows: Rows, keys: tuple[Array, Array]) -> Rows:
    chosen = _evenly_spaced(keys)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[chosen], flattened(rows, rows.batch))


def _evidence(chunk: Chunk) -> tuple[Likelihood, Array, Array]:
    squares = LeastSquares.of(chunk)
    rough = squares.refined(chunk)
    _, values, adjustments = concentration.profile(chunk, rough, LOOSE)
    likelihood = Likelihood.of(chunk, rough, values + adjustments, squares.df)
    return (
        likelihood,
        chunk.logit_mean,
        (squares.df > 0) & jnp.isfinite(likelihood.logs).all(axis=0),
    )


class _Evidence(NamedTuple):
    """What the rows say, and where they lie between the knots."""

    centre: Array
    heights: Array  # of the likelihood, in each bin
    shares: Array  # (knots, rows), which are 0 for a row that says nothing
    gaps: Array  # between the knots

    def log_marginals(self, samples: int, at: Array) -> Array:
        """Their sum, given each row's location and log scale."""
        masses = bin_masses(self.centre, at[0], jnp.exp(at[1]), samples)
        marginals = jnp.log(jnp.sum(self.heights * masses, axis=0))
        return jnp.sum(marginals * self.shares.sum(axis=0))

    def log_hyperprior(self, curves: Array) -> Array:
        walks = jnp.sum(jnp.diff(curves) ** 2 / (_WALKS.astype(curves.dtype)[:, None] * self.gaps))
        level = jnp.mean((curves[0] - _USUAL_LOCATION) ** 2) / _LOCATION_SD**2
        scale = jnp.mean(curves[1] - jnp.exp(curves[1]) / _USUAL_SCALE)
        return _SCALE_SHAPE * scale - (walks + level) / 2

    def expansion(self, samples: int, curves: Array) -> tuple[Array, Array, Array]:
        """The log-posterior of the two curves, its gradient, and minus its Hessian."""
        at, size = matmul(curves, self.shares), curves.size
        (value, slopes), bend = jax.linearize(
            jax.value_and_grad(partial(self.log_marginals, samples)), at
        )
        # A row's term depends on its own two numbers alone, so two directions give every Hessian.
        bends = jax.vmap(lambda way: bend(way[:, None] + 0 * at)[1])(jnp.eye(2, dtype=at.dtype))
        hessian = matmul(bends[:, :, None] * self.shares, self.shares.T).swapaxes(1, 2)
        hessian += jax.hessian(self.log_hyperprior)(curves)
        prior, gradient = jax.value_and_grad(self.log_hyperprior)(curves)
        gradient += matmul(slopes, self.shares.T)
        return value + prior, gradient.ravel(), -hessian.reshape(size, size)


def _inverse(information: Array) -> Array:
    """With its eigenvalues made positive."""
    scales = lax.rsqrt(jnp.abs(jnp.diag(information)))
    values, vectors = eigh(information * scales * scales[:, None])
    vectors = vectors * scales[:, None]
    return jnp.asarray(matmul(vectors / jnp.maximum(jnp.abs(values), 1e-7), vectors.T))


@jit_with_static(0)
def _learned(
    samples: int, likelihood: Likelihood, logit: Array, tells: Array
) -> ConcentrationPrior:
    (centre, logs), logit, tells = flattened((likelihood, logit, tells), tells.shape)
    dtype, count = logit.dtype, len(_LEVELS)

    def quantiles(values: Array, levels: Floats) -> Array:
        ordered = jnp.sort(jnp.where(tells, values, jnp.max(values, where=tells, initial=0)))
        places = jnp.asarray(levels, dtype) * jnp.maximum(tells.sum() - 1, 0)
        return jnp.interp(places, jnp.arange(len(values), dtype=dtype), ordered)

    knots = quantiles(logit, _LEVELS) + jnp.linspace(-0.1, 0.1, count, dtype=dtype)
    shares = jax.vmap(partial(jnp.interp, logit, knots))(jnp.eye(count, dtype=dtype)) * tells
    heights = jnp.exp(jnp.where(tells, logs.T, 0))
    evidence = _Evidence(jnp.where(tells, centre, 0), heights, shares, jnp.diff(knots))
    held = lax.stop_gradient(evidence)

    def step_at(position: Array) -> Step:
        value, gradient, information = held.expansion(samples, position.reshape(2, -1))
        change = jnp.sum(_inverse(information) * gradient, axis=1)
        parts = value, change, jnp.sum(gradient * change) / 2, 2 * jnp.abs(change).max()
        return Step(*(part[..., None] for part in parts))

    start = jnp.repeat(jnp.append(quantiles(held.centre, np.array([0.5])), -0.5), count)
    best = climb(step_at, start[:, None], 1e-6)[0][:, 0]
    _, gradient, information = evidence.expansion(samples, best.reshape(2, -1))
    best += implicit_change(jnp.sum(_inverse(lax.stop_gradient(information)) * gradient, axis=1))
    location, log_scale = best.reshape(2, -1)
    return ConcentrationPrior(knots, location, _widened(evidence, jnp.exp(log_scale)))


def _widened(evidence: _Evidence, scale: Array) -> Array:
    return scale
