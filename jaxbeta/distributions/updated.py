"""A rate, given its counts."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxbeta.distributions.base import Parameter, as_parameter, check_if_known
from jaxbeta.distributions.blend import Blend
from jaxbeta.distributions.blended import Blended, as_prior, blend_of
from jaxbeta.distributions.contract import distribution_methods
from jaxbeta.distributions.wrapper import Wrapper


@distribution_methods
class Updated(Blended, Wrapper):
    """The posterior of a probability that had this prior, after ``successes`` in ``trials``.

    The prior is a member of a family, a predictive, another ``Updated``, NumPyro's ``Beta`` or
    ``Uniform(0, 1)``, or a NumPyro mixture of any of these. Impossible counts raise, or give NaN if
    they are traced or ``validate_args=False``. With that, counts may also be fractional.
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
        counts = as_parameter(successes), as_parameter(trials)
        if validate_args is not False:
            _check_counts(*counts)
        super().__init__(as_prior(prior), *counts, validate_args=validate_args)

    @property
    def prior(self) -> Distribution:
        return self.base_dist

    def _blend(self, dtype: np.dtype) -> Blend:
        """Updates in a row are one update with the sums."""
        prior, successes, failures = self, jnp.zeros((), dtype), jnp.zeros((), dtype)
        while isinstance(prior, Updated):
            is_possible = (prior.successes >= 0) & (prior.successes <= prior.trials)
            counts = prior.successes, prior.trials - prior.successes
            more = [jnp.where(is_possible, jnp.asarray(n, dtype), jnp.nan) for n in counts]
            prior, successes, failures = prior.prior, successes + more[0], failures + more[1]
        return blend_of(prior, dtype).given(successes, failures)

    def reflect(self) -> Self:
        """The distribution of 1 − X."""
        return self._with(base_dist=self.prior.reflect(), successes=self.trials - self.successes)


def _check_counts(successes: Parameter, trials: Parameter) -> None:
    for name, count in (("successes", successes), ("trials", trials)):
        with np.errstate(invalid="ignore"):
            is_count = (count >= 0) & (count % 1 == 0)
        check_if_known(is_count, f"Updated needs {name} that are whole numbers, 0 or more.")
    check_if_known(
        successes <= trials,
        "Updated has more successes than trials. Check the order of the two arguments.",
    )
