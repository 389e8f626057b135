"""The beta function and the beta density, free of cancellation and overflow.

Everything is measured from the *centre*, the mean of Beta(a + 8, b + 8). At large shapes that is
within the peak, so the big terms cancel by hand. At small ones it stays clear of 0 and 1, and
Stirling's series applies to it with no branch. This replaces ``jax.scipy.special.betaln``, which is
off by 2e-7 in float64 at (8, 9).
"""

import math
from collections.abc import Callable
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.numerics.elementary import leading_half, log, log1p, log1p_excess, log_near_one
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.fusion import quotient, stored
from jaxbeta.runtime.precision import keeping_digits
from jaxbeta.runtime.tracing import broadcasting, jit, jit_with_static
from jaxbeta.runtime.trees import as_floats
from jaxbeta.special import limits
from jaxbeta.special.stirling import SHIFT, digamma_gap, lgamma_series, scaled_rise

_Arguments: TypeAlias = tuple[Array, Array, Point]
_LogDensity: TypeAlias = Callable[[Array, Array, Point], Array]


def centre(a: Array, b: Array) -> Point:
    total = a + b + 2 * SHIFT
    return Point.of(quotient(a + SHIFT, total), quotient(b + SHIFT, total))


def _harmonic(a: Array, b: Array) -> Array:
    """2ab / (a + b), which lies between the two."""
    low = jnp.minimum(a, b)
    return low * quotient(2.0, 1 + quotient(low, jnp.maximum(a, b)))


@jit_with_static(2)
def _log_height(a: Array, b: Array, of_logit: bool) -> Array:
    """The log-density at the centre, of P or of its logit. It takes one logarithm."""
    big_a, big_b, total = a + SHIFT, b + SHIFT, a + b + 2 * SHIFT
    small, big = _harmonic(a, b), _harmonic(big_a, big_b)
    rises = quotient(scaled_rise(a, SHIFT) * scaled_rise(b, SHIFT), scaled_rise(a + b, 2 * SHIFT))
    factor = quotient(rises, jnp.sqrt(big) * math.sqrt(4 * math.pi))
    if not of_logit:
        factor *= 2 * quotient(total, big)
    # A minute shape is lifted, so that the product does not underflow.
    minute = small < 2.0**-80
    height = log(jnp.where(minute, small * 2.0**40, small) * factor) - minute * (40 * math.log(2))
    series = [lgamma_series(quotient(1.0, z)) for z in (total, big_a, big_b)]
    return stored(
        jnp.where((a > 0) & (b > 0), height + (series[0] - series[1] - series[2]), jnp.nan)
    )


def mean_logs(a: Array, b: Array) -> tuple[Array, Array]:
    """The expectations of ``logs_over_centre`` under Beta(a, b)."""
    total, of_total = a + b, digamma_gap(a + b, 2 * SHIFT)
    return (
        digamma_gap(a, SHIFT) - of_total - quotient(quotient(b, total), a),
        digamma_gap(b, SHIFT) - of_total - quotient(quotient(a, total), b),
    )


def _log_centre(a: Array, b: Array) -> tuple[Array, Array]:
    # XLA may divide by a reciprocal, which for the largest numbers would be subnormal.
    a, b = (a + SHIFT) / 4, (b + SHIFT) / 4
    return -log1p(quotient(b, a)), -log1p(quotient(a, b))


@jax.custom_jvp
@jit
def _betaln(a: Array, b: Array) -> Array:
    log_p, log_q = _log_centre(a, b)
    return a * log_p + b * log_q - _log_height(a, b, of_logit=True)


@_betaln.defjvp
@broadcasting
def _betaln_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """∂/∂a is ψ(a) − ψ(a + b) = E[log P]: log p at the centre, plus the mean excess over that."""
    terms = zip(_log_centre(*primals), mean_logs(*primals), tangents, strict=True)
    changes = ((at_centre + excess) * change for at_centre, excess, change in terms)
    return _betaln(*primals), cast(Array, sum(changes))


@keeping_digits
@jit
def betaln(a: ArrayLike, b: ArrayLike) -> Array:
    """log B(a, b) for positive a and b with a finite sum, and NaN otherwise."""
    return _betaln(*as_floats(a, b))


@jax.custom_jvp
@broadcasting
def logs_over_centre(a: Array, b: Array, point: Point) -> tuple[Array, Array]:
    """log p and log q, each less its value at the centre. One offset makes their errors cancel."""
    a, b = a + SHIFT, b + SHIFT
    offset = b * point.p - a * point.q
    return (
        log_near_one(point.p * (1 + b / a), offset * (1 / a)),
        log_near_one(point.q * (1 + a / b), offset * (-1 / b)),
    )


