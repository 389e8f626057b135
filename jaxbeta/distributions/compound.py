"""The beta-binomial, for any of the five families."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import BinomialProbs, Distribution, constraints

from jaxbeta.distributions import marginal
from jaxbeta.distributions.appendices import CubicUniform
from jaxbeta.distributions.base import ByTails, Parameter, as_parameter, law_of
from jaxbeta.distributions.callers import support_between
from jaxbeta.distributions.contract import Shape, distribution_methods, validate_sample
from jaxbeta.distributions.count_tails import count_quantile, count_tail
from jaxbeta.distributions.families import FamilyDistribution
from jaxbeta.distributions.wrapper import Wrapper
from jaxbeta.special.incomplete import Tail


@distribution_methods
class CompoundBinomial(ByTails, Wrapper):
    """Successes in ``total_count`` trials whose common probability is drawn from ``prior``."""

    arg_constraints = {"total_count": constraints.nonnegative_integer}
    has_enumerate_support = True
    total_count: Parameter

    if TYPE_CHECKING:

        def enumerate_support(self, expand: bool = True) -> Array: ...

    else:
        enumerate_support = BinomialProbs.enumerate_support

    def __init__(
        self, prior: Distribution, total_count: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        trials = total_count if isinstance(total_count, int) else as_parameter(total_count)
        super().__init__(prior, trials, validate_args=validate_args)
        if not isinstance(self.prior, FamilyDistribution | CubicUniform):
            raise TypeError(
                "The prior must be a Beta, QBeta, SQBeta, CBeta, SCBeta or CubicUniform, "
                f"not {type(self.prior).__module__}.{type(self.prior).__name__}."
            )

    @property
    def prior(self) -> FamilyDistribution | CubicUniform:
        return self.base_dist

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return support_between(0, self.total_count, discrete=True)

    def _given(self, count: ArrayLike) -> tuple[marginal.CountsUnder, Array]:
        """The prior with this count, or 0 if it is impossible; and where it is possible."""
        count, law = self._batched(jnp.asarray(count)), law_of(self.prior)
        possible = (count >= 0) & (count <= self.total_count) & (count == jnp.floor(count))
        count = jnp.where(possible, count, 0)
        successes, failures = (
            jnp.asarray(n, law.alpha.dtype) for n in (count, self.total_count - count)
        )
        return marginal.CountsUnder(law, successes, failures), possible

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        counts, possible = self._given(value)
        return jnp.where(possible, marginal.log_marginal(counts), -jnp.inf)

    def _tail(self, value: ArrayLike) -> Tail:
        value = self._batched(jnp.asarray(value))
        counts, _ = self._given(jnp.clip(jnp.floor(value), 0, self.total_count))
        log_mass, is_upper = count_tail(counts)
        log_mass = jnp.where(
            value < 0, -jnp.inf, log_mass + 0 * jnp.sign(value).astype(log_mass.dtype)
        )
        return Tail(log_mass, is_upper & (value >= 0))

    def _quantile(self, level: Tail) -> Array:
        return count_quantile(self._given(0)[0], level)

    def posterior_mean(self, count: ArrayLike) -> Array:
        """E[probability | count]; NaN for an impossible count."""
        counts, possible = self._given(count)
        return jnp.where(possible, marginal.posterior_mean(counts), jnp.nan)

    def posterior_quantile(self, count: ArrayLike, q: ArrayLike) -> Array:
        """The q quantile of the probability given the count; NaN for an impossible count."""
        counts, possible = self._given(count)
        return jnp.where(possible, marginal.posterior_quantile(counts, jnp.asarray(q)), jnp.nan)

    def _draws(self, key: Array, shape: Shape) -> Array:
        first, second = jax.random.split(key)
        probability = self._base_draws(first, shape)
        trials = jnp.asarray(self.total_count, int)
        return jnp.asarray(BinomialProbs(probability, trials).sample(second))

    @property
    def mean(self) -> Array:
        mean = self.prior.mean
        return self._batched(jnp.asarray(self.total_count, mean.dtype) * mean)

    @property
    def variance(self) -> Array:
        mean = self.prior.mean
        n = jnp.asarray(self.total_count, mean.dtype)
        return self._batched(n * (mean * self.prior.reflect().mean + (n - 1) * self.prior.variance))
