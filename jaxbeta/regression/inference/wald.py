"""Wald tests of linear restrictions on a regression's parameters."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxbeta.fitting.inference.significance import Reference
from jaxbeta.fitting.inputs.frames import one_thread_at_a_time
from jaxbeta.messages import warn
from jaxbeta.regression.formula.model_formula import ModelFormula, titled, untitled
from jaxbeta.regression.formula.syntax import listed
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.small_sample.references import joint_reference
from jaxbeta.regression.model.predictors import SD_COR


class Wald(NamedTuple):
    """A test of some restrictions at once, from one fit's estimates and their covariance."""

    statistic: float
    df: int
    p_value: float


class Restrictions(NamedTuple):
    """That ``matrix`` times the parameters, in the ``reported_layout``, equals ``values``."""

    matrix: np.ndarray
    values: np.ndarray


def wald_test(model: FittedRegression, restrictions: Restrictions) -> Wald:
    matrix, df = restrictions.matrix @ model.from_centred, len(restrictions.values)
    is_named, used = restrictions.matrix.any(axis=0), matrix.any(axis=0)
    used &= ~np.isin(model.names, model.fixed)
    cov = model.centred.cov[np.ix_(used, used)]
    if np.isnan(cov).any() or np.isnan(np.diag(model.cov)[is_named]).any():
        way_out = "Use lr_test, which needs none" if model.limit else "See the summary"
        warn(f"The test needs a standard error that the fit lacks, so it is NaN. {way_out}.")
        return Wald(math.nan, df, math.nan)
    estimates = np.array([model.params[name] for name in model.names])
    misses = restrictions.matrix[:, is_named] @ estimates[is_named] - restrictions.values
    # Restrictions on an intercept and a timestamp are all but parallel, until made orthogonal.
    units = np.sqrt(np.diag(model.centred.model_cov)[used])
    basis, factor = np.linalg.qr((matrix[:, used] * units).T)
    variance = basis.T @ (cov / np.outer(units, units)) @ basis
    errors = np.sqrt(abs(np.diag(variance)))
    sizes, axes = np.linalg.eigh(variance / np.outer(errors, errors))
    if not sizes.min() > 1e-13 * sizes.max():
        warn(
            "The covariance of what is tested is singular, as with too few clusters, so the test "
            "is NaN. Test fewer coefficients at once."
        )
        return Wald(math.nan, df, math.nan)

    def statistic(misses: np.ndarray) -> float:
        return float(np.sum((misses / errors @ axes) ** 2 / sizes))

    misses, contrasts = linalg.solve_triangular(factor.T, misses, lower=True), 0 * matrix
    contrasts[:, used] = basis.T / units
    reference = joint_reference(model.centred, contrasts)
    if np.isnan(reference.df):
        warn("There are too few clusters to test so many coefficients at once, so p is NaN.")
    p_value = reference.p_value(statistic(misses + reference.shift), df)
    return Wald(statistic(misses), df, float(p_value))


def z_values(model: FittedRegression) -> dict[str, float]:
    return {name: model.params[name] / model.stderr[name] for name in model.coefficients}


def p_values(model: FittedRegression, references: dict[str, Reference]) -> dict[str, float]:
    return {
        name: float(references[name].p_value_of(model.params[name], model.stderr[name]))
        for name in model.coefficients
    }


@one_thread_at_a_time()
def all_zero(
    model: FittedRegression, formula: ModelFormula, names: Iterable[str | Iterable[str]]
) -> Restrictions:
    """That these terms or coefficients, or lists of them, are 0."""
    tested = set[str]()
    for name in listed(names):
        meant = set(_coefficients_meant(model, formula, name))
        free, held = meant.difference(model.fixed), meant.intersection(model.fixed)
        if not free or any(model.params[coefficient] for coefficient in held):
            raise ValueError(f"{name} is fixed, so it cannot be tested. Fit it freely.")
        tested |= free
    if not tested:
        raise ValueError('Name the terms or coefficients to test, as in wald_test("g", "x:g").')
    is_tested = [name in tested for name in model.names]
    return Restrictions(np.eye(len(is_tested))[is_tested], np.zeros(len(tested)))


def _coefficients_meant(model: FittedRegression, formula: ModelFormula, name: object) -> list[str]:
    """A term of a later part is named as its coefficients are, as in "log_concentration[g]"."""
    if isinstance(name, str) and name in model.coefficients:
        return [name]
    if name in model.parameters.names_in(*SD_COR):
        raise ValueError(f"{name} has no Wald test. Use lr_test against a model without it.")
    if name in model.shared:
        raise ValueError(f"{name} has no null value of 0. Use lr_test against a smaller model.")
    known = []
    for predictor, part in formula.parts.items():
        term = untitled(predictor, name) if isinstance(name, str) else None
        if term is not None and (places := part.term_index.places_of(term)):
            return [model.parameters.names[predictor][place] for place in places]
        known += [titled(predictor, written) for written in part.written_terms]
    raise ValueError(
        f"Unknown term or coefficient {name!r}. The terms are {', '.join(known) or 'constants'}; "
        "params names the coefficients. To test another hypothesis, give lr_test a smaller model."
    )
