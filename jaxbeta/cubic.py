"""The increasing cubic x(p) = ap + bp² + cp³ of the unit interval, its slope and its inverse."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.numerics.elementary import rough_exp2, rough_log2
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.fusion import quotient, stored
from jaxbeta.runtime.precision import keeping_digits
from jaxbeta.runtime.tracing import broadcasting, jit
from jaxbeta.runtime.trees import as_floats

__all__ = ["forward", "inverse", "slope"]

_NEWTON_STEPS = {"float32": 3, "float64": 4}


@keeping_digits
@jit
def forward(p: ArrayLike, gamma: ArrayLike, delta: ArrayLike) -> Array:
    """x(p). NaN unless p, γ and δ are all in [0, 1]."""
    p, gamma, delta = as_floats(p, gamma, delta)
    return Cubic.of(gamma, delta).push(Point.of(_within_unit(p))).p


@keeping_digits
@jit
def slope(p: ArrayLike, gamma: ArrayLike, delta: ArrayLike) -> Array:
    """J(p) = dx/dp. NaN unless p, γ and δ are all in [0, 1]."""
    p, gamma, delta = as_floats(p, gamma, delta)
    return Cubic.of(gamma, delta).slope(_within_unit(p), 1 - p)


@keeping_digits
@jit
def inverse(x: ArrayLike, gamma: ArrayLike, delta: ArrayLike) -> Array:
    """p(x), by a fixed number of Newton steps, with implicit derivatives of every order.

    NaN unless x, γ and δ are all in [0, 1]. A derivative that is infinite, as at a zero of the
    slope or in δ at δ = 1, comes back large but finite, so that it can be masked.
    """
    x, gamma, delta = as_floats(x, gamma, delta)
    return Cubic.of(gamma, delta).pull(Point.of(_within_unit(x)))[0].p


def _within_unit(value: Array) -> Array:
    return jnp.where((value >= 0) & (value <= 1), value, jnp.nan)


@jit
def end_slope_range(delta: Array) -> tuple[Array, Array]:
    """The slope at p = 0 when γ = 0, and how much it gains by γ = 1."""
    dips = delta > 0.5
    square = jnp.where(dips, (3 * delta - 1) * (1 - delta), 1)
    # This is √square at every δ < 1, and has a finite derivative at δ = 1.
    root = quotient(square, jnp.sqrt(jnp.maximum(square, jnp.finfo(delta.dtype).eps / 4)))
    # The first form has no cancellation, but at δ = 1 only the second has the right derivative.
    floor = jnp.where(
        delta < 1, quotient(12 * (delta - 0.5) ** 2, delta + root), 3 * (delta - root)
    )
    return jnp.where(dips, floor, 0), 6 * jnp.where(dips, root, delta)


def least_slope(gamma: Floats, delta: Floats) -> Floats:
    """That at the dip, if δ > ½."""
    return 6 * (1 - delta) * gamma * (1 - gamma)


class Cubic(NamedTuple):
    """The map with slope J = left q² + 2 middle pq + right p², where q = 1 − p.

    The three coefficients sum to 3; ``left`` is Baker's a and ``middle`` is 1 − c. Where δ > ½ the
    middle one is negative and the slope dips to ``least`` inside the interval. All four are kept
    because each can be too small to recover from the others.
    """

    left: Array
    middle: Array
    right: Array
    least: Array

    @classmethod
    def of(cls, gamma: Array, delta: Array) -> "Cubic":
        gamma, delta = _within_unit(gamma), _within_unit(delta)
        floor, width = end_slope_range(delta)
        least = jnp.asarray(least_slope(gamma, delta))
        left, right = floor + gamma * width, floor + (1 - gamma) * width
        return cls(stored(left), 6 * (0.5 - delta), stored(right), stored(least))

    def moved(self, left_change: Array, right_change: Array) -> "Cubic":
        """The map with these changes to its end slopes, for differentiating in those."""
        middle = stored(self.middle - left_change - right_change)
        moved = Cubic(self.left + left_change, middle, self.right + right_change, self.least)
        before, after = (cubic.left - 3 * cubic.c * cubic.dip[0] ** 2 for cubic in (self, moved))
        return moved._replace(least=stored(self.least + (after - before)))

    @property
    def c(self) -> Array:
        return 1 - self.middle

    @property
    def dips(self) -> Array:
        return self.middle < 0

    @property
    def dip(self) -> tuple[Array, Array]:
        """p and q where the slope is least. Meaningful only where it ``dips``."""
        total = 3 * jnp.where(self.dips, self.c, 1)
        return (self.left - self.middle) / total, (self.right - self.middle) / total

    @property
    def order(self) -> Array:
        """The power k in x ∝ pᵏ as p → 0."""
        return jnp.where(self.left > 0, 1, jnp.where(self.middle > 0, 2, 3))

    def mirrored(self) -> "Cubic":
        return Cubic(self.right, self.middle, self.left, self.least)

    def chord(self, p: Array, q: Array) -> Array:
        """x(p) / p."""
        return (self.left * q + (self.left + self.middle) * p) * q + p * p

    def chords(self, p: Array, q: Array) -> Array:
        """x(1 − x) / pq. Over J, it is the rate at which logit p moves with logit x."""
        return self.chord(p, q) * self.mirrored().chord(q, p)

    def slope(self, p: Array, q: Array) -> Array:
        """J(p), as a sum of terms that are never negative."""
        p0, q0 = self.dip
        return jnp.where(
            self.dips,
            3 * self.c * (p * q0 - q * p0) ** 2 + self.least,
            (self.left * q + 2 * self.middle * p) * q + self.right * p * p,
        )

    def bend(self, p: Array, q: Array) -> Array:
        """J′(p)."""
        return 2 * ((self.middle - self.left) * q + (self.right - self.middle) * p)

    def push(self, point: Point) -> Point:
        """x(p), each of x and 1 − x taken from the nearer end."""
        p, q, _ = point
        x, rest = stored(p * self.chord(p, q)), stored(q * self.mirrored().chord(q, p))
        low = x < rest
        return Point.of(jnp.where(low, x, 1 - rest), jnp.where(low, 1 - x, rest))

    def pull(self, point: Point) -> tuple[Point, Array]:
        """p(x) and the slope there."""
        return _pull(self, point)


@jax.custom_jvp
@jit
def _pull(cubic: Cubic, x: Point) -> tuple[Point, Array]:
    # Solving from the nearer end keeps the digits of both p and q.
    low = x.p <= x.q
    near = _solve(cubic, jnp.where(low, x.p, x.q), low)
    p, q = jnp.where(low, near, 1 - near), jnp.where(low, 1 - near, near)
    return Point.of(p, q), cubic.slope(p, q)


@_pull.defjvp
@broadcasting
def _pull_jvp(
    primals: tuple[Cubic, Point], tangents: tuple[Cubic, Point]
) -> tuple[tuple[Point, Array], tuple[Point, Array]]:
    """With middle = 3 − left − right, the map is x = left pq² + (3 − right) p²q + p³.

    Differentiating that gives J dp = dx − pq (q d left − p d right). For the logits, divide by pq
    and put dx = x (1 − x) d logit x = pq × chords × d logit x. The slope, which is
    left q² + 2 middle pq + right p², gains q (q − 2p) d left + p (p − 2q) d right + J′ dp.
    """
    (cubic, x), (dcubic, dx) = primals, tangents
    point, slope = _pull(cubic, x)
    p, q, _ = point
    reciprocal = 1 / jnp.where(slope > 0, slope, jnp.finfo(p.dtype).eps)
    shift = q * dcubic.left - p * dcubic.right
    dp = (dx.p - p * q * shift) * reciprocal
    dlogit = (cubic.chords(p, q) * dx.logit - shift) * reciprocal
    dslope = q * (q - 2 * p) * dcubic.left + p * (p - 2 * q) * dcubic.right + cubic.bend(p, q) * dp
    return (point, slope), (Point(dp, -dp, dlogit), dslope)


def _solve(cubic: Cubic, x: Array, low: Array) -> Array:
    """The distance of p from the nearer end, given that of x."""
    end_slope = jnp.where(low, cubic.left, cubic.right)
    p0 = jnp.where(low, *cubic.dip)
    x0 = p0 * (cubic.least + cubic.c * p0 * p0)
    # Measured from the dip the cubic has no square term, and its flat part is an ordinary end.
    from_dip = cubic.dips & (x > x0 / 2)
    origin, gap = jnp.where(from_dip, p0, 0), jnp.where(from_dip, x - x0, x)
    linear = jnp.where(from_dip, cubic.least, end_slope)
    square = jnp.where(from_dip, 0, cubic.middle - end_slope)

    # Rescale to A z + B z² + C z³ = 1 with the largest term near 1, so nothing can underflow.
    target = jnp.where(gap == 0, jnp.finfo(x.dtype).tiny, jnp.abs(gap))
    log_target = rough_log2(target, subnormal=True)
    log_chord = jnp.maximum(
        jnp.maximum(rough_log2(linear), (rough_log2(jnp.maximum(square, 0)) + log_target) >> 1),
        ((rough_log2(jnp.maximum(cubic.c, 0)) + 2 * log_target) * 683) >> 11,  # a third of it
    )
    gain = rough_exp2(-log_chord, x.dtype)
    unit = target * gain
    A, B, C = linear * gain, square * unit * gain, cubic.c * unit * (unit * gain)

    # The start is within about 10%. Holding z as n / d leaves the steps free of divisions.
    n = jnp.ones_like(A)
    d = (A + jnp.sqrt(jnp.maximum(A * A + 4 * (B + 0.85 * C), 0.3 * A * A))) / 2
    for _ in range(_NEWTON_STEPS[x.dtype.name]):
        nn, dd, bd, cn = n * n, d * d, B * d, C * n
        n, d = dd * d + nn * (bd + 2 * cn), dd * (A * d) + n * d * (2 * bd + 3 * cn)
    return stored(origin + gap * gain * (n / d))
