"""Log-densities as plain jitted functions.

Each is −inf outside [0, 1], takes its true limit at 0 and 1, and is NaN for invalid parameters.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.law import FAMILIES, Law, mean_slope
from jaxbeta.numerics.elementary import log
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.fusion import quotient
from jaxbeta.runtime.precision import keeping_digits
from jaxbeta.runtime.tracing import broadcasting, jit
from jaxbeta.runtime.trees import promote
from jaxbeta.special import beta as parent
from jaxbeta.special import limits

__all__ = ["beta_logpdf", "cbeta_logpdf", "qbeta_logpdf", "scbeta_logpdf", "sqbeta_logpdf"]


@keeping_digits
@jit
def beta_logpdf(x: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> Array:
    """log f(x), with f the density of Beta(α, β)."""
    return _logpdf("beta", x, alpha, beta)


@keeping_digits
@jit
def qbeta_logpdf(x: ArrayLike, alpha: ArrayLike, beta: ArrayLike, gamma: ArrayLike) -> Array:
    """log f(p) − log J(p) at p = p(x), for the quadratic map."""
    return _logpdf("qbeta", x, alpha, beta, gamma)


@keeping_digits
@jit
def sqbeta_logpdf(x: ArrayLike, alpha: ArrayLike, beta: ArrayLike, gamma: ArrayLike) -> Array:
    """log f(p) − log E[J] at p = p(x), for the quadratic map."""
    return _logpdf("sqbeta", x, alpha, beta, gamma)


@keeping_digits
@jit
def cbeta_logpdf(
    x: ArrayLike, alpha: ArrayLike, beta: ArrayLike, gamma: ArrayLike, delta: ArrayLike
) -> Array:
    """log f(p) − log J(p) at p = p(x), for the cubic map."""
    return _logpdf("cbeta", x, alpha, beta, gamma, delta)


@keeping_digits
@jit
def scbeta_logpdf(
    x: ArrayLike, alpha: ArrayLike, beta: ArrayLike, gamma: ArrayLike, delta: ArrayLike
) -> Array:
    """log f(p) − log E[J] at p = p(x), for the cubic map."""
    return _logpdf("scbeta", x, alpha, beta, gamma, delta)


def _logpdf(name: str, x: ArrayLike, *parameters: ArrayLike) -> Array:
    return logpdf(FAMILIES[name].law(*parameters, like=x), jnp.asarray(x))


@jit
def logpdf(law: Law, x: Array) -> Array:
    """The log-density at any real x."""
    law, x = promote((law, x))
    rest = 1 - x
    # The density goes as p to these powers at the two ends.
    orders = (law.cubic.order, law.cubic.mirrored().order) if law.family.jacobian else (1, 1)
    power = jnp.where(x <= 0, law.alpha - orders[0], law.beta - orders[1])
    at_end, outside = (x == 0) | (rest == 0), (x < 0) | (rest < 0)
    infinite = outside | (at_end & (power != 0))

    # A finite limit is the value just inside. Any safe point will do for an infinite one.
    info = jnp.finfo(x.dtype)
    inside = jnp.where(infinite, 0.37, jnp.where(x == 0, info.tiny / info.eps, x))
    rest = jnp.where(infinite, 0.63, jnp.where(rest == 0, info.tiny / info.eps, rest))
    value = _interior_logpdf(law, Point.of(inside, rest))
    limit = jnp.where(at_end & (power < 0), jnp.inf, -jnp.inf)
    invalid = ~limits.DENSITIES.hold(law.alpha, law.beta) | jnp.isnan(law.cubic.left)
    return jnp.where(infinite, jnp.where(invalid, jnp.nan, limit), value)


def log_density(law: Law, point: Point, slope: Array) -> Array:
    """The log-density of X at x(point), where the map has this slope."""
    value = parent.log_density(law.alpha, law.beta, point)
    if not law.family.jacobian:
        return value - log(mean_slope(law.alpha, law.beta, law.cubic))
    if law.family.degree == 1:
        return value
    flat = slope == 0
    return jnp.where(flat, jnp.inf, value - log(jnp.where(flat, 1, slope)))


def _unblurred(law: Law, point: Point, slope: Array) -> Array:
    logs = parent.logs_over_centre(law.alpha, law.beta, point)
    blurred = limits.is_blurred(law.alpha, law.beta, *logs)
    return jnp.where(blurred, jnp.nan, log_density(law, point, slope))


@jax.custom_jvp
def _interior_logpdf(law: Law, x: Point) -> Array:
    return _unblurred(law, *law.pull(x))


@_interior_logpdf.defjvp
@broadcasting
def _interior_logpdf_jvp(
    primals: tuple[Law, Point], tangents: tuple[Law, Point]
) -> tuple[Array, Array]:
    """One coefficient for each argument, so that reverse mode has few arrays to store.

    The value is log f(p), less log J(p) or log E[J]. The shapes act on f as in ``shape_scores``,
    the end slopes and x act on p and J as in ``map_scores``, and d log E[J] = dE[J] / E[J].
    """
    (law, x), (change, dx) = primals, tangents
    a, b, cubic = law.alpha, law.beta, law.cubic
    point, slope = law.pull(x)
    along_a, along_b = parent.shape_scores(a, b, point)
    value, tangent = _unblurred(law, point, slope), along_a * change.alpha + along_b * change.beta
    if not law.family.jacobian:
        normaliser, growth = jax.jvp(
            mean_slope, (a, b, cubic), (change.alpha, change.beta, change.cubic)
        )
        tangent -= growth / normaliser

    along_left, along_right, along_logit = map_scores(law, point, slope)
    if law.family.degree > 1:
        tangent += along_left * change.cubic.left
        tangent += along_right * change.cubic.right
    return value, tangent + along_logit * dx.logit


def map_scores(law: Law, point: Point, slope: Array) -> tuple[Array, Array, Array]:
    """The derivatives of the log-density in the two end slopes, E[J] aside, and in logit x.

    Its slope in logit p is s = (α − 1) q − (β − 1) p, less pq J′ / J with the Jacobian. As in
    ``Cubic.pull``, J d logit p = chords d logit x − q d left + p d right, which s multiplies. With
    the Jacobian, −log J at a fixed p changes by (q (2p − q) d left + p (2q − p) d right) / J.
    """
    (p, q, _), cubic = point, law.cubic
    along_logit = (law.alpha - 1) * q - (law.beta - 1) * p
    if law.family.degree == 1:
        return jnp.zeros_like(p), jnp.zeros_like(p), along_logit
    reciprocal = quotient(1.0, jnp.where(slope > 0, slope, jnp.finfo(p.dtype).eps))
    left, right = -along_logit, along_logit
    if law.family.jacobian:
        along_logit -= p * q * cubic.bend(p, q) * reciprocal
        left, right = 2 * p - q - along_logit, 2 * q - p + along_logit
    stretch = cubic.chords(p, q) * reciprocal
    return q * left * reciprocal, p * right * reciprocal, along_logit * stretch
