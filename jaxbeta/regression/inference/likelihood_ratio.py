"""The likelihood-ratio test between two nested regressions."""

import math
from collections.abc import Sequence
from typing import Literal, TypeAlias

from scipy import special

from jaxbeta.fitting.inference.likelihood_ratio import LikelihoodRatio, by_simulation
from jaxbeta.fitting.inference.resampling import units_in
from jaxbeta.messages import warn
from jaxbeta.regression.groups.nesting import added_effects
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.nesting import restrictions
from jaxbeta.regression.inference.small_sample.ratios import NO_GAIN, ratio_p_value
from jaxbeta.regression.inference.wald import Wald, wald_test
from jaxbeta.regression.sandwich.covariance import with_sandwich

TestMethod: TypeAlias = Literal["chi2", "bootstrap"]

_CLEARLY = 0.01  # a difference in the log-likelihood


def between_regressions(
    models: Sequence[FittedRegression], method: TestMethod, draws: int, seed: int
) -> LikelihoodRatio | Wald:
    """The test between two, in either order. Under a sandwich it is Wald's."""
    smaller, larger = sorted(models, key=lambda model: model.n_parameters)
    restricted = restrictions(larger, smaller)
    if larger.sandwich or smaller.sandwich:
        unstated = larger.n_parameters - smaller.n_parameters - len(restricted.values)
        if unstated and larger.problem.grouping:
            raise ValueError(
                "Under a sandwich there is no test of random effects. Test the fits without one."
            )
        robust = larger if larger.sandwich else _with_sandwich_of(smaller, larger)
        warn(
            "A likelihood ratio takes no notice of a sandwich, so this is the Wald test of the "
            "same restrictions, under the sandwich. Call wald_test to ask for that."
        )
        return wald_test(robust, restricted)
    if method == "chi2":
        test = LikelihoodRatio.between(larger, smaller)
        if reason := _why_no_test(larger, smaller):
            warn(f"{reason}, so the p value is NaN.")
            return test._replace(p_value=math.nan)
        if larger.is_corrected:
            return test._replace(p_value=ratio_p_value(larger, smaller, restricted))
        is_on_boundary = added_effects(larger.problem, smaller.problem) > 0
        return _on_boundary(test) if is_on_boundary else test
    if larger.problem.linking != smaller.problem.linking:
        raise ValueError(
            'To simulate, both fits must model the ends alike. Give the smaller one="1".'
        )
    units = units_in(smaller.searched.weights)
    return by_simulation(smaller.centred, [larger.centred], units, draws, seed)[0]


def _why_no_test(larger: FittedRegression, smaller: FittedRegression) -> str | None:
    for title, model in (("larger", larger), ("smaller", smaller)):
        if not model.has_supremum:
            return f"The {title} fit did not converge ({model.status}; see its summary)"
    has_prior = larger.problem.prior is not None
    if not has_prior and larger.log_likelihood < smaller.log_likelihood - _CLEARLY:
        return "The larger fit scores below the smaller, which shows that it missed its maximum"
    return None


def _on_boundary(test: LikelihoodRatio) -> LikelihoodRatio:
    """Half the time, an added variance is estimated as 0, and takes a degree of freedom with it.

    That is the limit for one more effect (Stram and Lee 1994), and a bound on p for two at once.
    """
    statistic, df, p_value = test
    if statistic < NO_GAIN:
        return test._replace(p_value=1.0)
    fewer = special.chdtrc(df - 1, statistic) if df > 1 else 0
    return test._replace(p_value=float((p_value + fewer) / 2))


def _with_sandwich_of(other: FittedRegression, model: FittedRegression) -> FittedRegression:
    sampling = other.sandwich and other.sandwich.sampling
    if sampling is None:
        raise ValueError("Only one of the fits has a sandwich. Give both the same.")
    return with_sandwich(model, sampling)
