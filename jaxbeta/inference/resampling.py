"""Tests by simulation, and cross-validation."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxbeta.execution.refits import refit
from jaxbeta.inference.likelihood_ratio import LikelihoodRatio
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.messages import warn
from jaxbeta.search.estimate import Estimate
from jaxbeta.search.status import Status

_MOST_SIMULATED = 10**7


def is_usable(found: Estimate) -> np.ndarray:
    """A spike is what the estimator returns for such data, so it belongs to its distribution."""
    return found.status <= Status.SPIKE


def check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(
            f"{name} must be a whole number, and at least {least} here, not {value!r}."
        )


def units_in(weights: np.ndarray) -> np.ndarray:
    """How many observations each row stands for. They share its weight, which may be any."""
    return np.maximum(np.round(weights), 1)


def bootstrap_tests(
    smaller: Any, larger: Sequence[Any], units: np.ndarray, draws: int, seed: int
) -> list[LikelihoodRatio]:
    """Each larger fit against the smaller, on data simulated from that. Constant masses cancel."""
    check_count("draws", draws, 19)
    tests = [LikelihoodRatio.between(fit, smaller) for fit in larger]
    if not smaller.converged:
        return tests
    weights = smaller._problem.weights
    if units.sum() > _MOST_SIMULATED:
        raise ValueError(
            "A bootstrap test simulates each observation, so it needs weights with a sum of at "
            f"most {_MOST_SIMULATED:,}. Use the χ² test."
        )
    each = np.repeat(np.arange(len(weights)), units.astype(int))
    laws, template = smaller._inner_laws.take(each), smaller._problem.take(each)
    # Rows on a point mass say nothing of how the others are recorded.
    observed = template.take(template.observed.outcome().between).observed
    zero, one = laws.masses or (0, 0)

    def simulated(problem: Problem) -> Iterator[Problem]:
        """The same data sets for every model, made as they are needed."""
        generator, problem = np.random.default_rng(seed), problem.take(each)
        for _ in range(draws):
            levels = generator.random(len(each))
            x = laws.evaluate("icdf", levels)
            drawn = observed.redrawn(x.clip(1e-300, 1 - 2**-53), generator)
            if laws.masses:
                drawn = drawn.with_ends(levels < zero, levels > 1 - one)
            yield problem.replace(observed=drawn, weights=(weights / units)[each])

    def with_p_value(test: LikelihoodRatio, fit: Any) -> LikelihoodRatio:
        if fit.status > Status.SPIKE:
            return test
        found = refit(simulated(fit._problem), draws, f"Simulating {fit._family.label}")
        usable = is_usable(found) & is_usable(null)
        if usable.mean() < 0.9:
            warn(f"{np.sum(~usable)} of {draws} simulated data sets had no fit, and were left out.")
        statistics = 2 * (found.log_likelihood - null.log_likelihood)[usable]
        reached = np.sum(np.maximum(statistics, 0) >= test.statistic - 1e-9)
        return test._replace(p_value=float((1 + reached) / (1 + usable.sum())))

    null = refit(simulated(smaller._problem), draws, f"Simulating {smaller._family.label}")
    return list(map(with_p_value, tests, larger))
