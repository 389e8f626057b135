"""``regress``: regression from a formula and a data frame."""

import dataclasses
import math
import sys
from collections.abc import Mapping
from typing import cast, get_args

import numpy as np

from jaxbeta.fitting.binomial_limit import limiting_concentration
from jaxbeta.fitting.inputs.columns import refuse_traced
from jaxbeta.fitting.inputs.frames import one_thread_at_a_time
from jaxbeta.fitting.inputs.observations import DataScale
from jaxbeta.fitting.inputs.options import check_choice, checked_fixed, checked_optimizer
from jaxbeta.fitting.inputs.types import (
    Bounds,
    ColumnOrName,
    FamilyLike,
    Fixed,
    FrameLike,
    NanPolicy,
    OptimizerLike,
    PriorLike,
    RegressionBoundary,
)
from jaxbeta.fitting.likelihoods.parameters import Parameters
from jaxbeta.fitting.likelihoods.prior import is_auto
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.fitting.search.layout import MAP
from jaxbeta.fitting.search.newton import NEWTON
from jaxbeta.fitting.specification import constant_prior
from jaxbeta.law import IDENTITY, family_named
from jaxbeta.regression.advice import RegressionAdvice
from jaxbeta.regression.centring import Centring
from jaxbeta.regression.formula import syntax
from jaxbeta.regression.formula.designs import check_independent
from jaxbeta.regression.formula.frames import Frame
from jaxbeta.regression.formula.learning import Written, learn
from jaxbeta.regression.formula.model_formula import ModelFormula
from jaxbeta.regression.model.ends import Ends
from jaxbeta.regression.model.links import LinkName
from jaxbeta.regression.model.predictors import SD_COR, parameters_of
from jaxbeta.regression.model.shapes import Target
from jaxbeta.regression.problem import RegressionProblem
from jaxbeta.regression.regress_design import checked_linking
from jaxbeta.regression.results import Regression, RegressionSource, model_of, regression_of
from jaxbeta.regression.separation import limit_beyond
from jaxbeta.regression.solve import solve
from jaxbeta.runtime.progress import working


def regress(
    formula: str,
    frame: FrameLike,
    family: FamilyLike = "scbeta",
    target: Target = "mean",
    link: LinkName = "logit",
    *,
    weights: ColumnOrName | None = None,
    offset: ColumnOrName | None = None,
    trials: ColumnOrName | None = None,
    bounds: Bounds = (0, 1),
    boundary: RegressionBoundary = "raise",
    zero: str | None = None,
    one: str | None = None,
    nan_policy: NanPolicy = "raise",
    fixed: Fixed = None,
    resolution: float | None = None,
    prior: PriorLike = "auto",
    optimizer: OptimizerLike = None,
) -> Regression:
    """Regress a proportion on covariates, in float64.

    Needs the ``formula`` extra. γ and δ are shared by all rows.

    Args:
        formula: "y ~ x1 + x2", or "y ~ x1 + x2 | z" to model log(α + β) as well. The response
            may be "interval(lower, upper)". A formula is Python code, and is run. One term of the
            first part may give each group an intercept, as "(1 | g)", and a slope, as
            "(1 + t | g)". Those are normal, and are integrated out.
        frame: a pandas, polars or Arrow data frame, or a mapping of columns.
        family: "beta", "qbeta", "sqbeta", "cbeta" or "scbeta".
        target: whether the first part models the "mean" or the "mode".
        link: "logit", "probit", "cloglog", "loglog" or "cauchit".
        weights: frequency weights, as a column name or an array. With groups, a weight repeats
            its row within its group.
        offset: added to the first linear predictor, as a column name or an array.
        trials: makes the response a binomial count out of these: a column name, array or number.
            With one trial in every row the model is logistic regression, or that of another link.
        boundary: as in ``fit``, or "ordered", where the first part also sets each end's chance.
        zero, one: with ``boundary="inflate"``, terms such as "x + z" for the log odds of that end
            against a value between. Without them the two masses are constant.
        fixed: values to hold, for any parameter by its name.

    The other options are those of ``fit``. With masses at the ends, the formula describes the
    values between them.
    """
    chosen, ends = family_named(family), _kind_of_ends(boundary, zero, one)
    linking = checked_linking(target, link)._replace(ends=ends)
    its_prior = constant_prior(prior, chosen)
    caller = sys._getframe(1)  # noqa: SLF001
    namespace = {**caller.f_globals, **caller.f_locals}
    options = DataScale(
        bounds=cast(tuple[float, float], bounds),  # they are checked with the response
        boundary="inflate" if boundary == "ordered" else boundary,
        resolution=resolution,
        nan_policy=nan_policy,
    )
    written = Written(formula, zero, one, ends, weights, offset, trials)
    with one_thread_at_a_time():
        table = Frame(frame)
        model_formula, data, covariates = learn(written, table, options, namespace)

    predictors, grouping = covariates
    optimizer = checked_optimizer(optimizer)
    if grouping and optimizer is not NEWTON:
        raise ValueError("Random effects are fitted by Newton's method. Leave optimizer= out.")

    reserved = [*(name for name in MAP if name in chosen.parameters), *data.scale.mass_names]
    parameters = parameters_of(chosen, covariates.layout, model_formula.coefficients(reserved))
    held = _checked_held(fixed, parameters)
    box = parameters.box(held, its_prior)
    problem = RegressionProblem(
        chosen,
        data.observed,
        data.weights,
        box,
        its_prior,
        predictors=predictors,
        linking=linking,
        grouping=grouping,
    )
    if problem.is_bernoulli:
        held = _idle_in_one_trial(problem, parameters, held) | held
        problem = problem.replace(box=parameters.box(held, its_prior))
    between = problem.between_ends()
    _check_determined(problem, between, model_formula, data.scale.label)

    searched = problem if ends else between
    if is_auto(prior):
        searched = searched.with_prior_if_small()
        problem = problem.replace(prior=searched.prior)
    centring = Centring.of(searched)
    searched = centring.problem(searched)
    with working(f"Fitting {chosen.label}"):
        estimate, separation = limit_beyond(searched, solve(searched, optimizer), explores=True)
    source = RegressionSource(
        model_formula,
        parameters,
        data.scale,
        problem,
        data.kept,
        table.labels,
        is_corrected=prior is not None,
        frame=table,
    )
    result = regression_of(formula, source, centring, estimate, tuple(held))
    if separation:  # what remains may have a maximum, and errors, but the whole has none
        result = dataclasses.replace(result, status=Status.MAX_STEPS)
    RegressionAdvice(model_of(result)).warn_unless_converged("regression", optimizer)
    return result


