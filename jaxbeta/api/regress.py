"""``regress``: regression from a formula and a data frame."""

import sys
from typing import Any

import jax
import numpy as np
import optax

from jaxbeta.api.fit import scale_of
from jaxbeta.api.regress_design import checked_model, solve_design
from jaxbeta.inputs import formulas
from jaxbeta.inputs.options import chosen_optimizer
from jaxbeta.inputs.samples import checked_rows, checked_sample, column
from jaxbeta.likelihoods.covariates import Rows
from jaxbeta.results.prediction import Predictor, values_for
from jaxbeta.results.regression import Regression
from jaxbeta.search.status import warn_unless_converged


def regress(
    formula: str,
    frame: Any,
    family: str = "scbeta",
    target: str = "mean",
    link: str = "logit",
    *,
    weights: Any = None,
    offset: Any = None,
    bounds: tuple[float, float] = (0, 1),
    boundary: str = "raise",
    nan_policy: str = "raise",
    optimizer: optax.GradientTransformation | None = None,
) -> Regression:
    """Regress a proportion on covariates by maximum likelihood, in float64.

    Needs the ``formula`` extra. γ and δ are shared by all rows.

    Args:
        formula: "y ~ x1 + x2", or "y ~ x1 + x2 | z" to model log(α + β) as well.
        frame: a pandas or polars data frame, or a mapping of columns.
        family: "beta", "qbeta", "sqbeta", "cbeta" or "scbeta".
        target: whether the first part models the "mean" or the "mode".
        link: "logit", "probit", "cloglog", "loglog" or "cauchit".
        weights: frequency weights, as a column name or an array.
        offset: added to the first linear predictor, as a column name or an array.

    The other options are those of ``fit``. With ``boundary="inflate"`` the two masses are constant,
    and the formula describes the values between them.
    """
    model, frame = checked_model(family, target, link), formulas.as_frame(frame)
    response, *sides = formulas.split_formula(formula, frame)
    caller = sys._getframe(1)
    context = formulas.usable_names(formula, {**caller.f_globals, **caller.f_locals})

    shift = np.zeros(len(frame)) if offset is None else values_for(offset, frame, "offset")
    columns = {response: column(formulas.evaluate_response(response, frame, context), response)}
    columns["the offset"] = shift
    # Covariates are checked here only for gaps, so each stands in as 0 or NaN.
    for name in formulas.columns_in(" ".join(sides), frame):
        columns[f"The covariate {name}"] = np.where(frame[name].isna(), np.nan, 0)
    weights = None if weights is None else values_for(weights, frame, "weights")
    sample = checked_sample(checked_rows(columns, weights, nan_policy), response, bounds, boundary)
    sample.check_fittable(model.family.degree + 1)
    frame, shift, inside = frame[sample.kept], shift[sample.kept], sample.inside
    if np.isinf(shift).any():
        raise ValueError("The offset has infinite values. Correct or remove those rows.")

    parts = [formulas.Part.learn(side, frame, context) for side in sides]
    sample.check_fittable(sum(len(part.names) for part in parts) + model.family.degree - 1)
    rows = Rows(sample.x, sample.rest, parts[0].matrix(frame), parts[1].matrix(frame), shift)
    fitted, weights = jax.tree.map(lambda leaf: leaf[inside], (rows, sample.weights))
    formulas.check_independent(fitted.location, parts[0].names, weights, target)
    formulas.check_independent(fitted.concentration, parts[1].names, weights, "concentration")

    found = solve_design(model, chosen_optimizer(optimizer), fitted, weights)
    source = offset if isinstance(offset, str) else offset is not None
    predictor = Predictor(model, parts, source, found, scale_of(sample))
    result = Regression._of(formula, predictor, rows, sample.weights)
    warn_unless_converged(result.status, f"{model.family.label} regression")
    return result
