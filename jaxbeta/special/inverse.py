"""Quantiles of the beta distribution and of its reweighted relatives."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxbeta.numerics.elementary import log, log1p
from jaxbeta.numerics.point import Point, logit_limit
from jaxbeta.numerics.roots import solve_for_logit
from jaxbeta.runtime.precision import keeping_digits
from jaxbeta.runtime.tracing import jit
from jaxbeta.runtime.trees import Tree, as_floats, select
from jaxbeta.special.beta import betaln, log_kernel
from jaxbeta.special.incomplete import Tail, beta_tail
from jaxbeta.special.quantile_table import FEWEST_LEVELS, interpolated

# Given parameters and a point: the tail there, and the log-density of the logit.
TailFunction: TypeAlias = Callable[[Tree, Point], tuple[Tail, Array]]


def invert_tail(
    tail: TailFunction[Tree],
    parameters: Tree,
    a: Array,
    b: Array,
    level: Tail,
    warp: Partial | None = None,
) -> Point:
    """The point whose smaller tail is ``level``, for a law that is close to Beta(a, b).

    The smaller tail is matched on the log scale. For the beta that is concave in the logit, so
    Newton's method cannot cycle. ``warp`` maps the beta's logit to this law's, if they differ.
    """
    at_end, is_upper = level.log_mass == -jnp.inf, level.is_upper
    log_mass = jnp.where(at_end, -1, level.log_mass)
    shape = jnp.broadcast_shapes(log_mass.shape, a.shape, b.shape)
    levels = Tail(jnp.broadcast_to(log_mass, shape), is_upper)
    start, stride = _start(a, b, warp, levels)
    is_shared = all(jnp.size(leaf) == 1 for leaf in jax.tree.leaves(parameters))
    if is_shared and isinstance(size := math.prod(shape), int) and size >= FEWEST_LEVELS:
        shared, one_a, one_b, one_warp = lax.stop_gradient((parameters, a, b, warp))

        def solve_table(levels: Tail) -> Array:
            """With the levels in one row, of the rank that the parameters are laid out for."""
            sizes = *[1] * (len(shape) - 1), levels.log_mass.size
            row = Tail(*(leaf.reshape(sizes) for leaf in jnp.broadcast_arrays(*levels)))
            logits = _solve(tail, shared, row, *_start(one_a, one_b, one_warp, row))
            return logits.reshape(levels.log_mass.shape)

        tabulated, is_exact = interpolated(solve_table, lax.stop_gradient(levels))
        start = jnp.where(jnp.isnan(tabulated), 0 * log_mass, tabulated)
        stride = jnp.where(is_exact, 0, _stride(one_a, one_b))
    logit = _solve(tail, parameters, levels, start, stride)
    logit = jnp.where(at_end & ~jnp.isnan(logit), jnp.where(is_upper, jnp.inf, -jnp.inf), logit)
    beyond = jnp.abs(logit) >= logit_limit(logit)
    return Point.from_logit(jnp.where(beyond, jnp.where(logit > 0, jnp.inf, -jnp.inf), logit))


def _start(a: Array, b: Array, warp: Partial | None, levels: Tail) -> tuple[Array, Array]:
    a, b, warp, levels = lax.stop_gradient((a, b, warp, levels))
    start, stride = _starting_point(a, b, *levels), _stride(a, b)
    if warp is None:
        return start, stride
    below, start, above = map(warp, (start - stride, start, start + stride))
    least = jnp.minimum(stride, stride**3)  # for where the warp rounds to a constant
    return start, jnp.maximum(jnp.maximum(above - start, start - below), least)


def _stride(a: Array, b: Array) -> Array:
    return jnp.minimum(2 * logit_deviation(a, b), 2 * logit_limit(a))


def _solve(
    tail: TailFunction[Tree], parameters: Tree, levels: Tail, start: Array, stride: Array
) -> Array:
    args = parameters, levels.log_mass, jnp.where(levels.is_upper, -1, 1).astype(start.dtype)
    return solve_for_logit(partial(_residual, tail), args, start, stride)


def _residual(
    tail: TailFunction[Tree], logit: Array, args: tuple[Tree, Array, Array]
) -> tuple[Array, Array]:
    parameters, target, sign = args
    reached, log_density = tail(parameters, Point.from_logit(logit))
    log_mass = Tail(reached.log_mass, reached.is_upper ^ (sign < 0)).log_lower()
    # Far enough out the slope is lost to rounding. With none, the search falls back on its stride.
    has_slope = log_mass * jnp.finfo(logit.dtype).eps > -0.01
    residual = sign * (log_mass - target)
    return residual, jnp.exp(jnp.where(has_slope, log_density - log_mass, -jnp.inf))


def logit_deviation(a: Array, b: Array) -> Array:
    """Roughly, the standard deviation of the logit of Beta(a, b)."""
    return ((1 + 1 / a) / a + (1 + 1 / b) / b) ** 0.5


def _starting_point(a: Array, b: Array, log_mass: Array, is_upper: Array) -> Array:
    """A first logit: Abramowitz and Stegun 26.5.22, between two asymptotes."""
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
    return jnp.where(is_upper, -guess, guess)


def tail_and_density(shapes: tuple[Array, Array], point: Point) -> tuple[Tail, Array]:
    return beta_tail(*shapes, point), log_kernel(*shapes, point)


@keeping_digits
@jit
def betaincinv(a: ArrayLike, b: ArrayLike, q: ArrayLike) -> Array:
    """The x with Iₓ(a, b) = q, twice differentiable in all arguments.

    It is 0 where x underflows, and NaN for q outside [0, 1] or where ``betainc`` would be.
    """
    a, b, q = as_floats(a, b, q)
    return invert_tail(tail_and_density, (a, b), a, b, Tail.at_level(q)).p


@keeping_digits
@jit
def betainccinv(a: ArrayLike, b: ArrayLike, q: ArrayLike) -> Array:
    """The x with 1 − Iₓ(a, b) = q, for q as small as the type allows."""
    a, b, q = as_floats(a, b, q)
    return invert_tail(tail_and_density, (a, b), a, b, Tail.at_level(q).mirrored()).p
