"""A distribution with point masses added at its two ends."""

from typing import Self, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxbeta.distributions import supports
from jaxbeta.distributions.base import (
    ByCentralMoments,
    Parameter,
    ProportionDistribution,
    as_parameter,
    check_if_known,
)
from jaxbeta.distributions.masses import Parts, is_mass_at, log_plus, parts_of
from jaxbeta.distributions.pytree import Shape, distribution_methods, validate_sample
from jaxbeta.distributions.wrapper import Wrapper, is_interval
from jaxbeta.numerics.elementary import log_of_mass
from jaxbeta.properties import moments
from jaxbeta.runtime.tracing import jit
from jaxbeta.runtime.trees import common_float, widened


def _times_log(mass: Parameter) -> Array:
    """mass × log mass, with no NaN in the gradient at 0."""
    return cast(Array, mass * jnp.log(jnp.where(mass > 0, mass, 1)))


def has_atoms(distribution: Distribution) -> bool:
    """Whether its ``log_prob`` at the two ends is that of a mass, and not of a density."""

    def is_inflated(node: object) -> bool:
        return isinstance(node, ZeroOneInflated)

    nodes = jax.tree.leaves(distribution, is_leaf=is_inflated)
    return distribution.is_discrete or any(map(is_inflated, nodes))


def keeps_atoms(distribution: Distribution) -> bool:
    """Whether it ``has_atoms`` that are not known to have been truncated away."""

    def is_wrapper(node: object) -> bool:
        return isinstance(node, Wrapper)

    wrappers = filter(is_wrapper, jax.tree.leaves(distribution, is_leaf=is_wrapper))
    return distribution.is_discrete or any(supports.has_masses(d.support) for d in wrappers)


def end_masses(distribution: Distribution) -> tuple[Array | float, Array | float]:
    """The probabilities of the two ends of a distribution's interval."""
    if not has_atoms(distribution):
        return 0.0, 0.0
    low, high = distribution.support.lower_bound, distribution.support.upper_bound
    first, last = (jnp.exp(distribution.log_prob(end)) for end in (low, high))
    return first, jnp.where(low == high, 0, last)


