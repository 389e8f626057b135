"""What a row says of its log concentration, once its coefficients are integrated out.

The likelihood is maximised over them at a few nodes around a rough estimate, adjusted as by Cox
and Reid (1987), and interpolated onto narrow bins. Any prior is then a mass for each bin.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.regression.batch.cells import binomial_terms, terms
from jaxbeta.regression.batch.maximum import maximum
from jaxbeta.regression.batch.orthogonal import Basis
from jaxbeta.regression.batch.rows import Chunk
from jaxbeta.regression.model.links import LINKS
from jaxbeta.runtime.arrays import matmul

# From the rough estimate, in the order of a visit. Small p values depend on the lower side.
_NODES = np.array([0, 0.8, 1.8, 3.2, 5.5, -0.8, -1.8, -3.2, -5.5, -9])
_BINS = 64
LOOSE = 1e-2  # a tolerance, after which one more Newton step leaves about its square
# Each cell's least information, so that a group of zeros says nothing of the concentration.
_LEAST_INFORMATION = 1e-4
_LEAST_RHO = 1e-18


class Rough(NamedTuple):
    """A fit by moments, which places the nodes."""

    coefficients: Array
    log_concentration: Array


class LeastSquares(NamedTuple):
    """A fit to the link of the rates."""

    coefficients: Array
    variance: Array
    df: Array  # that tell of the concentration

    @classmethod
    def of(cls, chunk: Chunk) -> "LeastSquares":
        link, (p, q) = LINKS[chunk.model.link], chunk.rates(added=0.1)
        eps = jnp.finfo(p.dtype).eps
        linked = jnp.log(p / q) if link.is_logit else link.forward(jnp.clip(p, eps, 1 - eps))
        basis = Basis.of(chunk.design, chunk.weights, chunk.is_free)
        coefficients = basis.solve(chunk.weights * (linked - chunk.offset))
        squares = jnp.sum(chunk.weights * (linked - chunk.predictor(coefficients)) ** 2, axis=0)
        if chunk.observed.has_noise:
            # Single trials say nothing of it, and nor does a row that is all at one end.
            kinds = (*(rate > 0 for rate in chunk.rates()), chunk.noise < 1)
            tells = jnp.all(jnp.any(jnp.stack(kinds) & (chunk.weights > 0), axis=1), axis=0)
        else:
            # The likelihood of a perfect fit rises without end.
            tells = squares > (8 * eps) ** 2 * jnp.sum(chunk.weights * (1 + linked**2), axis=0)
        df = jnp.where(tells, chunk.residual_df, 0)
        return cls(coefficients, squares / jnp.maximum(df, 1) + eps**2, df)

    def refined(self, chunk: Chunk) -> Rough:
        """By a binomial fit and Williams's (1982) estimate of ρ, which is 1 / (α + β + 1)."""
        noise, logit = chunk.noise, chunk.logit_mean
        spread = self.variance / (2 + 2 * jnp.cosh(logit))
        trials = 1 / (noise if chunk.observed.has_noise else jnp.maximum(spread, _LEAST_RHO))
        coefficients, _ = maximum(binomial_terms, chunk, trials, self.coefficients, LOOSE)
        (up, down), mean = chunk.rates(), binomial_terms(chunk, trials, coefficients).mean
        shortfall = up * mean.q - down * mean.p
        squares = shortfall * (shortfall / (mean.p * mean.q))
        size = jnp.maximum(chunk.weights.sum(axis=0), 1)
        excess = squares * size / jnp.maximum(self.df, 1) - noise
        # Below its standard error under the binomial, ρ is as good as 0.
        least = 1 / (jnp.sqrt(size) * (1 + jnp.max(chunk.weights / size * trials, axis=0) * size))
        least = least if chunk.observed.has_noise else _LEAST_RHO
        rho = 0.5 * jnp.ones_like(size)
        for _ in range(3 if chunk.observed.has_noise else 1):
            weights = chunk.weights * (rho / (rho + noise)) ** 2
            total = jnp.sum(weights * (1 - noise), axis=0)
            rho = jnp.sum(weights * excess, axis=0) / jnp.where(total > 0, total, 1)
            rho = jnp.clip(rho, least, 0.95)
        return Rough(coefficients, jnp.log1p(-rho) - jnp.log(rho))


def profile(chunk: Chunk, rough: Rough, tolerance: float) -> tuple[Array, Array, Array]:
    """At each node: the best coefficients, the log-likelihood, and Cox and Reid's adjustment.

    That is taken for the logit, with which it is the same under every link in a design of groups.
    """

    def visit(starts: Array, node: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        at = rough.log_concentration + node
        start = jnp.where(node < 0, starts[0], starts[1])
        best, _ = maximum(terms, chunk, at, start, tolerance)
        cells = terms(chunk, at, best)
        information = cells.information + _LEAST_INFORMATION * chunk.weights
        adjustment = -Basis.of(chunk.design, information, chunk.is_free).log_determinant / 2
        starts = jnp.where(jnp.stack([node <= 0, node >= 0])[:, None, None], best, starts)
        return lax.stop_gradient(starts), (best, cells.value.sum(axis=0), adjustment)

    starts = jnp.stack([rough.coefficients] * 2)
    return lax.scan(jax.checkpoint(visit), starts, _NODES.astype(starts.dtype))[1]


class Likelihood(NamedTuple):
    """That of each row's log concentration. The outermost bins reach to infinity."""

    centre: Array
    logs: Array  # (bins, rows)

    @classmethod
    def of(cls, chunk: Chunk, rough: Rough, adjusted: Array, df: Array) -> "Likelihood":
        logs = interpolated(jnp.where(df > 0, adjusted - adjusted[0], 0), len(chunk.design))
        return cls(rough.log_concentration, logs - lax.stop_gradient(logs.max(axis=0)))


@cache
def bins(samples: int) -> np.ndarray:
    """Their middles, from the rough estimate. Near it they are finer than the likelihood's peak."""
    scale = min(0.8, 5 / samples**0.5)
    return scale * np.sinh(
        np.linspace(*np.arcsinh([_NODES.min() / scale, _NODES.max() / scale]), _BINS)
    )


@cache
def _interpolation(samples: int) -> np.ndarray:
    """Through the four nearest nodes, by 1, s, eˢ and e⁻ˢ: the forms of a log-likelihood's ends."""

    def forms(s: np.ndarray) -> np.ndarray:
        return np.array([np.ones_like(s), s, np.exp(s), np.exp(-s)])

    order, matrix = np.argsort(_NODES), np.zeros((_BINS, len(_NODES)))
    for row, at in zip(matrix, bins(samples), strict=True):
        first = np.clip(np.searchsorted(_NODES[order], at) - 2, 0, len(_NODES) - 4)
        near = order[first : first + 4]
        row[near] = np.linalg.solve(forms(_NODES[near] - at), forms(np.zeros(())))
    return matrix


def interpolated(at_nodes: Array, samples: int) -> Array:
    return matmul(jnp.asarray(_interpolation(samples), at_nodes.dtype), at_nodes)


def nearest(at_nodes: Array, offset: Array) -> Array:
    """For each row, its entry for the node that is nearest to this offset."""
    distances = jnp.abs(_NODES.astype(offset.dtype)[:, None] - offset)
    return jnp.take_along_axis(at_nodes, jnp.argmin(distances, axis=0)[None, None], axis=0)[0]
