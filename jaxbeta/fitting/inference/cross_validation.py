"""How well each family predicts values that it was not fitted to."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.inference.resampling import check_count, is_usable, refit
from jaxbeta.fitting.likelihoods.row_terms import row_terms
from jaxbeta.law import FAMILIES
from jaxbeta.messages import table, warn
from jaxbeta.runtime.host import host_scope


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
    models: Sequence[FittedModel], units: np.ndarray, folds: int, seed: int
) -> CrossValidation:
    check_count("folds", folds, 2)
    weights = np.asarray(models[0].searched.weights)
    n = weights.sum()
    held_out = weights * (_split(units, folds, np.random.default_rng(seed)) / units)
    if min(np.count_nonzero(weights - held) for held in held_out) < 2 or not held_out.any(1).all():
        raise ValueError(f"The data are too few, or too tied, to make {folds} folds.")
    constant = models[0].scale.constant / n + models[0].scale.to_density
    terms = np.stack([_held_out_terms(model, held_out) + constant for model in models])

    def mean_and_error(values: np.ndarray) -> tuple[float, float]:
        mean = np.sum(held_out * values) / n
        variance = np.sum(held_out * (values - mean) ** 2) / n
        return float(mean), math.sqrt(variance / (units.sum() - 1))

    with np.errstate(invalid="ignore"):
        scores = [mean_and_error(row)[0] for row in terms]
        best = terms[np.nan_to_num(scores, nan=-np.inf).argmax()]
        return CrossValidation(
            (model.family.name, HeldOut(*mean_and_error(row), *mean_and_error(row - best)))
            for model, row in zip(models, terms, strict=True)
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
def _held_out_terms(model: FittedModel, held_out: np.ndarray) -> np.ndarray:
    """Each row's log-likelihood under each fold's fit, where it is held out; NaN if that failed."""
    problem, label = model.searched, model.family.label
    training = (problem.replace(weights=problem.weights - held) for held in held_out)
    trained = refit(model, training, len(held_out), f"Cross-validating {label}")
    if failed := np.sum(~is_usable(trained)):
        warn(f"The {label} fit failed in {failed} of {len(held_out)} folds, so its score is NaN.")
    parameters = np.where(is_usable(trained), trained.parameters.T, np.nan)[..., None]
    terms = row_terms(problem.family, tuple(parameters), problem.observed, 0.0).log_likelihood
    return np.where(held_out > 0, terms, 0)
