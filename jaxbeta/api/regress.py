"""``regress``: regression from a formula and a data frame."""

import math
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxbeta.api.regress_design import checked_location
from jaxbeta.api.steps import check_fittable, constant_prior, searched
from jaxbeta.inputs import formulas
from jaxbeta.inputs.collinearity import check_independent
from jaxbeta.inputs.columns import refuse_traced
from jaxbeta.inputs.designs import FormulaPart, undefined_rows
from jaxbeta.inputs.expressions import Names
from jaxbeta.inputs.formulas import Terms
from jaxbeta.inputs.frames import Frame, one_thread_at_a_time
from jaxbeta.inputs.model_formula import ModelFormula
from jaxbeta.inputs.options import check_choice, checked_fixed
from jaxbeta.inputs.reading import Observations
from jaxbeta.inputs.response import Response, gaps_in
from jaxbeta.inputs.samples import BOUNDARIES
from jaxbeta.inputs.scale import MASSES, DataScale
from jaxbeta.law import Family, family_named
from jaxbeta.likelihoods.problem import Problem, parameter_box
from jaxbeta.report.advice import warn_unless_converged
from jaxbeta.results.regression import Regression
from jaxbeta.search.climb import Optimizer
from jaxbeta.search.layout import MAP


def regress(
    formula: str,
    frame: Any,
    family: str = "scbeta",
    target: str = "mean",
    link: str = "logit",
    *,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    bounds: tuple[float, float] = (0, 1),
    boundary: str = "raise",
    zero: str | None = None,
    one: str | None = None,
    nan_policy: str = "raise",
    fixed: Mapping[str, float] | None = None,
    resolution: float | None = None,
    prior: Any = None,
    optimizer: Optimizer = None,
) -> Regression:
    """Regress a proportion on covariates by maximum likelihood, in float64.

    Needs the ``formula`` extra. γ and δ are shared by all rows.

    Args:
        formula: "y ~ x1 + x2", or "y ~ x1 + x2 | z" to model log(α + β) as well. The response
            may be "interval(lower, upper)". A formula is Python code, and is run.
        frame: a pandas, polars or Arrow data frame, or a mapping of columns.
        family: "beta", "qbeta", "sqbeta", "cbeta" or "scbeta".
        target: whether the first part models the "mean" or the "mode".
        link: "logit", "probit", "cloglog", "loglog" or "cauchit".
        weights: frequency weights, as a column name or an array.
        offset: added to the first linear predictor, as a column name or an array.
        trials: makes the response a binomial count out of these: a column name, array or number.
        boundary: as in ``fit``, or "ordered", where the first part also sets each end's chance.
        zero, one: with ``boundary="inflate"``, terms such as "x + z" for the log odds of that end
            against a value between. Without them the two masses are constant.
        fixed: values to hold, for gamma, delta or any coefficient by its name.

    The other options are those of ``fit``. With masses at the ends, the formula describes the
    values between them.
    """
    chosen, ends = family_named(family), _kind_of_ends(boundary, zero, one)
    location = checked_location(target, link)._replace(ends=ends)
    prior = constant_prior(prior, chosen)
    caller = sys._getframe(1)
    namespace = {**caller.f_globals, **caller.f_locals}
    options = DataScale(bounds, resolution=resolution, nan_policy=nan_policy)
    options = options._replace(boundary="inflate" if ends else boundary)

    with one_thread_at_a_time():
        frame = Frame(frame)
        text, *sides = formulas.split_formula(formula)
        sides += [(side or "1").strip().removeprefix("~") for side in (zero, one) if ends]
        response = Response.of(text, frame, namespace, _source(trials))
        taken = response.columns(frame)
        others = [name for name in frame if name not in taken]
        sides = [formulas.written_out(side, others) for side in sides]
        terms = [Terms.parse(side, frame, namespace) for side in sides]

        shift = frame.numbers(0 if offset is None else offset, "offset")
        gaps = {"the offset": shift} | gaps_in(frame, [n for each in terms for n in each.columns])
        read = partial(response.read, frame, options, weights, trials)
        observed, weights, kept, scale = _complete_rows(read, gaps, sides, frame, namespace)
        if np.isinf(shift[kept]).any():
            raise ValueError("The offset has infinite values. Correct or remove those rows.")

        needed = [True, True]
        if ends:
            needed += _occurring(scale, zero, one)
            scale = scale._replace(masses=None)  # they are no longer constants
        absent = None, np.zeros((len(weights), 0))
        learnt = (
            FormulaPart.learn(side, each, frame, kept) if is_needed else absent
            for side, each, is_needed in zip(sides, terms, needed, strict=True)
        )
        parts, designs = zip(*learnt, strict=True)

    recipe = ModelFormula(response, parts, _source(offset), ends)
    names = recipe.coefficients(chosen.parameters[2:] + (MASSES if scale.masses else ()))
    of_map, coefficients = _held(fixed, chosen, names)
    box = parameter_box(chosen, of_map, prior, coefficients)
    predictors = recipe.with_offsets(list(designs), shift[kept])
    rows = Problem(chosen, observed, weights, box, prior, predictors, location)
    between = rows.take(observed.outcome().between)
    _check_designs(rows, between, parts, scale.label)

    found = searched(rows if ends else between, optimizer)
    result = Regression._of(
        formula, names, found, tuple(fixed or ()), recipe, scale, rows, kept, frame, frame.labels
    )
    warn_unless_converged(result, "regression", optimizer)
    return result


