"""Quantiles of the beta distribution and of its reweighted relatives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbeta.numerics.elementary import log, log1p
from jaxbeta.numerics.point import Point, logit_limit
from jaxbeta.numerics.roots import solve_for_logit
from jaxbeta.numerics.tracing import jit
from jaxbeta.numerics.trees import as_floats, select
from jaxbeta.special.beta import betaln, log_kernel
from jaxbeta.special.incomplete import Tail, beta_tail

# Given parameters and a point: the tail there, and the log-density of the logit.
TailFunction = Callable[[Any, Point], tuple[Tail, Array]]


def invert_tail(
    tail: TailFunction,
    parameters: Any,
    a: Array,
    b: Array,
    level: Tail,
    warp: Callable[[Array], Array] | None = None,
) -> Point:
    """The point whose smaller tail is ``level``, for a law that is close to Beta(a, b).

    The smaller tail is matched on the log scale. For the beta that is concave in the logit, so
    Newton's method cannot cycle. ``warp`` maps the beta's logit to this law's, if they differ.
    """
    at_end, is_upper = level.log_mass == -jnp.inf, level.is_upper
    log_mass = jnp.where(at_end, -1, level.log_mass)
    shape = jnp.broadcast_shapes(log_mass.shape, a.shape, b.shape)
    start, stride = _starting_point(*lax.stop_gradient((a, b, log_mass)), is_upper)
    if warp is not None:
        below, start, above = lax.stop_gradient(
            [warp(t) for t in (start - stride, start, start + stride)]
        )
        least = jnp.minimum(stride, stride**3)  # for where the warp rounds to a constant
        stride = jnp.maximum(jnp.maximum(above - start, start - below), least)
    args = (parameters, log_mass, jnp.where(is_upper, -1, 1).astype(log_mass.dtype))
    logit = solve_for_logit(partial(_residual, tail), args, jnp.broadcast_to(start, shape), stride)
    logit = jnp.where(at_end & ~jnp.isnan(logit), jnp.where(is_upper, jnp.inf, -jnp.inf), logit)
    beyond = jnp.abs(logit) >= logit_limit(logit)
    return Point.from_logit(jnp.where(beyond, jnp.where(logit > 0, jnp.inf, -jnp.inf), logit))


def _residual(tail: TailFunction, logit: Array, args: tuple) -> tuple[Array, Array]:
    parameters, target, sign = args
    found, log_density = tail(parameters, Point.from_logit(logit))
    log_mass = Tail(found.log_mass, found.is_upper ^ (sign < 0)).log_lower()
    # Far enough out the slope is lost to rounding. With none, the search falls back on its stride.
    has_slope = log_mass * jnp.finfo(logit.dtype).eps > -0.01
    return sign * (log_mass - target), jnp.exp(
        jnp.where(has_slope, log_density - log_mass, -jnp.inf)
    )


def logit_deviation(a: Array, b: Array) -> Array:
    """Roughly, the standard deviation of the logit of Beta(a, b)."""
    return ((1 + 1 / a) / a + (1 + 1 / b) / b) ** 0.5


def _starting_point(a: Array, b: Array, log_mass: Array, is_upper: Array) -> tuple[Array, Array]:
    """A first logit (Abramowitz and Stegun 26.5.22, between two asymptotes), and a stride."""
    stride = jnp.minimum(2 * logit_deviation(a, b), 2 * logit_limit(a))
    log_beta = betaln(a, b)
    a, b = select(is_upper, (b, a), (a, b))
    root = jnp.sqrt(-2 * log_mass)
    deviate = root - (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root))  # 26.2.22
    left, right, spread = 1 / (2 * a - 1), 1 / (2 * b - 1), (deviate**2 - 3) / 6
    harmonic = 2 / (left + right)
    shift = deviate * jnp.sqrt(harmonic + spread) / harmonic
    shift -= (right - left) * (spread + 5 / 6 - 2 / (3 * harmonic))
    guess = log(a) - log(b) - jnp.where((a > 1) & (b > 1), 2 * shift, 0)
    lowest = (log_mass + log(a) + log_beta) / a
    highest = -(log1p(-jnp.exp(log_mass)) + log(b) + log_beta) / b
    guess = jnp.clip(jnp.clip(guess, lowest, highest), -logit_limit(a), logit_limit(a))
    return jnp.where(is_upper, -guess, guess), stride


def tail_and_density(shapes: tuple[Array, Array], point: Point) -> tuple[Tail, Array]:
    return beta_tail(*shapes, point), log_kernel(*shapes, point)


@jit
def betaincinv(a: ArrayLike, b: ArrayLike, q: ArrayLike) -> Array:
    """The x with Iₓ(a, b) = q, twice differentiable in all arguments.

    It is 0 where x underflows, and NaN for q outside [0, 1] or where ``betainc`` would be.
    """
    a, b, q = as_floats(a, b, q)
    return invert_tail(tail_and_density, (a, b), a, b, Tail.at_level(q)).p


@jit
def betainccinv(a: ArrayLike, b: ArrayLike, q: ArrayLike) -> Array:
    """The x with 1 − Iₓ(a, b) = q, for q as small as the type allows."""
    a, b, q = as_floats(a, b, q)
    return invert_tail(tail_and_density, (a, b), a, b, Tail.at_level(q).mirrored()).p
