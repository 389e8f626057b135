"""From the end of a search to an estimate: parameters, covariance and status."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxbeta.execution.lanes import alone, in_lanes, into_lanes, out_of_lanes
from jaxbeta.numerics.tracing import jit
from jaxbeta.search.climb import MAXIMUM, WALLED
from jaxbeta.search.newton import Model, charted
from jaxbeta.search.protocol import Expansion, Likelihood, can_spike
from jaxbeta.search.stages import search
from jaxbeta.search.status import Status

# Past this rounding error in the log-likelihood of one observation, a maximum cannot be trusted.
_MOST_NOISE = 0.02


class Estimate(NamedTuple):
    """A fit in the likelihood's own parameters, as JAX or NumPy arrays."""

    parameters: Any
    log_likelihood: Any
    covariance: Any  # zero where a parameter is not interior
    interior: Any
    status: Any

    def reported_covariance(self) -> Any:
        """The covariance, with NaN wherever it does not exist."""
        xp = np if isinstance(self.covariance, np.ndarray) else jnp
        known = self.interior & (self.status[..., None] <= int(Status.BOUNDARY))
        return xp.where(known[..., :, None] & known[..., None, :], self.covariance, xp.nan)


@partial(jit, static_argnames="optimizer")
def estimate(
    likelihood: Likelihood, optimizer: optax.GradientTransformation, start: Array, explores: Array
) -> Estimate:
    """Fit one data set. Unless it ``explores``, this is only the climb from ``start``."""
    likelihood, scale = _with_unit_weights(likelihood)
    return _conclude(likelihood, scale, *search(likelihood, optimizer, start, explores, alone))


@partial(jit, static_argnames="optimizer")
def estimate_rows(
    likelihood: Likelihood, optimizer: optax.GradientTransformation, start: Array, explores: Array
) -> Estimate:
    """``estimate`` for each entry on the leading axis of every array."""
    likelihood, scale = _with_unit_weights(likelihood)
    iterative = likelihood.family.degree > 1
    rows, starts, exploring = into_lanes((likelihood, start, explores), likelihood.width, iterative)
    ends = search(rows, optimizer, starts, exploring, in_lanes)
    return jax.vmap(_conclude)(likelihood, scale, *out_of_lanes(ends, len(start)))


def _with_unit_weights(likelihood: Any) -> tuple[Likelihood, Array]:
    """Small weights scaled up to average 1, which the search's tolerances assume; and the scale."""
    weights = likelihood.weights
    scale = jnp.maximum(1, jnp.sum(jnp.sign(weights), axis=-1) / jnp.sum(weights, axis=-1))
    return dataclasses.replace(likelihood, weights=weights * scale[..., None]), scale


def _conclude(likelihood: Likelihood, scale: Array, best: Expansion, kind: Array) -> Estimate:
    box, parameters = likelihood.box, best.parameters
    fixed, inside = box.lower == box.upper, (parameters > box.lower) & (parameters < box.upper)
    is_gamma, is_delta = (np.arange(best.count) == best.count - k for k in (2, 1))
    # At δ = 0 or 1 every γ gives the same map.
    pinched = is_gamma & ~fixed & ((parameters[-1] == 0) | (parameters[-1] == 1))
    capped = is_delta & (kind == WALLED) & (parameters[-1] == 0.5)
    interior = inside & ~pinched & ~capped

    on_edge = jnp.any((is_gamma | is_delta) & ~inside & ~fixed)
    # Only on an edge of SC-beta is a shape of 0 the limit of proper densities.
    runaway = ~inside & ~fixed & ~is_gamma & ~is_delta & ~(on_edge & (parameters == box.lower))
    if best.size > 2:
        # On the way to a limit the gain dies away, but Newton's step does not.
        drift = Model.of(best, box).step(1.0)
        runaway |= ~is_gamma & ~is_delta & ((drift > 0.1) | ((drift < -0.1) & ~on_edge))
    sound = ~jnp.any(runaway) & (best.noise < _MOST_NOISE * jnp.sum(likelihood.weights))
    if best.size < best.count:
        # The information on the concentration is this small a share of that on the mean.
        sound &= jnp.min(parameters[:2]) * jnp.finfo(parameters.dtype).eps < _MOST_NOISE
    status = jnp.where(on_edge, Status.BOUNDARY, Status.CONVERGED)
    status = jnp.where((kind == MAXIMUM) & sound, status, Status.MAX_STEPS)
    if can_spike(likelihood.family):
        status = jnp.where(
            (kind == WALLED) & jnp.isfinite(best.log_likelihood), Status.SPIKE, status
        )

    covariance = jnp.where(interior[:, None] & interior, _covariance(best, likelihood, interior), 0)
    parameters = jnp.where(pinched, 0.5, parameters)
    status = status.astype(jnp.int32)
    return Estimate(parameters, best.log_likelihood / scale, covariance * scale, interior, status)


def _covariance(best: Expansion, likelihood: Likelihood, interior: Array) -> Array:
    """The inverse information over the free coordinates; NaN if that is not positive definite."""
    lower, upper = charted(likelihood.box.last(best.size), best).last(2)
    coordinates, others = best.chart.coordinates, best.count - 2
    free = jnp.where(
        best.chart.by_dip, (coordinates > lower) & (coordinates < upper), interior[-2:]
    )
    free = jnp.concatenate([interior[:-2], free])
    identity = np.eye(best.count, dtype=coordinates.dtype)
    inverse = _inverse(jnp.where(free[:, None] & free, best.information, identity))
    jacobian = jnp.pad(jax.jacfwd(best.chart.shape)(coordinates), (others, 0))
    jacobian = jnp.where(free, jacobian + identity * (np.arange(best.count) < others), 0)
    return jnp.einsum("ij,jk,lk->il", jacobian, inverse, jacobian, precision="highest")


def _inverse(matrix: Array) -> Array:
    """By the sweep operator, which keeps batched LAPACK calls off threads that share XLA's pool."""

    def sweep(index: Array, swept: Array) -> Array:
        is_pivot, pivot = jnp.arange(len(swept)) == index, swept[index, index]
        column = jnp.where(is_pivot, -1, swept[index])
        rest = jnp.where(is_pivot[:, None] | is_pivot, 0, swept)
        return rest - jnp.outer(column, column) / jnp.where(pivot > noise[index], pivot, jnp.nan)

    noise = 32 * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(matrix))
    return -jax.lax.fori_loop(0, len(matrix), sweep, matrix)