def _complete_rows(
    read: Callable[[dict[str, np.ndarray]], Observations],
    gaps: dict[str, np.ndarray],
    sides: list[str],
    frame: Frame,
    namespace: Names,
) -> Observations:
    """A term with no value in a row is a gap too, as it would be if it were a column."""
    reading = read(gaps)
    if reading.scale.nan_policy == "raise":
        return reading  # learning the term will refuse it
    lacking = np.any([undefined_rows(s, frame, reading.kept, namespace) for s in sides], axis=0)
    return read(gaps | {"A term": np.where(lacking, np.nan, 0)}) if lacking.any() else reading


def _check_designs(rows: Problem, between: Problem, parts: tuple, name: str) -> None:
    """Each part must be determined by the rows that bear on it."""
    first, second = (predictor.design for predictor in between.predictors[:2])
    is_free = ~rows.box.fixed
    of_first = is_free[: first.shape[1]].sum()
    if rows.location.sees_ends(0) and len(first):
        of_first = min(of_first, np.linalg.matrix_rank(first))
    of_others = is_free[first.shape[1] :][: second.shape[1]].sum() + is_free[MAP].sum()
    check_fittable(between, int(of_first + of_others), name)
    titles = rows.location.target, "concentration", *MASSES
    for index, part in enumerate(parts):
        if part:
            seen = rows if rows.location.sees_ends(index) else between
            design = seen.predictors[index].design
            check_independent(design, part.names, seen.weights, titles[index])


def _source(option: Any) -> str | bool:
    return option if isinstance(option, str) else option is not None


def _kind_of_ends(boundary: str, zero: Any, one: Any) -> str | None:
    check_choice("boundary", boundary, (*BOUNDARIES, "ordered"))
    if zero is None and one is None:
        return "ordered" if boundary == "ordered" else None
    if boundary != "inflate":
        raise ValueError('zero= and one= model point masses, so they need boundary="inflate".')
    if not all(side is None or formulas.is_one_part(side) for side in (zero, one)):
        raise ValueError('zero= and one= each take the terms of one part, such as "x + z".')
    return boundary


def _occurring(scale: DataScale, *sides: str | None) -> list[bool]:
    """Which ends the data reach. One that they do not has probability 0."""
    occurs = [mass > 0 for mass in scale.masses or ()]
    for name, side, end, is_seen in zip(MASSES, sides, scale.bounds, occurs, strict=True):
        if side is not None and not is_seen:
            raise ValueError(
                f"No response equals {end:g}, so {name}= has nothing to fit. Leave it out."
            )
    return occurs


def _held(
    fixed: Any, family: Family, names: list[str]
) -> tuple[dict[str, float], list[float | None]]:
    """The fixed values of γ and δ by name, and of the coefficients in order."""
    if not isinstance(fixed, Mapping):
        return checked_fixed(fixed, family), [None] * len(names)
    refuse_traced(list(fixed.values()), "A fixed value")
    for name, value in fixed.items():
        if name not in (*names, *family.parameters[2:]) or not math.isfinite(value):
            raise ValueError(
                f"Cannot fix {name!r} at {value}: it must be finite, and one of "
                f"{', '.join([*names, *family.parameters[2:]])}."
            )
    of_map = checked_fixed({name: v for name, v in fixed.items() if name not in names}, family)
    return of_map, [float(fixed[name]) if name in fixed else None for name in names]
