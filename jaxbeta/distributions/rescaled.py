"""A distribution moved from the unit interval to any other."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxbeta.distributions import supports
from jaxbeta.distributions.base import (
    Parameter,
    ProportionDistribution,
    UnitDistribution,
    as_parameter,
    check_if_known,
    is_whole,
    law_of,
    quantile_of,
    tail_of,
)
from jaxbeta.distributions.inflated import end_masses, has_atoms
from jaxbeta.distributions.masses import Parts, is_mass_at, parts_of
from jaxbeta.distributions.pytree import Shape, distribution_methods, validate_sample
from jaxbeta.distributions.wrapper import Wrapper, is_interval
from jaxbeta.properties import moments
from jaxbeta.properties.tails import strictly_between
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.special.incomplete import Tail


@distribution_methods
class Rescaled(Wrapper, ProportionDistribution):
    """The law of low + (high − low) X, for X on [0, 1], with all the methods that X has."""

    arg_constraints = {"low": constraints.real, "high": constraints.real}
    reparametrized_params = list(arg_constraints)
    low: Parameter
    high: Parameter

    def __init__(
        self,
        base_dist: Distribution,
        low: ArrayLike,
        high: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(
            base_dist, as_parameter(low), as_parameter(high), validate_args=validate_args
        )
        support = self.base_dist.support
        if support.is_discrete or not is_interval(support):
            raise ValueError(
                "Rescaled needs a distribution on [0, 1], and one that is not discrete."
            )
        if self._validate_args:
            check_if_known(self.low < self.high, "Rescaled needs low < high.")
            for end, wanted in ((support.lower_bound, 0), (support.upper_bound, 1)):
                check_if_known(end == wanted, "Rescaled needs a distribution on [0, 1].")

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        between = supports.with_masses if has_atoms(self.base_dist) else supports.interval
        return between(self.low, self.high, self._shape)

    @property
    def has_rsample(self) -> bool:
        return self.base_dist.has_rsample

    @property
    def _width(self) -> Parameter:
        return self.high - self.low

    def _inward(self, value: ArrayLike) -> Array:
        """The unit value, which is at an end only if the value is, whatever the rounding."""
        value = jnp.asarray(value)
        unit = (value - self.low) / self._width
        unit = jnp.where((value < self.high) & (unit >= 1), 1 - jnp.finfo(unit.dtype).epsneg, unit)
        return self._batched(jnp.where(value == self.high, 1, unit))

    def _outward(self, unit: Array) -> Array:
        return self._batched(
            jnp.where(unit < 1, self.low + self._width * unit, self.high + 0 * unit)
        )

    def _parts(self) -> Parts:
        parts = parts_of(self.base_dist)
        return parts._replace(continuous=self._with(base_dist=parts.continuous))

    def _is_mass_at(self, value: ArrayLike) -> Array:
        return is_mass_at(self.base_dist, self._inward(value))

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        unit = self._inward(value)
        # A point mass does not thin out when the interval is stretched.
        is_atom = has_atoms(self.base_dist) and is_mass_at(self.base_dist, unit)
        return self.base_dist.log_prob(unit) - jnp.where(is_atom, 0, jnp.log(self._width))

    def cdf(self, value: ArrayLike) -> Array:
        return self.base_dist.cdf(self._inward(value))

    def sf(self, value: ArrayLike) -> Array:
        return self.base_dist.sf(self._inward(value))

    def log_cdf(self, value: ArrayLike) -> Array:
        return self.base_dist.log_cdf(self._inward(value))

    def log_sf(self, value: ArrayLike) -> Array:
        return self.base_dist.log_sf(self._inward(value))

    def _tail(self, value: ArrayLike) -> Tail:
        return tail_of(self.base_dist, self._inward(value))

    def icdf(self, q: ArrayLike) -> Array:
        return self._outward(self.base_dist.icdf(q))

    def isf(self, q: ArrayLike) -> Array:
        return self._outward(self.base_dist.isf(q))

    def _quantile(self, level: Tail) -> Array:
        return self._outward(quantile_of(self.base_dist, level))

    def _draws(self, key: Array, shape: Shape) -> Array:
        unit = self._base_draws(key, shape)
        value = self._outward(unit)
        # Rounding must not carry a draw from inside onto an end.
        return jnp.where(
            (unit > 0) & (unit < 1), strictly_between(value, self.low, self.high), value
        )

    @property
    def mean(self) -> Array:
        return self._outward(self.base_dist.mean)

    @property
    def mode(self) -> Array:
        return self._outward(self.base_dist.mode)

    @property
    def variance(self) -> Array:
        return self._batched(self._width**2 * self.base_dist.variance)

    @property
    def skewness(self) -> Array:
        return self._batched(self.base_dist.skewness)

    @property
    def kurtosis(self) -> Array:
        return self._batched(self.base_dist.kurtosis)

    @property
    def mean_odds_against(self) -> Array:
        """E[(high − Y)/(Y − low)]."""
        return self._batched(self.base_dist.mean_odds_against)

    def moment(self, n: float) -> Array:
        """E[Yⁿ]. Unless n is a whole number, it is NaN for an interval that starts below 0."""
        if is_whole(n):
            n = int(n)
            terms = (
                math.comb(n, k) * self.low ** (n - k) * self._width**k * self.base_dist.moment(k)
                for k in range(n + 1)
            )
            return self._batched(sum(terms))
        return self._fractional_moment(float(n))

    @jit_with_static(1)
    def _fractional_moment(self, n: float) -> Array:
        unit = self.base_dist.moment(n)
        if isinstance(self.base_dist, UnitDistribution):
            shift = jnp.where(self.low > 0, self.low / self._width, 1)
            away = moments.shifted_moment(law_of(self.base_dist), shift, n)
            unit = jnp.where(self.low == 0, unit, jnp.where(self.low > 0, away, jnp.nan))
        else:
            unit = jnp.where(self.low == 0, unit, jnp.nan)
        return self._batched(self._width**n * unit)

    def mgf(self, t: ArrayLike) -> Array:
        """E[exp(tY)], for a base that has it."""
        t = jnp.asarray(t)
        return self._batched(jnp.exp(t * self.low) * self.base_dist.mgf(t * self._width))

    def entropy(self) -> Array:
        continuous = 1 - sum(end_masses(self.base_dist))
        return self._batched(self.base_dist.entropy() + continuous * jnp.log(self._width))

    def reflect(self) -> Self:
        """The law of low + high − Y, on the same interval."""
        return self._with(base_dist=self.base_dist.reflect())
