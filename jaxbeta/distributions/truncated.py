"""A distribution kept to an interval, however little of its mass is there."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxbeta.distributions import supports
from jaxbeta.distributions.base import (
    ByTails,
    Parameter,
    UnitDistribution,
    as_parameter,
    check_if_known,
    quantile_of,
    tail_of,
)
from jaxbeta.distributions.inflated import ZeroOneInflated, has_atoms
from jaxbeta.distributions.masses import Parts, is_mass_at, parts_of
from jaxbeta.distributions.mixtures import MixtureDistribution
from jaxbeta.distributions.pytree import Shape, distribution_methods, numerical, validate_sample
from jaxbeta.distributions.rescaled import Rescaled
from jaxbeta.distributions.wrapper import Wrapper, unexpanded, unwrapped
from jaxbeta.numerics.elementary import log1mexp
from jaxbeta.properties import tails
from jaxbeta.properties.quadrature import along_first_axis, gauss_legendre
from jaxbeta.runtime.arrays import is_traced
from jaxbeta.runtime.chunks import elementwise_in_chunks
from jaxbeta.runtime.tracing import jit, jit_with_static
from jaxbeta.runtime.trees import common_float
from jaxbeta.special.incomplete import Tail

# Once two log tails differ by less than this, their difference is replaced by a quadrature.
_CLOSE = 0.02

_random_level = jit_with_static(1, 2)(tails.random_level)


@jit
def _off_the_ends(x: Array, is_mass: Array, low: Parameter, high: Parameter) -> Array:
    return jnp.where(is_mass, x, tails.strictly_between(x, low, high))


@distribution_methods
class Truncated(ByTails, Wrapper):
    """The law of X given low ≤ X ≤ high. An end that is left out is the base's own.

    The base is NumPyro's ``Beta``, or any distribution of this package that is not a count. Both
    ends are included, with any point mass on them; low may equal high only on such a mass.
    """

    arg_constraints = {"low": constraints.real, "high": constraints.real}
    reparametrized_params = list(arg_constraints)
    low: Parameter
    high: Parameter

    def __init__(
        self,
        base_dist: Distribution,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        inner = unwrapped(base_dist)
        while isinstance(inner, Rescaled | Truncated | ZeroOneInflated):
            inner = inner.base_dist
        if not isinstance(inner, UnitDistribution | MixtureDistribution):
            raise TypeError(
                "Truncated needs a continuous jaxbeta distribution, or NumPyro's Beta, perhaps "
                f"rescaled or inflated; not {type(inner).__name__}."
            )
        first, last = base_dist.support.lower_bound, base_dist.support.upper_bound
        low = as_parameter(first if low is None else low)
        high = as_parameter(last if high is None else high)
        super().__init__(base_dist, low, high, validate_args=validate_args)
        if self._validate_args:
            is_mass = has_atoms(self) & (low == high) & ((low == first) | (high == last))
            for holds in ((low < high) | is_mass, low >= first, high <= last):
                check_if_known(
                    holds, "Truncated needs low < high, both within the base's own interval."
                )

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        base = self.base_dist.support
        has_masses = supports.has_masses(base) and not self._is_known_to_be_inside(base)
        between = supports.with_masses if has_masses else supports.interval
        return between(self.low, self.high, self._shape)

    def _is_known_to_be_inside(self, interval: constraints.interval) -> bool:
        ends = interval.lower_bound, self.low, self.high, interval.upper_bound
        if is_traced(ends):
            return False
        first, low, high, last = jax.device_get(ends)
        return bool(np.all(first < low) and np.all(high < last))

    @property
    def has_rsample(self) -> bool:
        return self.base_dist.has_rsample

    def _log_between(self, start: Array, stop: Array) -> Array:
        """The base's log-probability from start to stop, which share a shape."""
        ends = jnp.stack([start, stop])
        at_ends = tail_of(self.base_dist, ends)
        larger, smaller = tails.smaller_pair(at_ends.log_lower(), at_ends.mirrored().log_lower())
        gap = jnp.where(
            smaller == -jnp.inf, -jnp.inf, smaller - jnp.where(larger == -jnp.inf, 0, larger)
        )
        # The rule needs a smooth density, which it may not have close to an end.
        first, last = self.base_dist.support.lower_bound, self.base_dist.support.upper_bound
        room = jnp.minimum(start - first, last - stop)
        narrow = (gap > -_CLOSE) & (stop > start) & (stop - start < room / 8)
        by_tails = larger + log1mexp(jnp.where(narrow | (gap == -jnp.inf) | (gap >= 0), -1e4, gap))
        safe = first + (last - first) * along_first_axis(np.array([0.36, 0.37]), start)
        points, weights = gauss_legendre(jnp.where(narrow, ends, safe), 6)
        logs = self.base_dist.log_prob(points)
        top = lax.stop_gradient(jnp.max(logs, axis=0))
        by_rule = top + jnp.log(jnp.sum(weights * jnp.exp(logs - top), axis=0))
        return jnp.where(narrow, by_rule, jnp.where(gap >= 0, -jnp.inf, by_tails))

    def _with_ends(self, value: ArrayLike) -> list[Array]:
        value = self._batched(jnp.asarray(value))
        dtype = common_float((self, value))
        return jnp.broadcast_arrays(*(jnp.asarray(v, dtype) for v in (value, self.low, self.high)))

    def _kept(self) -> Parts:
        """The base's parts that lie in the interval, with the probabilities that it gives them."""
        continuous, log_share, at_low, at_high = parts_of(self.base_dist)
        first, last = self.base_dist.support.lower_bound, self.base_dist.support.upper_bound
        # Where only a mass is kept, any continuous part will do, since it has no share.
        is_point = self.low == self.high
        low, high = (
            jnp.where(is_point, *ends)
            for ends in (
                (continuous.support.lower_bound, self.low),
                (continuous.support.upper_bound, self.high),
            )
        )
        inside = self._with(base_dist=continuous, low=low, high=high, _validate_args=False)
        return Parts(
            inside,
            jnp.where(is_point, -jnp.inf, log_share + Truncated._log_mass(inside)),
            jnp.where(self.low <= first, at_low, 0),
            jnp.where(self.high >= last, at_high, 0),
        )

    def _parts(self) -> Parts:
        return self._kept().normalised() if has_atoms(self) else Parts.of(self)

    def _is_mass_at(self, value: ArrayLike) -> Array:
        return is_mass_at(self.base_dist, value)

    @jit
    def _log_mass(self) -> Array:
        if has_atoms(self):
            return self._kept().log_total
        return self._log_between(*self._with_ends(0.0)[1:])

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        value, low, high = self._with_ends(value)
        outside = (value < low) | (value > high)
        density = self.base_dist.log_prob(jnp.where(outside, (low + high) / 2, value))
        return jnp.where(outside, -jnp.inf, density - self._log_mass().astype(density.dtype))

    @jit
    def _tail(self, value: ArrayLike) -> Tail:
        value, low, high = self._with_ends(value)
        if has_atoms(self):
            return self._parts().tail(value, low, high)
        value = jnp.where(value < low, low, jnp.where(value > high, high, value))
        below, above = self._log_between(jnp.stack([low, value]), jnp.stack([value, high]))
        log_mass = self._log_mass().astype(below.dtype)
        return Tail.smaller(below - log_mass, above - log_mass)

    @jit
    def _quantile(self, level: Tail) -> Array:
        """The base's quantile, at a level that is carried as a logarithm."""
        _, low, high = self._with_ends(level.log_mass)
        if has_atoms(self):
            return self._parts().quantile(level, low, high)[0]
        at_limits, log_mass = tail_of(self.base_dist, jnp.stack([low, high])), self._log_mass()
        at_end = level.log_mass == -jnp.inf
        inner = Tail(jnp.where(at_end, -1, level.log_mass), level.is_upper)
        below = jnp.logaddexp(at_limits.log_lower()[0], inner.log_lower() + log_mass)
        above = jnp.logaddexp(
            at_limits.mirrored().log_lower()[1], inner.mirrored().log_lower() + log_mass
        )
        x = quantile_of(self.base_dist, Tail.smaller(below, above))
        x += lax.stop_gradient(jnp.clip(x, low, high) - x)
        return jnp.where(at_end, jnp.where(level.is_upper, high, low), x)

    def _draws(self, key: Array, shape: Shape) -> Array:
        x, is_mass = self._drawn_at(_random_level(key, shape, common_float(self)))
        return _off_the_ends(x, is_mass, self.low, self.high)

    @numerical
    @jit
    def _drawn_at(self, level: Tail) -> tuple[Array, Array]:
        """The quantile, and whether it is a mass. Float32 may not tell an end from the base's."""
        if not has_atoms(self):
            return self._quantile(level), jnp.zeros_like(level.is_upper)
        return self._parts().quantile(level, *self._with_ends(level.log_mass)[1:])

    def _nodes(self) -> tuple[Array, Array, Array]:
        """The median, and a rule on panels that follow the mass and also span the interval."""
        _, low, high = self._with_ends(0.0)
        levels = along_first_axis(1 / (1 + np.exp(np.sinh(np.linspace(-4, 4, 33)))), low)
        even = low + (high - low) * along_first_axis(np.linspace(0, 1, 9)[1:-1], low)
        inner = lax.stop_gradient(jnp.concatenate([self.icdf(levels), even]))
        edges = jnp.sort(jnp.concatenate([jnp.stack([low, high]), inner]), axis=0)
        return inner[len(levels) // 2], *gauss_legendre(edges, 10)

    def _mean(self) -> Array:
        if has_atoms(self):
            return self._parts().mean(*self._with_ends(0.0)[1:])
        _, points, weights = self._nodes()
        return cast(
            Array, self.low + jnp.sum(weights * self._tail(points).mirrored().lower(), axis=0)
        )

    def _variance(self) -> Array:
        """From moments about the median, which is within a standard deviation of the mean."""
        if has_atoms(self):
            return self._parts().variance(*self._with_ends(0.0)[1:])
        median, points, weights = self._nodes()
        tail = self._tail(points)
        masses = weights * jnp.where(points < median, -tail.lower(), tail.mirrored().lower())
        return 2 * jnp.sum(masses * (points - median), axis=0) - jnp.sum(masses, axis=0) ** 2

    @jit_with_static(1)
    def _moment(self, formula: Callable[["Truncated"], Array]) -> Array:
        # A predictive's leaves have axes for its components, which must not be sliced.
        is_elementwise = all(jnp.ndim(leaf) <= len(self._shape) for leaf in jax.tree.leaves(self))
        return self._batched(
            (elementwise_in_chunks(formula) if is_elementwise else formula)(unexpanded(self))
        )

    @property
    def mean(self) -> Array:
        return self._moment(Truncated._mean)

    @property
    def variance(self) -> Array:
        return self._moment(Truncated._variance)