@distribution_methods
class ZeroOneInflated(ByCentralMoments, Wrapper, ProportionDistribution):
    """X is 0 with probability ``zero``, 1 with probability ``one``, and otherwise from the base.

    ``log_prob`` is a log-probability at the two ends. For a base on another interval, such as a
    ``Rescaled`` or a count, the masses sit at its ends, and add to any that it has there.
    """

    arg_constraints = {"zero": constraints.unit_interval, "one": constraints.unit_interval}
    zero: Parameter
    one: Parameter

    def __init__(
        self,
        base_dist: Distribution,
        zero: ArrayLike,
        one: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(
            base_dist, as_parameter(zero), as_parameter(one), validate_args=validate_args
        )
        check_if_known(
            is_interval(self.base_dist.support),
            "ZeroOneInflated needs a base on an interval. For counts with no upper limit, use "
            "NumPyro's ZeroInflatedDistribution.",
        )
        if self._validate_args:
            check_if_known(
                sum(widened((self.zero, self.one))) <= 1 + 1e-7,
                "ZeroOneInflated needs zero + one to be at most 1.",
            )

    @constraints.dependent_property(event_dim=0)
    def support(self) -> constraints.Constraint:
        between = supports.integers if self.base_dist.is_discrete else supports.with_masses
        return between(*self._ends, self._shape)

    @property
    def has_enumerate_support(self) -> bool:  # type: ignore[override]
        return self.base_dist.has_enumerate_support

    def enumerate_support(self, expand: bool = True) -> Array:
        values = self.base_dist.enumerate_support(expand=False)
        values = values.reshape(-1, *[1] * len(self.batch_shape))
        return self._batched(values) if expand else values

    @property
    def _ends(self) -> tuple[Parameter, Parameter]:
        return self.base_dist.support.lower_bound, self.base_dist.support.upper_bound

    @property
    def _inside(self) -> Parameter:
        return 1 - (self.zero + self.one)

    @property
    def _log_inside(self) -> Array:
        """The two masses may sum to 1 and a rounding error."""
        return log_of_mass(jnp.maximum(self._inside, 0))

    def _parts(self) -> Parts:
        continuous, log_share, at_low, at_high = parts_of(self.base_dist)
        masses = self.zero + self._inside * at_low, self.one + self._inside * at_high
        return Parts(continuous, self._log_inside + log_share, *masses)

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        value, (low, high) = self._batched(jnp.asarray(value)), self._ends
        added = jnp.where(value == low, self.zero, 0) + jnp.where(value == high, self.one, 0)
        # A density adds nothing to a mass, and may be infinite there.
        at_end = (value == low) | (value == high)
        if has_atoms(self.base_dist):
            is_density = at_end & ~is_mass_at(self.base_dist, value)
            of_base = jnp.where(is_density, -jnp.inf, self.base_dist.log_prob(value))
            return log_plus(added, self._log_inside + of_base)
        between = self.base_dist.log_prob(jnp.where(at_end, (low + high) / 2, value))
        return jnp.where(at_end, log_of_mass(added), self._log_inside + between)

    def _piecewise(self, value: ArrayLike, before: float, between: Array, after: float) -> Array:
        value, (low, high) = jnp.asarray(value), self._ends
        return self._batched(
            jnp.where(value < low, before, jnp.where(value >= high, after, between))
        )

    def cdf(self, value: ArrayLike) -> Array:
        return self._piecewise(value, 0, self.zero + self._inside * self.base_dist.cdf(value), 1)

    def sf(self, value: ArrayLike) -> Array:
        return self._piecewise(value, 1, self.one + self._inside * self.base_dist.sf(value), 0)

    def log_cdf(self, value: ArrayLike) -> Array:
        of_base = self._log_inside + self.base_dist.log_cdf(value)
        return self._piecewise(value, -jnp.inf, log_plus(self.zero, of_base), 0)

    def log_sf(self, value: ArrayLike) -> Array:
        of_base = self._log_inside + self.base_dist.log_sf(value)
        return self._piecewise(value, 0, log_plus(self.one, of_base), -jnp.inf)

    @jit
    def icdf(self, q: ArrayLike) -> Array:
        return self._batched(self.base_dist.icdf(self._within(q, self.zero, self.one, side=-1)))

    @jit
    def isf(self, q: ArrayLike) -> Array:
        return self._batched(self.base_dist.isf(self._within(q, self.one, self.zero, side=1)))

    def _within(self, q: ArrayLike, near: Parameter, far: Parameter, side: int) -> Array:
        """The base's share of a tail, which starts with the near mass and ends with the far one."""
        q = jnp.asarray(q, common_float((self, jnp.asarray(q))))
        # A level that is some count's own tail, but for rounding, must give that count.
        level = q * (1 + side * 4 * jnp.finfo(q.dtype).eps) if self.is_discrete else q
        within = jnp.clip((level - near) / jnp.where(self._inside > 0, self._inside, 1), 0, 1)
        within = jnp.where((q == 1) | (level > 1 - far) | (level > near + self._inside), 1, within)
        return jnp.where((q >= 0) & (q <= 1), within, jnp.nan)

    def _draws(self, key: Array, shape: Shape) -> Array:
        first, second = jax.random.split(key)
        between = self._base_draws(first, shape)
        low, high = (jnp.asarray(end, between.dtype) for end in self._ends)
        uniform = jax.random.uniform(second, shape, common_float(self))
        return jnp.where(
            uniform < self.zero, low, jnp.where(uniform >= 1 - self.one, high, between)
        )

    def _mix(self, at_low: Parameter, between: Array, at_high: Parameter) -> Array:
        parts = zip((self.zero, self._inside, self.one), (at_low, between, at_high), strict=True)
        # An absent part adds nothing, even if its moment is infinite.
        return self._batched(
            sum(mass * jnp.where((mass == 0) & jnp.isinf(part), 0, part) for mass, part in parts)
        )

    @property
    def mean(self) -> Array:
        return self._mix(self._ends[0], self.base_dist.mean, self._ends[1])

    def _central_moment(self, n: int) -> Array:
        (low, high), mean = self._ends, self.mean
        return self._mix(
            (low - mean) ** n, moments.about(self.base_dist, mean, n), (high - mean) ** n
        )

    @property
    @jit
    def mode(self) -> Array:
        """The end with the larger mass, which outweighs any density; or else the base's."""
        if self.is_discrete:
            raise NotImplementedError("ZeroOneInflated has no mode for a discrete base.")
        (low, high), (first, last) = self._ends, end_masses(self)
        tied = jnp.where(first > 0, jnp.nan, self.base_dist.mode)
        return self._batched(jnp.where(first == last, tied, jnp.where(first > last, low, high)))

    def moment(self, n: float) -> Array:
        between = self.base_dist.moment(n)
        low, high = (jnp.asarray(end, between.dtype) ** float(n) for end in self._ends)
        return self._mix(low, between, high)

    def entropy(self) -> Array:
        """−E[log_prob(X)]."""
        base_masses = end_masses(self.base_dist)
        # Between the ends, the base's density is times ``_inside``, and so is its −f log f.
        share_between = 1 - sum(base_masses)
        base_between = self.base_dist.entropy() + sum(map(_times_log, base_masses))
        between = self._inside * base_between - share_between * _times_log(self._inside)
        return self._batched(between - sum(map(_times_log, end_masses(self))))

    def reflect(self) -> Self:
        return self._with(base_dist=self.base_dist.reflect(), zero=self.one, one=self.zero)
