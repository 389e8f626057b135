"""The regularised incomplete beta function and its logarithm."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.numerics.elementary import log, log1mexp
from jaxbeta.numerics.fusion import stored
from jaxbeta.numerics.point import Point
from jaxbeta.numerics.trees import as_floats, select
from jaxbeta.special.beta import log_kernel
from jaxbeta.special.tail_ratio import tail_ratio

LARGEST_SHAPE = 1e15


class Tail(NamedTuple):
    """The probability on the side of a point where it was computed; the other is its complement."""

    log_mass: Array
    is_upper: Array

    def mirrored(self) -> "Tail":
        return Tail(self.log_mass, ~self.is_upper)

    def lower(self) -> Array:
        return jnp.where(self.is_upper, -jnp.expm1(self.log_mass), jnp.exp(self.log_mass))

    def log_lower(self) -> Array:
        complement = log1mexp(jnp.where(self.is_upper, self.log_mass, -1))
        return jnp.where(self.is_upper, complement, self.log_mass)

    def checked(self) -> "Tail":
        """NaN where the lower tail is a complement that rounding has left without its digits."""
        floor = 1e-8 if self.log_mass.dtype == jnp.float64 else 1e-5
        lost = self.is_upper & (self.log_mass > -floor)
        return Tail(jnp.where(lost, jnp.nan, self.log_mass), self.is_upper)


def is_past_centre(a: Array, b: Array, point: Point) -> Array:
    """Whether the upper tail is the one that converges quickly."""
    return point.p * (b + 2) > point.q * (a + 2)


def partial_moments(a: Array, b: Array, point: Point) -> tuple[Array, Array, Array]:
    """E[(P/p)ᵏ; P < p] over the kernel for k = 0, 1, 2, at a point that is not past the centre.

    Going down from k = 2 (DLMF 8.17.20) adds only positive terms.
    """
    second = stored(tail_ratio(a + 2, b, point))
    first = (1 + (a + b + 1) * point.p * second) / (a + 1)
    return (1 + (a + b) * point.p * first) / a, first, second


def assemble_tail(a: Array, b: Array, log_kernel: Array, ratio: Array, is_upper: Array) -> Tail:
    """The tail kernel × ratio, kept below 1; NaN past the supported shapes."""
    log_mass = jnp.minimum(stored(log_kernel) + log(ratio), -jnp.finfo(ratio.dtype).eps)
    return Tail(stored(jnp.where(jnp.maximum(a, b) <= LARGEST_SHAPE, log_mass, jnp.nan)), is_upper)


def beta_tail(a: Array, b: Array, point: Point) -> Tail:
    """A tail of Beta(a, b) at an interior point."""
    is_upper = is_past_centre(a, b, point)
    ratio, _, _ = partial_moments(*select(is_upper, (b, a, point.mirrored()), (a, b, point)))
    return assemble_tail(a, b, log_kernel(a, b, point), ratio, is_upper)


def extend_tail(interior_tail: Callable[[Point], Tail], x: Array, rest: Array) -> Tail:
    """A tail at any real x, given ``rest`` = 1 − x, with no NaN in the gradient at the ends."""
    outside = (x <= 0) | (rest <= 0)
    tail = interior_tail(Point.of(jnp.where(outside, 0.5, x), jnp.where(outside, 0.5, rest)))
    return select(
        outside & ~jnp.isnan(tail.log_mass), Tail(jnp.full_like(x, -jnp.inf), rest <= 0), tail
    )


def _tail(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Tail:
    a, b, x = as_floats(a, b, x)
    x = jnp.where((x >= 0) & (x <= 1), x, jnp.nan)
    return extend_tail(lambda point: beta_tail(a, b, point), x, 1 - x).checked()


@jax.jit
def betainc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """The regularised incomplete beta function Iₓ(a, b), twice differentiable in all arguments.

    NaN for x outside [0, 1], for shapes outside (0, 1e15], and where a shape is so small that
    rounding would leave the result too few digits.
    """
    return _tail(a, b, x).lower()


@jax.jit
def log_betainc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """log Iₓ(a, b), accurate also where ``betainc`` underflows or rounds to 1."""
    return _tail(a, b, x).log_lower()
