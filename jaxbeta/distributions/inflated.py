"""A continuous distribution with point masses added at its two ends."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jaxbeta.distributions import moments
from jaxbeta.distributions.base import ByCentralMoments, as_parameter, require
from jaxbeta.distributions.wrapper import Wrapper
from jaxbeta.numerics.tracing import broadcasting_methods, jit


def _log(mass: Any) -> Array:
    """The logarithm, with no NaN in the gradient at 0."""
    return jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1)), -jnp.inf)


@broadcasting_methods
class ZeroOneInflated(ByCentralMoments, Wrapper):
    """P(X = 0) = zero and P(X = 1) = one; otherwise X follows the base.

    ``log_prob`` is a log-probability at the two ends and a log-density between them. With a
    ``Rescaled`` base, the masses sit at the ends of its interval.
    """

    arg_constraints = {"zero": constraints.unit_interval, "one": constraints.unit_interval}
    _has_atoms = True
    zero: Any
    one: Any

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
        require(
            hasattr(base_dist.support, "upper_bound") and hasattr(base_dist.support, "lower_bound"),
            "ZeroOneInflated needs a base on an interval.",
        )
        if self._validate_args:
            require(
                self.zero + self.one <= 1 + 1e-7,
                "ZeroOneInflated needs zero + one to be at most 1.",
            )

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return self.base_dist.support

    @property
    def _ends(self) -> tuple[Any, Any]:
        return self.base_dist.support.lower_bound, self.base_dist.support.upper_bound

    @property
    def _inside(self) -> Any:
        return 1 - (self.zero + self.one)

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        value, (low, high) = self._batched(jnp.asarray(value)), self._ends
        at_end = (value == low) | (value == high)
        between = self.base_dist.log_prob(jnp.where(at_end, (low + high) / 2, value)) + _log(
            self._inside
        )
        return jnp.where(at_end, _log(jnp.where(value == low, self.zero, self.one)), between)

    def _piecewise(self, value: ArrayLike, before: float, between: Array, after: float) -> Array:
        value, (low, high) = jnp.asarray(value), self._ends
        return self._batched(
            jnp.where(value < low, before, jnp.where(value >= high, after, between))
        )

    def cdf(self, value: ArrayLike) -> Array:
        return self._piecewise(value, 0, self.zero + self._inside * self.base_dist.cdf(value), 1)

    def sf(self, value: ArrayLike) -> Array:
        return self._piecewise(value, 1, self.one + self._inside * self.base_dist.sf(value), 0)

    def _log_mixture(self, mass: Any, log_tail: Array) -> Array:
        first, second = _log(mass), _log(self._inside) + log_tail
        neither = (first == -jnp.inf) & (second == -jnp.inf)
        return jnp.where(neither, -jnp.inf, jnp.logaddexp(jnp.where(neither, 0, first), second))

    def log_cdf(self, value: ArrayLike) -> Array:
        return self._piecewise(
            value, -jnp.inf, self._log_mixture(self.zero, self.base_dist.log_cdf(value)), 0
        )

    def log_sf(self, value: ArrayLike) -> Array:
        return self._piecewise(
            value, 0, self._log_mixture(self.one, self.base_dist.log_sf(value)), -jnp.inf
        )

    @jit
    def icdf(self, q: ArrayLike) -> Array:
        return self._batched(self.base_dist.icdf(self._within(q, self.zero, self.one)))

    @jit
    def isf(self, q: ArrayLike) -> Array:
        return self._batched(self.base_dist.isf(self._within(q, self.one, self.zero)))

    def _within(self, q: ArrayLike, near: Any, far: Any) -> Array:
        """The base's share of a tail, which starts with the near mass and ends with the far one."""
        q = jnp.asarray(q)
        within = jnp.clip((q - near) / jnp.where(self._inside > 0, self._inside, 1), 0, 1)
        within = jnp.where((q > 1 - far) | (q > near + self._inside), 1, within)
        return jnp.where((q >= 0) & (q <= 1), within, jnp.nan)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        (low, high), keys = self._ends, jax.random.split(key)
        between = self._base_sample(keys[0], sample_shape)
        uniform = jax.random.uniform(keys[1], between.shape, between.dtype)
        return jnp.where(
            uniform < self.zero, low, jnp.where(uniform >= 1 - self.one, high, between)
        )

    def _mix(self, at_low: Any, between: Any, at_high: Any) -> Array:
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
        low, high = self._ends
        tied = jnp.where(self.zero > 0, jnp.nan, self.base_dist.mode)
        return self._batched(
            jnp.where(self.zero == self.one, tied, jnp.where(self.zero > self.one, low, high))
        )

    def moment(self, n: float) -> Array:
        between = self.base_dist.moment(n)
        low, high = (jnp.asarray(end, between.dtype) ** float(n) for end in self._ends)
        return self._mix(low, between, high)

    def entropy(self) -> Array:
        """−E[log_prob(X)]."""
        of_parts = sum(xlogy(mass, mass) for mass in (self.zero, self._inside, self.one))
        return self._batched(self._inside * self.base_dist.entropy() - of_parts)

    def reflect(self) -> "ZeroOneInflated":
        base = self.base_dist.reflect().expand(self.batch_shape)
        return ZeroOneInflated(base, self.one, self.zero, validate_args=self._validate_args)
