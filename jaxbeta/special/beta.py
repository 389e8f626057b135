"""The beta function and the beta density, free of cancellation at large shapes.

These replace ``jax.scipy.special.betaln``, which is off by 2e-7 in float64 at (8, 9).
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.numerics.elementary import log, log1p, log_near_one
from jaxbeta.numerics.fusion import quotient, stored
from jaxbeta.numerics.point import Point
from jaxbeta.numerics.trees import as_floats
from jaxbeta.special.stirling import lgamma_remainder


@jax.jit
def betaln(a: ArrayLike, b: ArrayLike) -> Array:
    """log B(a, b) for positive a and b, and NaN otherwise."""
    a, b = as_floats(a, b)
    return (
        (1 - a) * log1p(quotient(b, a))
        + (1 - b) * log1p(quotient(a, b))
        - log_density_at_mean(a, b)
    )


def log_density_at_mean(a: Array, b: Array) -> Array:
    """The log-density of Beta(a, b) at a / (a + b); NaN unless both shapes are positive."""
    total = a + b
    of_total, of_a, of_b = lgamma_remainder(jnp.stack(jnp.broadcast_arrays(total, a, b)))
    value = 0.5 * log(total * quotient(total, a) * quotient(total, b) / (2 * math.pi)) + (
        of_total - of_a - of_b
    )
    return stored(jnp.where((a > 0) & (b > 0), value, jnp.nan))


def log_density(a: Array, b: Array, point: Point) -> Array:
    """The log-density of Beta(a, b) at an interior point."""
    log_p, log_q = logs_over_mean(a, b, point)
    return (a - 1) * log_p + (b - 1) * log_q + log_density_at_mean(a, b)


def log_kernel(a: Array, b: Array, point: Point) -> Array:
    """log(pᵃ qᵇ / B(a, b)), which is the log-density of the logit."""
    log_p, log_q = logs_over_mean(a, b, point)
    at_mean = log_density_at_mean(a, b) + log((a / (a + b)) * (b / (a + b)))
    return a * log_p + b * log_q + at_mean


@jax.custom_jvp
def logs_over_mean(a: Array, b: Array, point: Point) -> tuple[Array, Array]:
    """log(p / E p) and log(q / E q), from one offset so that their errors cancel."""
    offset = b * point.p - a * point.q
    return (
        log_near_one(point.p * (1 + b / a), offset * (1 / a)),
        log_near_one(point.q * (1 + a / b), offset * (-1 / b)),
    )


@logs_over_mean.defjvp
def _logs_over_mean_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    a, b, point = primals
    da, db, dpoint = tangents
    dmean = (da / a - db / b) / (a + b)
    return logs_over_mean(a, b, point), (
        point.q * dpoint.logit - b * dmean,
        a * dmean - point.p * dpoint.logit,
    )
