"""The predicted mean along one covariate, with the others held at typical values."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from jaxbeta.inference import diagnostics
from jaxbeta.inference.bands import band
from jaxbeta.inference.fitted import FittedModel
from jaxbeta.inference.prediction import prediction
from jaxbeta.inputs.frames import Frame, numbered
from jaxbeta.inputs.model_formula import ModelFormula
from jaxbeta.likelihoods.problem import Covariates
from jaxbeta.messages import require
from jaxbeta.report.effect_plots import EffectCurve, EffectPicture

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_POINTS, _MOST_CURVES, _FEW_VALUES = 101, 60, 6
_SHOWN_LEVELS = 0.1, 0.5, 0.9  # of a number that has more than a few values


def effect_picture(
    model: FittedModel, formula: ModelFormula, x: str, by: str | None
) -> EffectPicture:
    table, weights = _covariates(model, formula), np.asarray(model.problem.weights)
    _check_names(table, x, by)
    group = formula.groups.column if formula.groups else None
    others = [name for name in formula.columns if name not in (x, by)]
    held = {name: _typical(table[name], weights) for name in others}
    offset = None
    if formula.offset and formula.offset not in (*formula.columns, x, by):
        offset = float(np.average(model.problem.predictors["location"].offset, weights=weights))

    def is_factor(name: str) -> bool:
        return name == group or table[name].dtype.kind not in "if" or name in _as_levels(formula)

    def rows(values: Series, level: Hashable) -> Covariates:
        constants = held | ({} if by is None else {by: level})
        frame = Frame(
            {x: values} | {name: [value] * len(values) for name, value in constants.items()}
        )
        return formula.covariates(frame, formula.shift(frame, offset), "omit")

    levels: list[Hashable] = [None]
    owners = np.zeros(len(table), int)
    if by is not None:
        levels, owners = _curves_by(table[by], weights, is_factor(by))
    if is_factor(x):
        codes, along = _distinct(table[x])
        places, ticks, positions = np.arange(len(along)), list(map(str, along)), codes
    else:
        positions, ticks = table[x].to_numpy(float), None
        along = require("pandas", "formula").Series(
            np.linspace(positions.min(), positions.max(), _POINTS)
        )
        try:
            rows(along, levels[0])
        except ValueError:  # a term has levels only at the values that were fitted
            along = _distinct(table[x])[1]
        places = along.to_numpy(float)

    responses, curves = diagnostics.responses(model), []
    for number, level in enumerate(levels):
        covariates, own = rows(along, level), owners == number
        mean = prediction(model.averaged(covariates), "mean")
        low, high = band(model, covariates, "mean", None, 0.95)
        label = "" if by is None else _shown(level)
        curves.append(EffectCurve(label, places, mean, low, high, positions[own], responses[own]))

    conditions = [f"{name} = {_shown(value)}" for name, value in held.items()]
    conditions += [f"offset = {_shown(offset)}"] if offset is not None else []
    scope = (
        ""
        if group is None
        else f", in each {group}"
        if group in (x, by, *held)
        else f", over all {group} groups"
    )
    name = model.scale.label or "the response"
    return EffectPicture(curves, x, name, by, ticks, scope, conditions)


def _covariates(model: FittedModel, formula: ModelFormula) -> DataFrame:
    """Those of the rows fitted, with their groups and any offset that is a column."""
    if not formula.has_rows:
        raise ValueError("This fit was stored without its covariates. Fit it again to plot them.")
    table, problem = formula.fitted, model.problem
    if formula.groups and problem.grouping:
        labels = require("pandas", "formula").Categorical.from_codes
        table[formula.groups.column] = labels(problem.grouping.codes, formula.groups.labels)
    if isinstance(formula.offset, str) and formula.offset not in table:
        table[formula.offset] = np.asarray(problem.predictors["location"].offset)
    return table


def _check_names(table: DataFrame, x: str, by: str | None) -> None:
    for name in (x,) if by is None else (x, by):
        if not isinstance(name, str) or name not in table:
            raise ValueError(
                f"The formula uses no column {name!r}. Name one of its columns, and not a term: "
                f"{list(table)}."
            )
    if x == by:
        raise ValueError(f"by must name another column than {x!r}.")


def _as_levels(formula: ModelFormula) -> list[str | None]:
    """The columns that are factors as they stand, as under C(year)."""
    encodings = (part.encoding for part in formula.all_parts.values())
    return [each.terms.factors[key].plain_column for each in encodings for key in each.levels]


def _distinct(values: Series) -> tuple[np.ndarray, Series]:
    """Each row's place among the distinct values, and those in order."""
    codes, labels = numbered(values)
    return codes, require("pandas", "formula").Series(labels)


def _quantile(values: np.ndarray, weights: np.ndarray, level: float) -> float:
    """One of the values, so that every term can take it."""
    return float(np.quantile(values, level, weights=weights, method="inverted_cdf"))


def _typical(values: Series, weights: np.ndarray) -> Hashable:
    """A number's median, or the commonest level."""
    codes, distinct = _distinct(values)
    if values.dtype.kind in "if":
        return distinct.tolist()[int(_quantile(codes, weights, 0.5))]
    return distinct.tolist()[np.bincount(codes, weights).argmax()]


def _curves_by(
    values: Series, weights: np.ndarray, is_factor: bool
) -> tuple[list[Hashable], np.ndarray]:
    """The value that each curve is drawn at, and the curve that each row is nearest to."""
    codes, distinct = _distinct(values)
    if is_factor and len(distinct) > _MOST_CURVES:
        raise ValueError(
            f"{values.name} has {len(distinct)} levels, and a figure takes {_MOST_CURVES} curves. "
            f"Use plot_effect({values.name!r}), or predict and predict_interval."
        )
    if is_factor or len(distinct) <= _FEW_VALUES:
        return distinct.tolist(), codes
    shown = distinct[np.unique([int(_quantile(codes, weights, q)) for q in _SHOWN_LEVELS])]
    return shown.tolist(), abs(values.to_numpy(float)[:, None] - shown.to_numpy(float)).argmin(
        axis=1
    )


def _shown(value: Hashable) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
