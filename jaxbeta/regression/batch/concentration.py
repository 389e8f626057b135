"""What a row says of its log concentration, once its coefficients are integrated out.

The likelihood is maximised over them at a few nodes around a rough estimate, adjusted for their
having been fitted, and interpolated onto narrow bins. Any prior is then a mass for each bin.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.numerics.point import Point
from jaxbeta.regression.batch.cells import Rates, binomial_terms, sensitivity, terms
from jaxbeta.regression.batch.maximum import maximum
from jaxbeta.regression.batch.orthogonal import Basis
from jaxbeta.regression.batch.rows import Chunk
from jaxbeta.regression.model.links import LINKS
from jaxbeta.runtime.arrays import Floats, collinearity_limit, matmul

# From the rough estimate, in the order of a visit. Small p values depend on the lower side.
_NODES = np.array([0, 0.8, 1.8, 3.2, 5.5, -0.8, -1.8, -3.2, -5.5, -9])
_NEAR = 1.8  # the peak lies within this
# The middles of the bins. Near the estimate they resolve the peak of a thousand samples.
_BINS = 0.4 * np.sinh(np.linspace(np.arcsinh(-9 / 0.4), np.arcsinh(5.5 / 0.4), 80))
FLAT = 0.01  # a fall in the log-likelihood that is as good as none
_START = 0.1  # of a success and of a failure, which keep a first fit finite
_LEAST_INFORMATION = 1e-4  # of a cell
_SKEWED = 25.0  # the variance of the logit when α or β is 0.2
_GREATEST_RHO = 0.95


class Rough(NamedTuple):
    """A fit by moments, which places the nodes."""

    coefficients: Array
    log_concentration: Array


class LeastSquares(NamedTuple):
    """A fit to the link of the rates."""

    coefficients: Array
    variance: Array  # of the residuals, if the link is the logit
    df: Array  # of the residuals, or 0 if they say nothing of the concentration

    @classmethod
    def of(cls, chunk: Chunk) -> "LeastSquares":
        link, (p, q) = LINKS[chunk.model.link], chunk.rates(added=_START)
        eps = jnp.finfo(p.dtype).eps
        basis = Basis.of(chunk.design, chunk.weights, chunk.is_free)

        def fitted(y: Floats) -> tuple[Array, Array]:
            coefficients = basis.solve(chunk.weights * (y - chunk.offset))
            residuals = y - chunk.predictor(coefficients)
            return coefficients, jnp.sum(chunk.weights * residuals**2, axis=0)

        logit = jnp.log(p) - jnp.log(q)
        linked = logit if link.is_logit else link.forward(jnp.clip(p, eps**2, 1 - eps))
        (coefficients, squares), (_, of_logits) = fitted(linked), fitted(logit)
        if chunk.observed.has_noise:
            # Single trials say nothing of it, and nor does a row that is all at one end.
            kinds = (*(rate > 0 for rate in chunk.rates()), chunk.noise < 1)
            tells = jnp.all(jnp.any(jnp.stack(kinds) & (chunk.weights > 0), axis=1), axis=0)
        else:
            # The likelihood of a perfect fit rises without end.
            tells = squares > (8 * eps) ** 2 * jnp.sum(chunk.weights * (1 + linked**2), axis=0)
        df = jnp.where(tells, chunk.residual_df, 0)
        return cls(coefficients, of_logits / jnp.maximum(df, 1) + eps**2, df)

    def refined(self, chunk: Chunk) -> Rough:
        """By a binomial fit, whose residuals tell the concentration even where they are skewed."""
        if chunk.observed.has_noise:
            trials = 1 / chunk.noise
        else:  # as many as would give the spread of the values
            rho = self.variance / (2 + 2 * jnp.cosh(chunk.logit_mean))
            trials = 1 / jnp.maximum(rho, _least_rho(rho))
        rates = Rates(*chunk.rates(added=_START), trials)
        coefficients, _ = maximum(binomial_terms, chunk, rates, self.coefficients, is_rough=True)
        rho = _moment_rho(chunk, binomial_terms(chunk, rates, coefficients).mean, self.df)
        return Rough(coefficients, jnp.log1p(-rho) - jnp.log(rho))

    def towards(self, chunk: Chunk, location: Array, estimate: Array) -> Array:
        """Where the nodes should be, given the prior's location and the rough estimate.

        The posterior of a short row is near the prior. And if a row is very skewed, or has nearly
        all its cells at the ends, its likelihood is flat below the estimate.
        """
        inside = jnp.sum(chunk.weights * ~chunk.is_at_end, axis=0)
        is_flat = (self.variance > _SKEWED) | (inside <= chunk.is_free.sum(axis=0))
        estimate = jnp.where(is_flat, jnp.minimum(estimate, location + 1), estimate)
        share = 1 / (1 + self.df**2)  # all with no residuals, half with one, and soon none
        return estimate + share * (location - estimate)


def _least_rho(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny) ** 0.75


def _moment_rho(chunk: Chunk, mean: Point, df: Array) -> Array:
    """Williams's (1982) estimate of ρ, which is 1 / (α + β + 1)."""
    (up, down), noise = chunk.rates(), chunk.noise
    shortfall = up * mean.q - down * mean.p
    inflation = chunk.weights.sum(axis=0) / jnp.maximum(df, 1)
    excess = shortfall * (shortfall / (mean.p * mean.q)) * inflation - noise
    # Below its standard error under the binomial, ρ is as good as 0.
    error = lax.rsqrt(1 + jnp.sum(chunk.weights / noise**2, 0)) if chunk.observed.has_noise else 0
    rho = jnp.full_like(df, _GREATEST_RHO)
    for _ in range(3):
        weights = chunk.weights * (rho / (rho + noise)) ** 2
        total = jnp.sum(weights * (1 - noise), axis=0)
        rho = jnp.sum(weights * excess, axis=0) / jnp.where(total > 0, total, 1)
        rho = jnp.clip(rho, error + _least_rho(rho), _GREATEST_RHO)
    return rho


