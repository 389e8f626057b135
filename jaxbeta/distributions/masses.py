"""A distribution as the point masses at its two ends and a continuous part between them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from jaxbeta.distributions.base import Parameter, quantile_of, tail_of
from jaxbeta.numerics.elementary import log1mexp, log_of_mass
from jaxbeta.special.incomplete import Tail


def _times_exp(mass: Parameter, exponent: Array) -> Array:
    """For a product of at most 1. Only beside a mass of 0 can the factor overflow."""
    most = -jnp.log(jnp.finfo(exponent.dtype).tiny)
    return jnp.exp(jnp.minimum(exponent, most)) * mass


def log_plus(mass: Parameter, log_other: Array) -> Array:
    """log(mass + other), with the right gradient at a mass of 0, and none where both are 0."""
    top = lax.stop_gradient(jnp.maximum(log_of_mass(mass), log_other))
    neither = top == -jnp.inf
    top = jnp.where(neither, 0, top)
    total = jnp.where(neither, 1, _times_exp(mass, -top) + jnp.exp(log_other - top))
    return jnp.where(neither, -jnp.inf, top + jnp.log(total))


def _log_minus(log_total: Array, mass: Parameter) -> Array:
    """log(total − mass), and −inf if the mass covers the total."""
    is_covered = log_total <= log_of_mass(mass)
    gap = jnp.where(is_covered | (mass == 0), -1e4, log_of_mass(mass) - log_total)
    return jnp.where(is_covered, -jnp.inf, log_total + log1mexp(gap))


class Parts(NamedTuple):
    """The continuous part's share is a logarithm, since in a far tail it may underflow."""

    continuous: Distribution
    log_share: Array
    at_low: Parameter
    at_high: Parameter

    @classmethod
    def of(cls, continuous: Distribution) -> "Parts":
        return cls(continuous, jnp.asarray(0.0), 0.0, 0.0)

    @property
    def log_total(self) -> Array:
        return log_plus(self.at_low + self.at_high, self.log_share)

    def normalised(self) -> "Parts":
        total = self.log_total
        masses = (_times_exp(mass, -total) for mass in (self.at_low, self.at_high))
        return Parts(self.continuous, self.log_share - total, *masses)

    def tail(self, value: Array, low: Array, high: Array) -> Tail:
        inner = tail_of(self.continuous, value)
        below = log_plus(self.at_low, self.log_share + inner.log_lower())
        above = log_plus(self.at_high, self.log_share + inner.mirrored().log_lower())
        log_mass, is_upper = Tail.smaller(below, above)
        is_outside = (value < low) | (value >= high)
        return Tail(
            jnp.where(is_outside, -jnp.inf, log_mass).astype(value.dtype),
            jnp.where(is_outside, value >= high, is_upper),
        )

    def quantile(self, level: Tail, low: Array, high: Array) -> tuple[Array, Array]:
        """The quantile, and whether it is an end."""
        sides = (level.log_lower(), self.at_low), (level.mirrored().log_lower(), self.at_high)
        share = jnp.where(self.log_share == -jnp.inf, 0, self.log_share)
        inner = Tail.smaller(*(_log_minus(*side) - share for side in sides))
        at_end = inner.log_mass == -jnp.inf
        x = jnp.where(low == high, low, quantile_of(self.continuous, inner))
        x = jnp.where(jnp.isnan(level.log_mass + share), jnp.nan, x)
        return x.astype(low.dtype), at_end

    def mean(self, low: Array, high: Array) -> Array:
        between = jnp.exp(self.log_share) * (self.continuous.mean - low)
        return low + (between + self.at_high * (high - low))

    def variance(self, low: Array, high: Array) -> Array:
        """That within the continuous part, and that between each two of the three parts."""
        share, middle = jnp.exp(self.log_share), self.continuous.mean
        to_ends = self.at_low * (middle - low) ** 2 + self.at_high * (high - middle) ** 2
        between_ends = self.at_low * self.at_high * (high - low) ** 2
        return share * (self.continuous.variance + to_ends) + between_ends


def parts_of(distribution: Distribution) -> Parts:
    """A wrapper knows its own. Anything else is all continuous."""
    own = getattr(distribution, "_parts", None)
    return own() if own else Parts.of(distribution)


def is_mass_at(distribution: Distribution, value: ArrayLike) -> Array:
    """Whether ``log_prob`` is that of a mass there, for a distribution that has any."""
    if own := getattr(distribution, "_is_mass_at", None):
        return own(value)
    support = distribution.support
    return jnp.equal(value, support.lower_bound) | jnp.equal(value, support.upper_bound)
