"""Likelihood-ratio tests, by χ² and by simulation."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.inference.laws import FittedLaws
from jaxbeta.fitting.inference.resampling import check_count, is_usable, refit, units_in
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.search.estimate import Estimate, Status
from jaxbeta.messages import warn
from jaxbeta.regression.groups.covariance import factor_of
from jaxbeta.regression.groups.nesting import is_on_boundary
from jaxbeta.regression.inference.influence import with_sandwich
from jaxbeta.regression.inference.nesting import restrictions
from jaxbeta.regression.inference.wald import Wald, wald_test
from jaxbeta.regression.model.predictors import shifted

TestMethod: TypeAlias = Literal["chi2", "bootstrap"]
_MOST_SIMULATED = 10**7
_NO_GAIN = 1e-6  # a statistic that is 0 but for rounding


class LikelihoodRatio(NamedTuple):
    """A χ² test of a smaller model against a larger one that contains it."""

    statistic: float
    df: int
    p_value: float

    @classmethod
    def between(cls, larger: FittedModel, smaller: FittedModel) -> "LikelihoodRatio":
        """The p value is NaN unless both fits converged."""
        statistic = max(2 * float(larger.log_likelihood - smaller.log_likelihood), 0.0)
        df = larger.n_parameters - smaller.n_parameters
        valid = larger.converged and smaller.converged
        return cls(statistic, df, float(special.chdtrc(df, statistic)) if valid else math.nan)


def between_regressions(
    models: Sequence[FittedModel], method: TestMethod, draws: int, seed: int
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
        return _on_boundary(test) if is_on_boundary(larger.problem, smaller.problem) else test
    if larger.problem.linking != smaller.problem.linking:
        raise ValueError(
            'To simulate, both fits must model the ends alike. Give the smaller one="1".'
        )
    return by_simulation(smaller, [larger], units_in(smaller.searched.weights), draws, seed)[0]


def _on_boundary(test: LikelihoodRatio) -> LikelihoodRatio:
    """Half the time, an added variance is estimated as 0, and takes a degree of freedom with it.

    That is the limit for one more effect (Stram and Lee 1994), and a bound on p for two at once.
    """
    statistic, df, p_value = test
    if statistic < _NO_GAIN and not math.isnan(p_value):
        return test._replace(p_value=1.0)
    fewer = special.chdtrc(df - 1, statistic) if df > 1 else 0
    return test._replace(p_value=float((p_value + fewer) / 2))


def _with_sandwich_of(other: FittedModel, model: FittedModel) -> FittedModel:
    sampling = other.sandwich and other.sandwich.sampling
    if sampling is None:
        raise ValueError("Only one of the fits has a sandwich. Give both the same.")
    return with_sandwich(model, sampling)


def by_simulation(
    smaller: FittedModel, larger: Sequence[FittedModel], units: np.ndarray, draws: int, seed: int
) -> list[LikelihoodRatio]:
    """Each larger fit against the smaller, on data simulated from that. Constant masses cancel."""
    check_count("draws", draws, 19)
    tests = [LikelihoodRatio.between(model, smaller) for model in larger]
    if not smaller.converged:
        return tests
    if units.sum() > _MOST_SIMULATED:
        raise ValueError(
            "A bootstrap test simulates each observation, so it needs weights with a sum of at "
            f"most {_MOST_SIMULATED:,}. Use the χ² test."
        )

    def refitted(model: FittedModel) -> Estimate:
        problems = _simulated(smaller, model.searched, units, draws, seed)
        return refit(problems, draws, f"Simulating {model.family.label}")

    null = refitted(smaller)
    return [
        test if model.status > Status.SPIKE else _with_p_value(test, null, refitted(model))
        for test, model in zip(tests, larger, strict=True)
    ]


def _simulated(
    truth: FittedModel, problem: Problem, units: np.ndarray, draws: int, seed: int
) -> Iterator[Problem]:
    """The problem with new responses, a row for each unit. One seed gives every model the same."""
    each = np.repeat(np.arange(len(units)), units.astype(int))
    problem = problem.take(each).replace(weights=(truth.searched.weights / units)[each])
    laws, generator = truth.unit_laws.take(each), np.random.default_rng(seed)
    # Rows on a point mass say nothing of how the others are recorded.
    observed = problem.between_ends().observed
    for _ in range(draws):
        if truth.groups_vary:
            laws = _in_new_groups(truth, generator).take(each)
        levels = generator.random(len(each))
        x = laws.evaluate("icdf", levels)
        drawn = observed.redrawn(x.clip(1e-300, 1 - 2**-53), generator)
        if laws.masses:
            zero, one = laws.masses
            drawn = drawn.with_ends(np.less(levels, zero), np.greater(levels, 1 - one))
        yield problem.replace(observed=drawn)


def _in_new_groups(truth: FittedModel, generator: np.random.Generator) -> FittedLaws:
    assert truth.searched.grouping is not None
    codes, design = truth.searched.grouping
    effects = generator.normal(size=(codes.max() + 1, design.shape[1])) @ factor_of(truth.spread).T
    return truth.unit_laws_at(
        shifted(truth.searched.predictors, np.sum(design * effects[codes], 1))
    )


def _with_p_value(test: LikelihoodRatio, null: Estimate, larger: Estimate) -> LikelihoodRatio:
    """From the two models' fits to the same simulated data sets."""
    usable = is_usable(larger) & is_usable(null)
    if usable.mean() < 0.9:
        warn(
            f"{np.sum(~usable)} of {len(usable)} simulated data sets had no fit, and were left out."
        )
    statistics = 2 * (larger.log_likelihood - null.log_likelihood)[usable]
    reached = np.sum(np.maximum(statistics, 0) >= test.statistic - 1e-9)
    return test._replace(p_value=float((1 + reached) / (1 + usable.sum())))
