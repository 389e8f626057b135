"""The beta-binomial, for any prior that counts can update."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from numpyro.distributions import BinomialProbs, Distribution, constraints

from jaxbeta.distributions import supports
from jaxbeta.distributions.base import ByTails, Parameter, ProportionDistribution, as_parameter
from jaxbeta.distributions.counts.exact import OfCounts
from jaxbeta.distributions.counts.updated import Updated
from jaxbeta.distributions.mixtures import as_prior, mixture_law_of
from jaxbeta.distributions.pytree import Shape, distribution_methods, validate_sample
from jaxbeta.properties.counts.tails import count_quantile, summed_tail
from jaxbeta.properties.mixtures import MixtureLaw
from jaxbeta.runtime.arrays import is_traced
from jaxbeta.runtime.tracing import jit
from jaxbeta.runtime.trees import common_float
from jaxbeta.special.incomplete import Tail

_log_chance, _count_tail = jit(MixtureLaw.log_chance), jit(MixtureLaw.count_tail)
_MANY_COMPONENTS = 64  # with fewer, tails are cheap enough either way
_TAIL_COST = 30  # in probabilities of a count
_HALVINGS = 8  # about how many tails a quantile takes


@distribution_methods
class CompoundBinomial(ByTails, OfCounts):
    """Successes in ``total_count`` trials whose common probability is drawn from ``prior``.

    It takes the priors that ``Updated`` takes.
    """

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
        super().__init__(as_prior(prior), trials, validate_args=validate_args)
        self._choose_types()

    @property
    def prior(self) -> ProportionDistribution:
        return self.base_dist

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return supports.integers(0, self.total_count, self._shape)

    @property
    def _mixture(self) -> MixtureLaw:
        return mixture_law_of(self.prior, common_float(self.prior))

    def _counts(self, count: Array) -> tuple[tuple[Array, Array], Array]:
        """The successes and failures, as for 0 if the count is impossible; and where it is not."""
        count, dtype = self._batched(count), common_float(self.prior)
        possible = (count >= 0) & (count <= self.total_count) & (count == jnp.floor(count))
        count = jnp.where(possible, count, 0)
        return (jnp.asarray(count, dtype), jnp.asarray(self.total_count - count, dtype)), possible

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        counts, possible = self._counts(jnp.asarray(value))
        return jnp.where(possible, _log_chance(self._mixture, *counts), -jnp.inf)

    def _tail(self, value: ArrayLike) -> Tail:
        value = self._batched(jnp.asarray(value))
        counts, _ = self._counts(jnp.clip(jnp.floor(value), 0, self.total_count))
        log_mass, is_upper = self._tail_function(value.size)(*counts)
        log_mass = jnp.where(
            value < 0, -jnp.inf, log_mass + 0 * jnp.sign(value).astype(log_mass.dtype)
        )
        return Tail(log_mass, is_upper & (value >= 0))

    def _quantile(self, level: Tail) -> Array:
        (_, trials), _ = self._counts(jnp.asarray(0))
        tail_at = self._tail_function(_HALVINGS * level.log_mass.size)
        return count_quantile(tail_at, trials, level)

    def _tail_function(self, uses: int) -> Partial:
        """To be called on so many counts. For a predictive, summing them all may be cheaper."""
        mixture, trials = self._mixture, self.total_count
        is_known = not self._shape and not is_traced(trials)
        if is_known and mixture.size > _MANY_COMPONENTS and 0 <= int(trials) < _TAIL_COST * uses:
            counts, _ = self._counts(jnp.arange(int(trials) + 1))
            return Partial(summed_tail, _log_chance(mixture, *counts))
        return Partial(_count_tail, mixture)

    def posterior_mean(self, count: ArrayLike) -> Array:
        """E[probability | count]; NaN for an impossible count."""
        updated, possible = self._updated(count)
        return jnp.where(possible, updated.mean, jnp.nan)

    def posterior_quantile(self, count: ArrayLike, q: ArrayLike) -> Array:
        """The q quantile of the probability given the count; NaN for an impossible count."""
        updated, possible = self._updated(count)
        return jnp.where(possible, updated.icdf(q), jnp.nan)

    def _updated(self, count: ArrayLike) -> tuple[Updated, Array]:
        _, possible = self._counts(count := jnp.asarray(count))
        successes = jnp.where(possible, count, 0).astype(_as_counted(count, self.prior))
        trials = jnp.asarray(self.total_count, _as_counted(self.total_count, self.prior))
        return Updated(self.prior, successes, trials, validate_args=False), possible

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


def _as_counted(count: Parameter, prior: Distribution) -> np.dtype:
    """Integers stay so until the failures are found. Floats take the prior's type."""
    dtype = jnp.result_type(count)
    return dtype if jnp.issubdtype(dtype, jnp.integer) else common_float(prior)