def _kind_of_ends(boundary: RegressionBoundary, zero: str | None, one: str | None) -> Ends | None:
    check_choice("boundary", boundary, get_args(RegressionBoundary))
    if zero is None and one is None:
        return "ordered" if boundary == "ordered" else None
    if boundary != "inflate":
        raise ValueError('zero= and one= model point masses, so they need boundary="inflate".')
    if not all(side is None or syntax.is_one_part(side) for side in (zero, one)):
        raise ValueError('zero= and one= each take the terms of one part, such as "x + z".')
    return boundary


def _checked_held(fixed: Fixed, parameters: Parameters) -> dict[str, float]:
    if not isinstance(fixed, Mapping):
        return checked_fixed(fixed, parameters.family)
    refuse_traced(list(fixed.values()), "A fixed value")
    for name, value in fixed.items():
        if name not in parameters.places or not math.isfinite(value):
            raise ValueError(
                f"Cannot fix {name!r} at {value}: it must be finite, and one of "
                f"{', '.join(parameters.places)}."
            )
        low, high = parameters.range(name)
        if name in parameters.names_in(*SD_COR) and not low <= value <= high:
            raise ValueError(f"Cannot fix {name!r} at {value}: it must lie in [{low}, {high}].")
    of_map = {name: value for name, value in fixed.items() if name in parameters.names_in(*MAP)}
    checked_fixed(of_map, parameters.family)
    held = {name: float(value) for name, value in fixed.items()}
    if any(held.get(name) == 0 for name in parameters.names_in("sd")):
        return dict.fromkeys(parameters.names_in("cor"), 0.0) | held  # it then has no effect
    return held


def _idle_in_one_trial(
    problem: RegressionProblem, parameters: Parameters, held: Mapping[str, float]
) -> dict[str, float]:
    """Values for what such rows say nothing of: those of the binomial limit."""
    opening = "With one trial in every row, the data tell only each row's mean"
    if problem.linking.target != "mean":
        raise ValueError(f'{opening}. Use target="mean".')
    names = parameters.names["concentration"]
    is_constant = np.all(problem.predictors["concentration"].design == 1)
    if not (is_constant or held.keys() >= set(names)):
        raise ValueError(f"{opening}, and not its concentration. Leave out the part after the |.")
    sizes = np.bincount(problem.grouping.codes, problem.weights) if problem.grouping else np.inf
    if np.max(sizes) <= 1 and not held.keys() >= set(parameters.names["sd"]):
        raise ValueError(
            "Every group has one trial, which cannot show how groups vary. Leave the random "
            "effects out, or group by a column that rows share."
        )
    idle = {
        name: value for name, value in zip(MAP, IDENTITY, strict=True) if name in parameters.names
    }
    return dict.fromkeys(names, math.log(limiting_concentration(problem))) | idle


def _check_determined(
    problem: RegressionProblem, between: RegressionProblem, formula: ModelFormula, name: str
) -> None:
    """Each part must be determined by the rows that bear on it."""
    layout, is_free, linking = problem.layout, ~problem.box.fixed, problem.linking
    design, of_location = between.predictors["location"].design, is_free[layout["location"]].sum()
    if linking.sees_ends("location") and len(design):
        of_location = min(of_location, np.linalg.matrix_rank(design))
    count = of_location + is_free[layout.places("concentration", *MAP)].sum()
    # One row's law must tell its location from its concentration, unless that is held.
    of_law = 1 + int(is_free[layout["concentration"]].any())
    between.observed.check_fittable(np.asarray(between.weights), int(count), of_law, name)
    for predictor, part in formula.parts.items():
        seen = problem if linking.sees_ends(predictor) else between
        design, weights = np.asarray(seen.predictors[predictor].design), np.asarray(seen.weights)
        title = linking.target if predictor == "location" else predictor
        check_independent(design, part.names, weights, title)
    if formula.groups:
        formula.groups.check_fittable(problem if linking.sees_ends("location") else between)
