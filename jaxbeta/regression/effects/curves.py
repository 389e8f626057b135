"""The predicted mean along one covariate, with the others held at typical values."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxbeta.messages import require
from jaxbeta.regression.effects.plots import EffectCurve, EffectPicture
from jaxbeta.regression.formula.frames import Frame, numbered
from jaxbeta.regression.formula.model_formula import ModelFormula
from jaxbeta.regression.groups.grouping import NEW
from jaxbeta.regression.inference import diagnostics
from jaxbeta.regression.inference.bands import band
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.prediction import prediction
from jaxbeta.regression.problem import Covariates

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_POINTS, _MOST_CURVES, _FEW_VALUES = 101, 60, 6
_SHOWN_LEVELS = 0.1, 0.5, 0.9  # of a number that has more than a few values


class _Axis(NamedTuple):
    """The covariate that is drawn along."""

    values: Series  # at which to predict
    places: np.ndarray  # where those are drawn
    of_rows: np.ndarray  # where the fitted rows are
    ticks: list[str] | None = None


def effect_picture(
    model: FittedRegression, formula: ModelFormula, x: str, by: str | None
) -> EffectPicture:
    model = model.centred
    table, weights = _covariates(model, formula), np.asarray(model.problem.weights)
    _check_names(table, x, by)
    held = {name: typical(table[name], weights) for name in formula.columns if name not in (x, by)}
    offset = None
    if formula.offset and formula.offset not in (*formula.columns, x, by):
        offset = float(np.average(model.problem.predictors["location"].offset, weights=weights))
    group = formula.groups.column if formula.groups else None
    is_by_group = group is not None and group in (x, by)
    factors = {group, *_as_levels(formula), *(n for n in table if table[n].dtype.kind not in "iuf")}

    def rows(values: Series, level: Hashable) -> Covariates:
        constants = held | ({} if by is None else {by: level})
        frame = Frame({x: values} | {name: [v] * len(values) for name, v in constants.items()})
        predictors, grouping = formula.covariates(frame, formula.shift(frame, offset), "omit")
        if grouping and not is_by_group:  # even if a term uses the groups' column
            grouping = grouping._replace(codes=np.full(len(values), NEW))
        return model.centring.covariates(Covariates(predictors, grouping))

    levels, owners = _curves_by(None if by is None else table[by], weights, by in factors)
    if x in factors:
        axis = _of_factor(table[x])
    else:
        axis = _of_number(table[x], lambda values: rows(values, levels[0]))
    responses, curves = diagnostics.responses(model), []
    for number, level in enumerate(levels):
        covariates, own = rows(axis.values, level), owners == number
        mean = prediction(model.averaged(covariates), "mean")
        low, high = band(model, covariates, "mean", None, 0.95)
        data = axis.of_rows[own], responses[own]
        curves.append(EffectCurve(_shown(level), axis.places, mean, low, high, *data))

    conditions = [f"{name} = {_shown(value)}" for name, value in held.items()]
    conditions += [] if offset is None else [f"offset = {_shown(offset)}"]
    scope = f", in each {group}" if is_by_group else f", over all {group} groups"
    name = model.scale.label or "the response"
    return EffectPicture(curves, x, name, by, axis.ticks, scope * (group is not None), conditions)


def _of_factor(values: Series) -> _Axis:
    codes, levels = _distinct(values)
    return _Axis(levels, np.arange(len(levels)), codes, list(map(str, levels)))


def _of_number(values: Series, rows: Callable[[Series], Covariates]) -> _Axis:
    """A grid, with the fitted values if they are few; or those alone, if a term takes no others."""
    seen = _distinct(values)[1]
    grid = np.linspace(seen.min(), seen.max(), _POINTS)
    along = type(seen)(np.union1d(grid, seen.to_numpy(float)) if len(seen) < _POINTS else grid)
    try:
        is_defined = not np.isnan(rows(along).predictors["location"].design).any()
    except ValueError:
        is_defined = False
    along = along if is_defined else seen
    return _Axis(along, along.to_numpy(float), values.to_numpy(float))


def _covariates(model: FittedRegression, formula: ModelFormula) -> DataFrame:
    """Those of the rows fitted, with their groups and any offset that is a column."""
    if not formula.has_rows:
        raise ValueError("This fit was stored without its covariates. Fit it again to plot them.")
    table, problem = formula.fitted, model.problem
    if formula.groups and problem.grouping and formula.groups.column not in table:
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
    level -= 1e-9  # or else rounding in the weights' sums would choose between two values
    return float(np.quantile(values, level, weights=weights, method="inverted_cdf"))


def typical(values: Series, weights: np.ndarray) -> Hashable:
    """A number's median, or the commonest level."""
    codes, distinct = _distinct(values)
    if values.dtype.kind in "iuf":
        return distinct.tolist()[int(_quantile(codes, weights, 0.5))]
    return distinct.tolist()[np.bincount(codes, weights).argmax()]


def _curves_by(
    values: Series | None, weights: np.ndarray, is_factor: bool
) -> tuple[list[Hashable], np.ndarray]:
    """The value that each curve is drawn at, and the curve that each row is nearest to."""
    if values is None:
        return [None], np.zeros(len(weights), int)
    codes, distinct = _distinct(values)
    if is_factor and len(distinct) > _MOST_CURVES:
        raise ValueError(
            f"{values.name} has {len(distinct)} levels, and a figure takes {_MOST_CURVES} curves. "
            f"Use plot_effect({values.name!r}), or predict and predict_interval."
        )
    if is_factor or len(distinct) <= _FEW_VALUES:
        return distinct.tolist(), codes
    shown = distinct[np.unique([int(_quantile(codes, weights, q)) for q in _SHOWN_LEVELS])]
    distances = abs(values.to_numpy(float)[:, None] - shown.to_numpy(float))
    return shown.tolist(), distances.argmin(axis=1)


def _shown(value: Hashable) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