class Profile(NamedTuple):
    """The best fit at each node."""

    coefficients: Array
    log_likelihood: Array
    # Barndorff-Nielsen's (1983), for the logit. Cox and Reid's simpler one takes the mean to be
    # orthogonal to the concentration, and overstates a concentration of 3 by a fifth.
    adjustment: Array

    @classmethod
    def of(cls, chunk: Chunk, rough: Rough) -> "Profile":
        def visit(starts: Array, node: Array) -> tuple[Array, Profile]:
            """The walks down and up from the rough estimate each start where they last were."""
            at, start = rough.log_concentration + node, jnp.where(node < 0, starts[0], starts[1])
            best, _ = maximum(terms, chunk, at, start, is_rough=True)
            cells = terms(chunk, at, best)
            adjustment = _log_determinant(chunk, cells.information) / 2
            adjustment -= _log_determinant(chunk, sensitivity(chunk, at, cells.mean))
            starts = jnp.where(jnp.stack([node <= 0, node >= 0])[:, None, None], best, starts)
            return lax.stop_gradient(starts), cls(best, cells.value.sum(axis=0), adjustment)

        starts = jnp.stack([rough.coefficients] * 2)
        return lax.scan(jax.checkpoint(visit), starts, _NODES.astype(starts.dtype))[1]

    def start_at(self, offset: Array) -> Array:
        """Each row's coefficients at the node that is nearest to this."""
        distances = jnp.abs(_NODES.astype(offset.dtype)[:, None] - offset)
        return jnp.take_along_axis(self.coefficients, distances.argmin(0)[None, None], axis=0)[0]


def _log_determinant(chunk: Chunk, weights: Array) -> Array:
    """With a floor, so that a group of zeros says nothing, and no column is lost in rounding."""
    floor = 100 * collinearity_limit(weights.dtype) ** 2 * weights.max(axis=0)
    weights += (_LEAST_INFORMATION + floor) * chunk.weights
    return Basis.of(chunk.design, weights, chunk.is_free).log_determinant


class Likelihood(NamedTuple):
    """That of each row's log concentration. The outermost bins reach to infinity."""

    centre: Array  # from which the nodes and the bins are measured
    logs: Array  # (bins, rows), of which the greatest is 0

    @classmethod
    def of(cls, centre: Array, profile: Profile, df: Array) -> "Likelihood":
        adjusted = profile.log_likelihood + profile.adjustment
        logs = interpolated(jnp.where(df > 0, adjusted - adjusted[0], 0))
        return cls(centre, logs - lax.stop_gradient(logs.max(axis=0)))

    @property
    def places(self) -> Array:
        """The middles of the bins."""
        return self.centre + _BINS.astype(self.centre.dtype)[:, None]

    @property
    def peak(self) -> Array:
        """The likeliest concentration: 0 or ∞ if that is a limit, and NaN if all are as likely."""
        inside = jnp.exp(jnp.max(jnp.where(self.logs == 0, self.places, -jnp.inf), axis=0))
        low, high = self.logs[0] > -FLAT, self.logs[-1] > -FLAT
        return jnp.select([low & high, low, high], [jnp.nan, 0, jnp.inf], inside)


@cache
def _interpolation() -> tuple[np.ndarray, np.ndarray]:
    """Each bin's weights for the nodes, and the two nodes on either side of it.

    The curve passes through the four nearest. It is made of 1, s, eˢ and e⁻ˢ, which are the forms
    that a log-likelihood takes at the two ends.
    """

    def forms(s: np.ndarray) -> np.ndarray:
        return np.array([np.ones_like(s), s, np.exp(s), np.exp(-s)])

    order, matrix = np.argsort(_NODES), np.zeros((len(_BINS), len(_NODES)))
    above = np.searchsorted(_NODES[order], _BINS).clip(1, len(_NODES) - 1)
    for row, at, first in zip(matrix, _BINS, np.clip(above - 2, 0, len(_NODES) - 4), strict=True):
        near = order[first : first + 4]
        row[near] = np.linalg.solve(forms(_NODES[near] - at), forms(np.zeros(())))
    return matrix, order[np.stack([above - 1, above])]


def interpolated(at_nodes: Array) -> Array:
    """In each bin. Where the nodes are far apart, a sharp bend must not make a peak."""
    matrix, beside = _interpolation()
    curve = matmul(jnp.asarray(matrix, at_nodes.dtype), at_nodes)
    capped = jnp.minimum(curve, at_nodes[beside.astype(np.int32)].max(axis=0))
    return jnp.where(np.abs(_BINS)[:, None] < _NEAR, curve, capped)
