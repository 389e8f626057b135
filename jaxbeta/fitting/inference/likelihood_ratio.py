"""Likelihood-ratio tests, by χ² and by simulation."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.inference.resampling import check_count, is_usable, refit
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.search.estimate import Estimate, Status
from jaxbeta.fitting.search.layout import MAP
from jaxbeta.law import IDENTITY
from jaxbeta.messages import warn

_MOST_SIMULATED = 10**7


class LikelihoodRatio(NamedTuple):
    """A χ² test of a smaller model against a larger one that contains it."""

    statistic: float
    df: int
    p_value: float

    @classmethod
    def between(cls, larger: FittedModel, smaller: FittedModel) -> "LikelihoodRatio":
        """The p value is NaN unless both fits reached their supremum."""
        statistic = max(2 * float(larger.log_likelihood - smaller.log_likelihood), 0.0)
        df = larger.n_parameters - smaller.n_parameters
        valid = larger.has_supremum and smaller.has_supremum
        return cls(statistic, df, float(special.chdtrc(df, statistic)) if valid else math.nan)


def by_simulation(
    smaller: FittedModel, larger: Sequence[FittedModel], units: np.ndarray, draws: int, seed: int
) -> list[LikelihoodRatio]:
    """Each larger fit against the smaller, on data simulated from that. Constant masses cancel."""
    check_count("draws", draws, 19)
    tests = [LikelihoodRatio.between(model, smaller) for model in larger]
    if not smaller.has_supremum:
        return tests
    if units.sum() > _MOST_SIMULATED:
        raise ValueError(
            "A bootstrap test simulates each observation, so it needs weights with a sum of at "
            f"most {_MOST_SIMULATED:,}. Use the χ² test."
        )

    def refitted(model: FittedModel) -> Estimate:
        problems = _simulated(smaller, model.searched, units, draws, seed)
        return refit(model, problems, draws, f"Simulating {model.family.label}")

    null = refitted(smaller)
    return [
        _with_p_value(test, null, refitted(model))
        if model.has_supremum or model.status == Status.SPIKE
        else test
        for test, model in zip(tests, larger, strict=True)
    ]


def _simulated(
    truth: FittedModel, problem: Problem, units: np.ndarray, draws: int, seed: int
) -> Iterator[Problem]:
    """The problem with new responses, a row for each unit. One seed gives every model the same."""
    each = np.repeat(np.arange(len(units)), units.astype(int))
    problem = problem.take(each).replace(weights=(truth.searched.weights / units)[each])
    generator = np.random.default_rng(seed)
    # Rows on a point mass say nothing of how the others are recorded.
    observed = problem.between_ends().observed
    for _ in range(draws):
        laws = truth.laws_to_simulate(generator).take(each)
        levels = generator.random(len(each))
        x = laws.evaluate("icdf", levels)
        drawn = observed.redrawn(x.clip(1e-300, 1 - 2**-53), generator)
        if laws.masses:
            zero, one = laws.masses
            drawn = drawn.with_ends(np.less(levels, zero), np.greater(levels, 1 - one))
        yield problem.replace(observed=drawn)


def _with_p_value(test: LikelihoodRatio, null: Estimate, larger: Estimate) -> LikelihoodRatio:
    """From the two models' fits to the same simulated data sets."""
    usable = is_usable(larger) & is_usable(null)
    if usable.mean() < 0.9:
        warn(
            f"{np.sum(~usable)} of {len(usable)} simulated data sets had no fit. The rest are no "
            "fair sample, so the p value is NaN. Use a prior, or the χ² test."
        )
        return test._replace(p_value=math.nan)
    statistics = 2 * (larger.log_likelihood - null.log_likelihood)[usable]
    reached = np.sum(np.maximum(statistics, 0) >= test.statistic - 1e-9)
    return test._replace(p_value=float((1 + reached) / (1 + usable.sum())))


def contains(larger: FittedModel, smaller: FittedModel) -> bool:
    """Whether one family's fit is nested in another's, as ``compare`` makes them."""
    identity = dict(zip(MAP, IDENTITY, strict=True))
    extra = [name for name in MAP if name in larger.fixed and name not in smaller.params]
    return (
        larger.family.contains(smaller.family)
        and larger.n_parameters > smaller.n_parameters
        and all(larger.params[name] == identity[name] for name in extra)
    )
