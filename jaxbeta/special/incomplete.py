"""The regularised incomplete beta function and its logarithm."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.numerics.elementary import log, log1mexp
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.precision import keeping_digits
from jaxbeta.runtime.tracing import jit
from jaxbeta.runtime.trees import as_floats, select
from jaxbeta.special import limits
from jaxbeta.special.beta import log_kernel, logs_over_centre
from jaxbeta.special.small_shape import is_nearly_whole, upper_tail_over_shape
from jaxbeta.special.tail_ratio import tail_ratio


class Tail(NamedTuple):
    """The probability on the side of a point where it was computed; the other is its complement."""

    log_mass: Array
    is_upper: Array

    @classmethod
    def smaller(cls, log_below: Array, log_above: Array) -> "Tail":
        is_upper = log_above < log_below
        return cls(jnp.where(is_upper, log_above, log_below), is_upper)

    @classmethod
    def at_level(cls, q: Array) -> "Tail":
        """That of a point with probability q below it; NaN for q outside [0, 1]."""
        mass = jnp.where(q > 0.5, 1 - q, q)
        return cls(jnp.where(mass == 0, -jnp.inf, log(jnp.where(mass == 0, 1, mass))), q > 0.5)

    def mirrored(self) -> "Tail":
        return Tail(self.log_mass, ~self.is_upper)

    def lower(self) -> Array:
        return jnp.where(self.is_upper, -jnp.expm1(self.log_mass), jnp.exp(self.log_mass))

    def log_lower(self) -> Array:
        complement = log1mexp(jnp.where(self.is_upper, self.log_mass, -1))
        return jnp.where(self.is_upper, complement, self.log_mass)


def is_past_middle(a: Array, b: Array, point: Point) -> Array:
    """Whether the upper tail is the one that converges quickly."""
    return point.p * (b + 2) > point.q * (a + 2)


def partial_moments(a: Array, b: Array, point: Point) -> tuple[Array, Array, Array]:
    """E[(P/p)ᵏ; P < p] over the kernel for k = 0, 1, 2, at a point that is not past the middle.

    Going down from k = 2 (DLMF 8.17.20) adds only positive terms.
    """
    second = stored(tail_ratio(a + 2, b, point))
    first = (1 + (a + b + 1) * point.p * second) / (a + 1)
    return (1 + (a + b) * point.p * first) / a, first, second


def assemble_tail(a: Array, b: Array, log_kernel: Array, ratio: Array, is_upper: Array) -> Tail:
    """The tail kernel × ratio, kept below 1; NaN past the supported shapes."""
    log_mass = jnp.minimum(stored(log_kernel) + log(ratio), -jnp.finfo(ratio.dtype).eps)
    return Tail(stored(limits.TAILS.guard(log_mass, a, b)), is_upper)


def beta_tail(a: Array, b: Array, point: Point, *, both_sides: bool = True) -> Tail:
    """A tail of Beta(a, b) at an interior point.

    Without ``both_sides`` it compiles faster, but its complement has only absolute accuracy.
    """
    is_upper = is_past_middle(a, b, point)
    near, far, near_point = select(is_upper, (b, a, point.mirrored()), (a, b, point))
    ratio, _, _ = partial_moments(near, far, near_point)
    tail = assemble_tail(a, b, log_kernel(a, b, point), ratio, is_upper)
    if not both_sides:
        return tail
    return with_other_side(tail, near, partial(upper_tail_over_shape, near, far, near_point))


def with_other_side(tail: Tail, shape: Array, opposite: Callable[[Array], Array]) -> Tail:
    """Where this tail is nearly 1, the opposite one, which is given over the nearer end's shape."""
    needed = is_nearly_whole(shape, tail.log_mass)
    log_mass = log(shape) + log(jnp.where(needed, opposite(needed), 1))
    return Tail(stored(jnp.where(needed, log_mass, tail.log_mass)), tail.is_upper ^ needed)


def unblurred(tail: Tail, a: Array, b: Array, point: Point) -> Tail:
    """NaN in a peak too narrow to resolve. Quantiles need no such care."""
    if a.dtype == jnp.float64:  # the limit on shapes comes first
        return tail
    blurred = limits.is_blurred(a, b, *logs_over_centre(a, b, point))
    return Tail(jnp.where(blurred, jnp.nan, tail.log_mass), tail.is_upper)


def extend_tail(interior_tail: Callable[[Point], Tail], x: Array) -> Tail:
    """A tail at any real x, with no NaN in the gradient at the ends."""
    outside = (x <= 0) | (x >= 1)
    tail = interior_tail(Point.of(jnp.where(outside, 0.37, x)))
    return select(
        outside & ~jnp.isnan(tail.log_mass), Tail(jnp.full_like(x, -jnp.inf), x >= 1), tail
    )


def _tail(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Tail:
    a, b, x = as_floats(a, b, x)
    x = jnp.where((x >= 0) & (x <= 1), x, jnp.nan)
    return extend_tail(lambda point: unblurred(beta_tail(a, b, point), a, b, point), x)


@keeping_digits
@jit
def betainc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """The regularised incomplete beta function Iₓ(a, b), twice differentiable in all arguments.

    NaN for x outside [0, 1], and for shapes outside (0, 1e15].
    """
    return _tail(a, b, x).lower()


@keeping_digits
@jit
def betaincc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """1 − Iₓ(a, b), with all its digits however small it is."""
    return _tail(a, b, x).mirrored().lower()


@keeping_digits
@jit
def log_betainc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """log Iₓ(a, b), accurate also where ``betainc`` underflows or rounds to 1."""
    return _tail(a, b, x).log_lower()