@logs_over_centre.defjvp
@broadcasting
def _logs_over_centre_jvp(
    primals: _Arguments, tangents: _Arguments
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """At any point, d log p = q d logit and d log q = −p d logit.

    That holds for the centre too, whose logit is log(a + 8) − log(b + 8).
    """
    (a, b, point), (da, db, dpoint) = primals, tangents
    middle, dmiddle = centre(a, b), da / (a + SHIFT) - db / (b + SHIFT)
    return logs_over_centre(a, b, point), (
        point.q * dpoint.logit - middle.q * dmiddle,
        middle.p * dmiddle - point.p * dpoint.logit,
    )


def _with_score(power: int) -> Callable[[_LogDensity], _LogDensity]:
    """Give its derivative to log(pᵃ qᵇ / B(a, b)) − power × log pq.

    In a it is log p − E[log P], since ∂ log B / ∂a = E[log P]; likewise in b. In the logit it is
    (a − power) q − (b − power) p, since log p moves at the rate q, and log q at −p.
    """

    def decorate(function: _LogDensity) -> _LogDensity:
        wrapped = jax.custom_jvp(broadcasting(function))

        @wrapped.defjvp
        @broadcasting
        def rule(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
            (a, b, point), (da, db, dpoint) = primals, tangents
            along_a, along_b = shape_scores(a, b, point)
            along_logit = (a - power) * point.q - (b - power) * point.p
            return wrapped(*primals), along_a * da + along_b * db + along_logit * dpoint.logit

        return wrapped

    return decorate


def shape_scores(a: Array, b: Array, point: Point) -> tuple[Array, Array]:
    """The derivatives of the log-density in a and b."""
    (log_p, log_q), (mean_p, mean_q) = logs_over_centre(a, b, point), mean_logs(a, b)
    return log_p - mean_p, log_q - mean_q


@_with_score(power=1)
def log_density(a: Array, b: Array, point: Point) -> Array:
    """The log-density of Beta(a, b) at an interior point."""
    log_p, log_q = logs_over_centre(a, b, point)
    return (a - 1) * log_p + (b - 1) * log_q + log_density_at_centre(a, b)


@_with_score(power=0)
def log_kernel(a: Array, b: Array, point: Point) -> Array:
    """log(pᵃ qᵇ / B(a, b)), the log-density of the logit, to the last digits even far in a tail.

    Its terms of first order in the offset cancel, and are cancelled here by hand.
    """
    big_a, big_b = a + SHIFT, b + SHIFT
    low = point.p <= point.q
    offset = _exact_offset(big_a, big_b, jnp.where(low, point.p, point.q), low)
    return (
        a * log1p_excess(point.p * (1 + big_b / big_a), offset * (1 / big_a))
        + b * log1p_excess(point.q * (1 + big_a / big_b), offset * (-1 / big_b))
        + offset * (SHIFT * ((a - b) / big_a) / big_b)
        + _log_height(a, b, of_logit=True)
    )


def _exact_offset(a: Array, b: Array, near: Array, low: Array) -> Array:
    """bp − aq from the distance to the nearer end, by products of halves, which do not round."""
    total = leading_half(a + b)
    rest = (jnp.maximum(a, b) - total) + jnp.minimum(a, b)
    head = leading_half(near)
    offset = (total * head - jnp.where(low, a, b)) + (total * (near - head) + rest * near)
    return stored(jnp.where(low, offset, -offset))


@jax.custom_jvp
def log_density_at_centre(a: Array, b: Array) -> Array:
    """NaN for shapes that are invalid or past the limit."""
    return limits.DENSITIES.guard(_log_height(a, b, of_logit=False), a, b)


@log_density_at_centre.defjvp
@broadcasting
def _log_density_at_centre_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The shapes change the density where it stands, and also move the centre.

    The first part is ``shape_scores``, whose logs over the centre are 0 here. For the second, the
    slope in the logit is (a − 1) q − (b − 1) p, which is 9 (p − q) because (a + 8) q = (b + 8) p.
    The centre's logit moves by da / (a + 8) − db / (b + 8).
    """
    (a, b), (da, db), (mean_p, mean_q) = primals, tangents, mean_logs(*primals)
    p, q, _ = centre(a, b)
    moving = (SHIFT + 1) * (p - q) * (da / (a + SHIFT) - db / (b + SHIFT))
    return log_density_at_centre(a, b), moving - mean_p * da - mean_q * db
