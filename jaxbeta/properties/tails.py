"""Tail probabilities, quantiles and draws for the five families."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxbeta.densities import log_density
from jaxbeta.law import Law, mean_slope
from jaxbeta.numerics.elementary import log
from jaxbeta.numerics.point import Point, logit_limit
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.tracing import jit, jit_with_static
from jaxbeta.runtime.trees import promote, select
from jaxbeta.special.beta import log_kernel
from jaxbeta.special.incomplete import (
    Tail,
    assemble_tail,
    beta_tail,
    extend_tail,
    is_past_middle,
    partial_moments,
    unblurred,
    with_other_side,
)
from jaxbeta.special.inverse import invert_tail, tail_and_density
from jaxbeta.special.small_shape import upper_tail_over_shape


def parent_tail(law: Law, point: Point, *, both_sides: bool = True) -> Tail:
    """A tail of the parent P at an interior point. ``both_sides`` is as in ``beta_tail``."""
    if law.family.jacobian:
        return beta_tail(law.alpha, law.beta, point, both_sides=both_sides)

    is_upper, cubic = is_past_middle(law.alpha, law.beta, point), law.cubic
    normaliser = mean_slope(law.alpha, law.beta, cubic)
    mirrored = (law.beta, law.alpha, cubic.mirrored(), point.mirrored())
    a, b, near, (p, q, logit) = jax.tree.map(
        stored, select(is_upper, mirrored, (law.alpha, law.beta, cubic, point))
    )
    total = a + b
    zeroth, first, second = partial_moments(a, b, Point(p, q, logit))

    # Term by term in J = left q² + 2 middle pq + right p², which cancels only close to a dip.
    of_q2 = ((b + 1) * (b * zeroth + 1) / total + q) / (total + 1)
    outer = near.left * of_q2 + near.right * p * p * second
    by_ends = outer + 2 * near.middle * p * (b * first + 1) / (total + 1)
    # From J expanded about the mean, which is Baker's form and cancels only far from the mean.
    linear = near.bend(a / total, b / total) / total
    square = 3 * near.c * (b * p - a * q + (b - a) / total) / (total * (total + 1))
    by_mean = normaliser * zeroth - linear - square
    cancels_less = near.dips & (normaliser * zeroth + jnp.abs(linear) + jnp.abs(square) < outer)

    ratio = jnp.where(cancels_less, by_mean, by_ends) / normaliser
    kernel = log_kernel(law.alpha, law.beta, point)
    near_tail = assemble_tail(a, b, kernel, ratio, is_upper)
    if not both_sides:
        return near_tail

    def opposite(needed: Array) -> Array:
        """Term by term. Only that of q² is small enough to need a method of its own."""
        of_q2 = upper_tail_over_shape(a, b + 2, Point(p, q, logit), needed) * (b / total) * (b + 1)
        scaled_kernel = jnp.exp(kernel - log(a))
        of_pq = b / total - scaled_kernel * p * (b * first + 1)
        of_p2 = (a + 1) / total - scaled_kernel * p * p * second * (total + 1)
        summed = near.left * of_q2 + 2 * near.middle * of_pq + near.right * of_p2
        return summed / (total + 1) / normaliser

    return with_other_side(near_tail, a, opposite)


def rough_tail(law: Law, x: Array) -> Tail:
    """A tail of X at any real x, for a likelihood, which needs no digits of a minute complement."""
    return extend_tail(lambda x: parent_tail(law, law.pull(x)[0], both_sides=False), x)


@jit
def tail(law: Law, x: Array) -> Tail:
    """A tail of X at any real x."""
    law, x = promote((law, x))

    def interior_tail(x: Point) -> Tail:
        point, _ = law.pull(x)
        return unblurred(parent_tail(law, point), law.alpha, law.beta, point)

    return extend_tail(interior_tail, x)


def smaller_pair(below: Array, above: Array) -> tuple[Array, Array]:
    """Of the log tails at an interval's two ends, the pair whose difference cancels least."""
    larger, smaller = jnp.where(below[0] > above[1], above, below[::-1])
    return larger, smaller


@jit
def quantile(law: Law, level: Tail) -> Array:
    law, log_mass = promote((law, level.log_mass))
    level = Tail(log_mass + jnp.zeros(law.shape, log_mass.dtype), level.is_upper)
    if law.family.jacobian:
        shapes = law.alpha, law.beta
        return law.push(invert_tail(tail_and_density, shapes, *shapes, level)).p

    # The parent's CDF has a plateau at a dip, which slows Newton's method. That of X has none.
    return invert_tail(own_tail, law, law.alpha, law.beta, level, Partial(warp, law)).p


def warp(law: Law, logit: Array) -> Array:
    """The logit of x, from that of p."""
    x, limit = law.push(Point.from_logit(logit)), logit_limit(logit)
    return jnp.clip(log(x.p) - log(x.q), -limit, limit)


def own_tail(law: Law, x: Point) -> tuple[Tail, Array]:
    """A tail of X at an interior point, and the log-density of logit X there."""
    point, slope = law.pull(x)
    return parent_tail(law, point), log_density(law, point, slope) + log(x.p * x.q)


@jit_with_static(2)
def draw(law: Law, key: Array, shape: tuple[int, ...]) -> Array:
    """Exact draws by inversion, whose implicit derivative is the pathwise gradient."""
    level = random_level(key, jnp.broadcast_shapes(shape, law.shape), law.alpha.dtype)
    return strictly_inside(quantile(law, level))


def random_level(key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Tail:
    """A uniform draw, as fine near 1 as near 0: one bit picks the end, the rest the distance."""
    size = jnp.finfo(dtype).bits
    bits = jax.random.bits(key, shape, f"uint{size}")
    return Tail(log(((bits >> 1).astype(dtype) + 0.5) * 2.0**-size), (bits & 1) == 1)


def strictly_inside(x: Array) -> Array:
    """Round a draw that has reached 0 or 1 to the nearest number inside."""
    info = jnp.finfo(x.dtype)
    return jnp.clip(x, info.tiny, 1 - info.epsneg)


def strictly_between(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Likewise for any two ends, leaving the gradient as it is."""
    low, high = (lax.stop_gradient(jnp.asarray(end, x.dtype)) for end in (low, high))
    gap = jnp.finfo(x.dtype).tiny * 4 * jnp.maximum(high - low, 1)
    first = jnp.maximum(jnp.nextafter(low, high), low + gap)
    last = jnp.minimum(jnp.nextafter(high, low), high - gap)
    return x + lax.stop_gradient(jnp.clip(x, first, last) - x)
