"""The two-parameter distributions that Baker's appendices build from the uniform."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxbeta import cubic
from jaxbeta.distributions.base import Parameter, UnitDistribution
from jaxbeta.distributions.pytree import Shape, distribution_methods, validate_sample
from jaxbeta.law import FAMILIES, Family, Law
from jaxbeta.numerics.elementary import horner
from jaxbeta.numerics.point import Point
from jaxbeta.properties import entropy, tails
from jaxbeta.runtime.tracing import jit
from jaxbeta.runtime.trees import promote
from jaxbeta.special.incomplete import Tail, extend_tail


@distribution_methods
class _OfUniform(UnitDistribution):
    """A law built from the uniform and the map alone, so that its CDF is the map or its inverse."""

    arg_constraints = {"gamma": constraints.unit_interval, "delta": constraints.unit_interval}
    reparametrized_params = list(arg_constraints)
    _leading = (1.0, 1.0)
    gamma: Parameter
    delta: Parameter

    def __init__(
        self, gamma: ArrayLike, delta: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        super().__init__(gamma, delta, validate_args=validate_args)

    def _tail(self, value: ArrayLike) -> Tail:
        return _tail(*self._law_and(value))

    def _quantile(self, level: Tail) -> Array:
        return _quantile(self._law_and(level.log_mass)[0], level)

    def _draws(self, key: Array, shape: Shape) -> Array:
        level = tails.random_level(key, shape, self._law.alpha.dtype)
        return tails.strictly_inside(self._quantile(level))


@jit
def _tail(law: Law, x: Array) -> Tail:
    law, x = promote((law, x))

    def smaller_tail(point: Point) -> Tail:
        p, q, _ = law.cubic.pull(point)[0] if law.family.jacobian else law.cubic.push(point)
        return Tail(jnp.log(jnp.where(q < p, q, p)), q < p)

    return extend_tail(smaller_tail, x)


@jit
def _quantile(law: Law, level: Tail) -> Array:
    point = Point.of(level.lower(), level.mirrored().lower())
    return (law.cubic.push(point) if law.family.jacobian else law.cubic.pull(point)[0]).p


class CubicUniform(_OfUniform):
    """Appendix A: the map applied to a uniform variable, with density 1 / J(p).

    For δ > ½ it is a peak on a flat background, which makes a fat-tailed prior.
    """

    _family = FAMILIES["cbeta"]


@distribution_methods
class Quadratic(_OfUniform):
    """Appendix B: the density J(x), which is any quadratic that is not negative on [0, 1]."""

    # The uniform weighted by J, and then left where it is.
    _family = Family("quadratic", "Quadratic", degree=1, jacobian=False)

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        """log J(value), and −inf outside [0, 1]."""
        value = jnp.asarray(value)
        outside = (value < 0) | (value > 1)
        slope = cubic.slope(jnp.where(outside, 0.5, value), *self._parameters)
        vanishes = outside | (slope == 0)
        return jnp.where(vanishes, -jnp.inf, jnp.log(jnp.where(vanishes, 1, slope)))

    @property
    def mode(self) -> Array:
        """The vertex of the parabola or its higher end; NaN if the ends tie."""
        left, middle, right, _ = self._law.cubic
        rounding = 8 * jnp.finfo(left.dtype).eps
        inside = middle > jnp.maximum(left, right) + rounding
        end = jnp.where(jnp.abs(left - right) > rounding, jnp.where(left > right, 0, 1), jnp.nan)
        return jnp.where(inside, (middle - left) / jnp.where(inside, 3 * (middle - 1), 1), end)

    def entropy(self) -> Array:
        return -entropy.mean_log_slope(self._law)

    def mgf(self, t: ArrayLike) -> Array:
        """E[exp(tX)]."""
        return _mgf(*self._law_and(t))


@jit
def _mgf(law: Law, t: Array) -> Array:
    law, t = promote((law, t))
    shape, near_zero = law.cubic, jnp.abs(t) < 2.5
    # The closed form cancels near 0, where the series of the moments is quick.
    terms = [
        (2 * shape.left + (k + 1) * (2 * shape.middle + (k + 2) * shape.right))
        * (1 / math.factorial(k + 3))
        for k in range(26)
    ]
    t, series = jnp.where(near_zero, 1, t), horner(terms, jnp.where(near_zero, t, 0))

    def by_parts(end: Array) -> Array:
        return (
            horner([shape.slope(end, 1 - end), -shape.bend(end, 1 - end), 6 * shape.c], 1 / t) / t
        )

    return jnp.where(
        near_zero, series, jnp.exp(t) * by_parts(jnp.ones_like(t)) - by_parts(jnp.zeros_like(t))
    )
