"""A rate, given its counts."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxbeta.distributions.base import Parameter, as_parameter, check_if_known
from jaxbeta.distributions.counts.exact import LARGEST_INT32, OfCounts
from jaxbeta.distributions.mixtures import MixtureDistribution, as_prior, mixture_law_of
from jaxbeta.distributions.pytree import distribution_methods
from jaxbeta.properties.mixtures import MixtureLaw
from jaxbeta.runtime.arrays import is_traced, xp
from jaxbeta.runtime.float64 import before_widening
from jaxbeta.runtime.trees import is_array_of

_MOST_SHIFT = 0.01  # of the rate by the rounding of its counts, in standard deviations


@distribution_methods
class Updated(MixtureDistribution, OfCounts):
    """The posterior of a probability that had this prior, after ``successes`` in ``trials``.

    The prior is a member of a family, a predictive, another ``Updated``, NumPyro's ``Beta`` or
    ``Uniform(0, 1)``, or a NumPyro mixture of any of these. In a mixture, write the uniform as
    ``Beta(1, 1)``, whose support NumPyro accepts as the same.

    Impossible counts raise, or give NaN if they are traced. ``validate_args=False`` turns the error
    into NaN too, and lets counts be fractional.
    """

    arg_constraints = {
        "successes": constraints.nonnegative_integer,
        "trials": constraints.nonnegative_integer,
    }
    successes: Parameter
    trials: Parameter

    def __init__(
        self,
        prior: Distribution,
        successes: ArrayLike,
        trials: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        counts = _as_count(successes), _as_count(trials)
        if validate_args is not False:
            counts = _checked(*counts)
        super().__init__(as_prior(prior), *counts, validate_args=validate_args)
        self._choose_types()

    @property
    def prior(self) -> Distribution:
        return self.base_dist

    @property
    def _trusted_trials(self) -> Parameter:
        """NaN for trials past int32 whose failures were lost in a narrowing to float32."""
        successes, trials = self.successes, self.trials
        if not is_array_of(np.float32, trials):
            return trials
        # The rate moves by eps × rate, and its variance is successes × failures / trials³.
        shift = np.finfo(np.float32).eps / _MOST_SHIFT
        is_lost = shift**2 * successes * trials > trials - successes
        return xp.where((trials > LARGEST_INT32) & is_lost, np.nan, trials)

    def _mixture(self, dtype: np.dtype) -> MixtureLaw:
        """Updates in a row are one update with the sums."""
        prior, successes, failures = self, jnp.zeros((), dtype), jnp.zeros((), dtype)
        while isinstance(prior, Updated):
            is_possible = (prior.successes >= 0) & (prior.successes <= prior._trusted_trials)
            counts = prior.successes, prior.trials - prior.successes
            more = [jnp.where(is_possible, jnp.asarray(n, dtype), jnp.nan) for n in counts]
            prior, successes, failures = prior.prior, successes + more[0], failures + more[1]
        return mixture_law_of(prior, dtype).given(successes, failures)

    def reflect(self) -> Self:
        """The distribution of 1 − X."""
        failures = self._trusted_trials - self.successes
        reflected = self._with(base_dist=self.prior.reflect(), successes=failures)
        reflected._choose_types()  # noqa: SLF001
        return reflected

    def _before_widening(self) -> Self:
        return self._with(base_dist=before_widening(self.base_dist), trials=self._trusted_trials)


def _as_count(count: ArrayLike) -> Parameter:
    """Past 2⁵³ a Python integer would not survive as a float."""
    is_huge = isinstance(count, int) and 2**53 < count < 2**63
    return np.asarray(count) if is_huge else as_parameter(count)


def _checked(successes: Parameter, trials: Parameter) -> tuple[Parameter, Parameter]:
    successes, trials = _whole(successes, "successes"), _whole(trials, "trials")
    check_if_known(
        successes <= trials,
        "Updated has more successes than trials. Check the order of the two arguments.",
    )
    return successes, trials


def _whole(count: Parameter, name: str) -> Parameter:
    """Less the rounding that arithmetic leaves on a whole number, as in rate × trials."""
    if is_traced(count):
        return count
    given = np.asarray(count)
    nearest = np.round(given)
    check_if_known(
        np.isfinite(given) & (given >= 0) & np.isclose(given, nearest, rtol=1e-14, atol=0),
        f"Updated needs {name} that are whole numbers, 0 or more.",
    )
    return count if np.array_equal(given, nearest) else as_parameter(nearest)
