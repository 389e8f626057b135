"""Tests by simulation, and cross-validation."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbeta.execution.refits import refit
from jaxbeta.law import FAMILIES
from jaxbeta.likelihoods.ends import outcome
from jaxbeta.likelihoods.observed.exact import Exact
from jaxbeta.likelihoods.observed.intervals import Intervals
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.likelihoods.row_kernel import row_terms
from jaxbeta.messages import table, warn
from jaxbeta.numerics.host import host_scope
from jaxbeta.report.summaries import LikelihoodRatio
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
    observed = template.take(outcome(template.observed).between).observed
    zero, one = laws.masses or (0, 0)

    def simulated(problem: Problem) -> Iterator[Problem]:
        """The same data sets for every model, made as they are needed."""
        generator, problem = np.random.default_rng(seed), problem.take(each)
        for _ in range(draws):
            levels = generator.random(len(each))
            x = laws.evaluate("icdf", levels)
            drawn = observed.redrawn(x.clip(1e-300, 1 - 2**-53), generator)
            if laws.masses:
                ends = Exact(x, 1 - x) if isinstance(drawn, Exact) else Intervals(x, x)
                at_end = (levels < zero) | (levels > 1 - one)
                drawn = type(drawn)(*np.where(at_end, ends, list(drawn)))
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


class HeldOut(NamedTuple):
    """The mean log-likelihood of a value that was not fitted. Errors are over the values."""

    score: float
    stderr: float
    difference: float  # from the best family's score
    difference_stderr: float


class CrossValidation(dict[str, HeldOut]):
    """A ``HeldOut`` for each family. It prints as a table."""

    def __repr__(self) -> str:
        rows = [(FAMILIES[name].label, *(f"{v:.4f}" for v in row)) for name, row in self.items()]
        return table(
            ("family", "held-out score", "std. error", "less the best", "std. error"), rows
        )


def cross_validation(
    fits: Sequence[Any], units: np.ndarray, folds: int, seed: int
) -> CrossValidation:
    check_count("folds", folds, 2)
    weights, n = fits[0]._problem.weights, fits[0]._problem.weights.sum()
    held_out = weights * (_split(units, folds, np.random.default_rng(seed)) / units)
    if min(np.count_nonzero(weights - held) for held in held_out) < 2 or not held_out.any(1).all():
        raise ValueError(f"The data are too few, or too tied, to make {folds} folds.")
    terms = np.stack([_held_out_terms(fit, held_out) + fit._scale.constant / n for fit in fits])

    def mean_and_error(values: np.ndarray) -> tuple[float, float]:
        mean = np.sum(held_out * values) / n
        variance = np.sum(held_out * (values - mean) ** 2) / n
        return float(mean), math.sqrt(variance / (units.sum() - 1))

    with np.errstate(invalid="ignore"):
        best = terms[np.nan_to_num([mean_and_error(row)[0] for row in terms], nan=-np.inf).argmax()]
        return CrossValidation(
            (fit.family, HeldOut(*mean_and_error(row), *mean_and_error(row - best)))
            for fit, row in zip(fits, terms, strict=True)
        )


def _split(units: np.ndarray, folds: int, generator: np.random.Generator) -> np.ndarray:
    """How many of each row's units are in each fold, when they are dealt one by one."""
    if units.sum() >= 1e9:  # too many for NumPy to deal, and so many that chance evens the folds
        return generator.multinomial(units.astype(np.int64), np.full(folds, 1 / folds)).T
    left, parts = units.astype(np.int64), []
    for remaining in range(folds, 0, -1):
        parts.append(generator.multivariate_hypergeometric(left, left.sum() // remaining))
        left = left - parts[-1]
    return np.array(parts, float)


@host_scope()
def _held_out_terms(fit: Any, held_out: np.ndarray) -> np.ndarray:
    """Each row's log-likelihood under each fold's fit, where it is held out; NaN if that failed."""
    problem, label = fit._problem, fit._family.label
    training = (problem.replace(weights=problem.weights - held) for held in held_out)
    found = refit(training, len(held_out), f"Cross-validating {label}")
    if failed := np.sum(~is_usable(found)):
        warn(f"The {label} fit failed in {failed} of {len(held_out)} folds, so its score is NaN.")
    parameters = np.where(is_usable(found), found.parameters.T, np.nan)[..., None]
    _, terms, _ = row_terms(problem.family, tuple(parameters), problem.observed, 0.0)
    return np.where(held_out > 0, terms, 0)
