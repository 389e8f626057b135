"""``regress``: regression from a formula and a data frame."""

import sys
from typing import Any

import numpy as np

from jaxbeta.api.regress_design import checked_location
from jaxbeta.api.steps import observations, searched
from jaxbeta.inputs import formulas
from jaxbeta.inputs.designs import Part, check_independent, evaluate_column
from jaxbeta.inputs.frames import Frame
from jaxbeta.inputs.samples import checked_rows, checked_sample
from jaxbeta.law import family_named
from jaxbeta.likelihoods.prior import checked_prior
from jaxbeta.likelihoods.problem import Problem, parameter_box
from jaxbeta.likelihoods.rowwise import Linear
from jaxbeta.results.advice import warn_unless_converged
from jaxbeta.results.prediction import Recipe
from jaxbeta.results.regression import Regression
from jaxbeta.search.climb import Optimizer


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
    resolution: float | None = None,
    prior: Any = None,
    optimizer: Optimizer = None,
) -> Regression:
    """Regress a proportion on covariates by maximum likelihood, in float64.

    Needs the ``formula`` extra. γ and δ are shared by all rows.

    Args:
        formula: "y ~ x1 + x2", or "y ~ x1 + x2 | z" to model log(α + β) as well.
        frame: a pandas, polars or Arrow data frame, or a mapping of columns.
        family: "beta", "qbeta", "sqbeta", "cbeta" or "scbeta".
        target: whether the first part models the "mean" or the "mode".
        link: "logit", "probit", "cloglog", "loglog" or "cauchit".
        weights: frequency weights, as a column name or an array.
        offset: added to the first linear predictor, as a column name or an array.

    The other options are those of ``fit``. With ``boundary="inflate"`` the two masses are constant,
    and the formula describes the values between them.
    """
    chosen, location, frame = family_named(family), checked_location(target, link), Frame(frame)
    prior = checked_prior(prior, chosen)
    response, *sides = formulas.split_formula(formula, frame)
    caller = sys._getframe(1)
    context = formulas.usable_names(formula, {**caller.f_globals, **caller.f_locals})

    name, shift = (
        formulas.unaliased(response),
        frame.numbers(0 if offset is None else offset, "offset"),
    )
    columns = {name: evaluate_column(response, frame, context), "the offset": shift}
    # Covariates are checked here only for gaps, so each stands in as 0 or NaN.
    for covariate in formulas.columns_in(" + ".join(sides), frame):
        columns[f"The covariate {covariate}"] = np.where(frame[covariate].isna(), np.nan, 0)
    weights = None if weights is None else frame.numbers(weights, "weights")
    sample = checked_sample(
        checked_rows(columns, weights, nan_policy), name, bounds, boundary, resolution
    )
    sample.check_fittable(chosen.degree + 1)
    shift, inside = shift[sample.kept], sample.inside
    if np.isinf(shift).any():
        raise ValueError("The offset has infinite values. Correct or remove those rows.")

    (first, design), (second, other) = (Part.learn(s, frame, sample.kept, context) for s in sides)
    recipe = Recipe(first, second, offset if isinstance(offset, str) else offset is not None)
    box = parameter_box(chosen, {}, prior, recipe.coefficients(("gamma", "delta")))
    sample.check_fittable(np.sum(~box.fixed))
    check_independent(design[inside], first.names, sample.weights[inside], target)
    check_independent(other[inside], second.names, sample.weights[inside], "concentration")

    observed, scale = observations(sample)
    predictors = Linear(design, shift), Linear(other, 0 * shift)
    rows = Problem(chosen, observed, sample.weights, box, prior, predictors, location)
    found = searched(rows.take(inside), optimizer)
    result = Regression._of(formula, recipe, scale, rows, found)
    warn_unless_converged(result, "regression", optimizer)
    return result
