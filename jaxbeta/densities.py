"""Log-densities as plain jitted functions.

Each is −inf outside [0, 1], takes its true limit at 0 and 1, and is NaN for invalid parameters.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.law import FAMILIES, Law, mean_slope
from jaxbeta.special import beta as beta_functions
from jaxbeta.special.elementary import log
from jaxbeta.special.point import Point
from jaxbeta.special.trees import promote

__all__ = ["beta_logpdf", "cbeta_logpdf", "qbeta_logpdf", "scbeta_logpdf", "sqbeta_logpdf"]


@jax.jit
def beta_logpdf(x: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> Array:
    """log f(x), with f the density of Beta(α, β)."""
    return _logpdf("beta", x, alpha, beta)


@jax.jit
def qbeta_logpdf(x: ArrayLike, alpha: ArrayLike, beta: ArrayLike, gamma: ArrayLike) -> Array:
    """log f(p) − log J(p) at p = p(x), for the quadratic map."""
    return _logpdf("qbeta", x, alpha, beta, gamma)


@jax.jit
def sqbeta_logpdf(x: ArrayLike, alpha: ArrayLike, beta: ArrayLike, gamma: ArrayLike) -> Array:
    """log f(p) − log E[J] at p = p(x), for the quadratic map."""
    return _logpdf("sqbeta", x, alpha, beta, gamma)


@jax.jit
def cbeta_logpdf(
    x: ArrayLike, alpha: ArrayLike, beta: ArrayLike, gamma: ArrayLike, delta: ArrayLike
) -> Array:
    """log f(p) − log J(p) at p = p(x), for the cubic map."""
    return _logpdf("cbeta", x, alpha, beta, gamma, delta)


@jax.jit
def scbeta_logpdf(
    x: ArrayLike, alpha: ArrayLike, beta: ArrayLike, gamma: ArrayLike, delta: ArrayLike
) -> Array:
    """log f(p) − log E[J] at p = p(x), for the cubic map."""
    return _logpdf("scbeta", x, alpha, beta, gamma, delta)


def _logpdf(name: str, x: ArrayLike, *parameters: ArrayLike) -> Array:
    return logpdf(FAMILIES[name].law(*parameters, like=x), jnp.asarray(x))


@jax.jit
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
    value = log_density(law, *law.pull(Point.of(inside, rest)))
    limit = jnp.where(at_end & (power < 0), jnp.inf, -jnp.inf)
    return jnp.where(infinite & ~jnp.isnan(value), limit, value)


def log_density(law: Law, point: Point, slope: Array) -> Array:
    """The log-density of X at x(point), where the map has this slope."""
    value = beta_functions.log_density(law.alpha, law.beta, point)
    if law.family.degree == 1:
        return value
    if not law.family.jacobian:
        return value - log(mean_slope(law.alpha, law.beta, law.cubic))
    flat = slope == 0
    return jnp.where(flat, jnp.inf, value - log(jnp.where(flat, 1, slope)))
