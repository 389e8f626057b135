"""Average marginal effects: each variable's slope or contrasts, through every term that uses it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxbeta.fitting.inputs.types import ColumnOrName, NanPolicy
from jaxbeta.fitting.report.data_frames import as_frame
from jaxbeta.messages import counted, require, warn
from jaxbeta.numerics.differences import derivative
from jaxbeta.regression.effects import step_functions
from jaxbeta.regression.effects.variables import Variables
from jaxbeta.regression.formula.encoding import evaluated
from jaxbeta.regression.formula.expressions import Expression
from jaxbeta.regression.formula.factors import Factor, Numbers, as_factor
from jaxbeta.regression.formula.frames import Frame
from jaxbeta.regression.formula.model_formula import ModelFormula
from jaxbeta.regression.formula.other_rows import is_by_row, taken
from jaxbeta.regression.groups.grouping import NEW, Grouping
from jaxbeta.regression.groups.row_effects import RowEffects
from jaxbeta.regression.inference.bands import (
    Prediction,
    along_effects,
    along_predictor,
    standard_error,
    with_gradient,
)
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.prediction import Predicted
from jaxbeta.regression.inference.small_sample.references import reference_of
from jaxbeta.regression.model.predictors import Part, Predictors
from jaxbeta.regression.problem import RegressionProblem

if TYPE_CHECKING:
    from pandas import DataFrame, Series


_STEP = 1e-4  # in a predictor; longer than the delta method's, which differences this difference


class Population(NamedTuple):
    """The rows that effects are averaged over."""

    table: DataFrame
    weights: np.ndarray
    offset: np.ndarray
    offset_column: str | None  # which moves the offset, if it is a covariate too
    codes: np.ndarray | None  # of their groups

    @classmethod
    def fitted(cls, formula: ModelFormula, problem: RegressionProblem) -> Population:
        if not formula.has_rows:
            raise ValueError("This fit was stored without its covariates. Pass the frame.")
        weights = np.asarray(problem.weights)
        offset = np.asarray(problem.predictors["location"].offset)
        column = formula.offset if isinstance(formula.offset, str) else None
        codes = problem.grouping.codes if problem.grouping else None
        return cls(formula.fitted, weights, offset, column, codes)

    @classmethod
    def of(
        cls, formula: ModelFormula, frame: Frame, offset: ColumnOrName | None, nan_policy: NanPolicy
    ) -> Population:
        shift, parts = formula.shift(frame, offset), formula.all_parts.values()
        is_complete = ~np.isnan(shift) & formula.is_complete(frame)
        for part in parts:
            is_complete[is_complete] = ~part.undefined(frame, is_complete)
        if count := np.sum(~is_complete):
            fault = (
                f"A covariate, a term or the offset has no value in {counted(count, 'row')} of the "
                f"frame, the first at position {is_complete.argmin()}."
            )
            if nan_policy == "raise":
                raise ValueError(f'{fault} Drop those rows, or fit with nan_policy="omit".')
            warn(f"{fault} The effects are averaged over the other rows.")
        if not is_complete.any():
            raise ValueError("The frame has no complete row to average the effects over.")
        columns = {n: v for part in parts for n, v in part.table(frame, is_complete).items()}
        table = require("pandas", "formula").DataFrame(columns, range(is_complete.sum()))
        source = formula.offset if offset is None else offset
        column = source if isinstance(source, str) else None
        codes = formula.groups.codes(frame)[is_complete] if formula.groups else None
        return cls(table, np.ones(len(table)), shift[is_complete], column, codes)

    def scope(self, column: str) -> str:
        """Which groups its effects describe."""
        is_new = np.asarray(self.codes) == NEW
        kind = "new" if is_new.all() else "fitted and new" if is_new.any() else "the fitted"
        return f"in {kind} {column} groups"


class Effect(NamedTuple):
    label: str
    estimate: float  # on the unit scale
    gradient: np.ndarray  # as ``standard_error`` takes it


def marginal_effects(
    model: FittedRegression, formula: ModelFormula, population: Population, level: float
) -> DataFrame:
    model = model.centred
    width, effects = (
        np.ptp(model.scale.bounds),
        list(_Averages(model, formula, population).effects()),
    )
    gradients = np.array([effect.gradient for effect in effects] or np.empty((0, len(model.names))))
    # An effect hardly moves with a variance, so the bias of one is no reason to shift it.
    reference = reference_of(model, gradients)._replace(shift=0.0)
    estimate = width * np.array([effect.estimate for effect in effects])
    stderr = width * standard_error(model, gradients)
    p_values = reference.p_value_of(estimate, np.where(stderr > 0, stderr, np.nan))
    ends = reference.ends(estimate, stderr, level)
    frame = as_frame([effect.label for effect in effects], estimate, stderr, *ends, p_values)
    return (
        frame.rename_axis(columns=population.scope(formula.groups.column))
        if formula.groups
        else frame
    )


def _target(rows: Predicted) -> np.ndarray:
    return rows.on_unit_scale.target


def _along_slopes(effects: RowEffects) -> Prediction:
    """The target's derivative in each column of the effects' design, on a first axis."""
    deviations = effects.sd_cor[: effects.size]
    slopes = [
        along_effects(_target, "design", place, _STEP / (deviation or 1))
        for place, deviation in enumerate(deviations)
    ]
    return lambda rows: np.array([slope(rows) for slope in slopes])


# A variable's. Code such as ``poly(x, 2)`` gives several columns.
_Values: TypeAlias = "Series | DataFrame"
# For each predictor, and the effects' design, the target's derivative in it;
# and that one's gradient in the parameters.
_Responses: TypeAlias = dict[Part, tuple[np.ndarray, np.ndarray]]


class _Averages:
    """A model's formula as a function of its variables, over a population."""

    def __init__(
        self, model: FittedRegression, formula: ModelFormula, population: Population
    ) -> None:
        self.model, self.formula, self.population = model, formula, population
        self.rows = len(population.weights)
        self.variables = Variables(_reference(formula, population))
        written = {name: part.encoding.terms.factors for name, part in formula.all_parts.items()}
        self.code = {
            name: {key: self.variables.add(each) for key, each in factors.items()}
            for name, factors in written.items()
        }
        self.values = {name: self._values_of(name) for name in self.variables.by_name}
        # These lend their column names and contrasts to the factors as the variables give them.
        self.as_written = {
            name: evaluated(factors, population.table, self.rows)
            for name, factors in written.items()
        }
        self.factors = {name: self._factors_at(name, self.values) for name in formula.all_parts}
        grouping = None
        if population.codes is not None:
            grouping = Grouping(population.codes, self._design("effects", self.values))
        self.row_effects = model.row_effects(grouping)

    def effects(self) -> Iterator[Effect]:
        slopes: dict[Part, Prediction] = {
            name: along_predictor(_target, name, _STEP) for name in self.formula.parts
        }
        if self.row_effects and self.formula.groups and self.formula.groups.part.columns:
            slopes["effects"] = _along_slopes(self.row_effects)
        at = self._rows_at(self.values)
        responses = {name: with_gradient(self.model, *at, slope) for name, slope in slopes.items()}
        for name, followers in self.variables.leaders().items():
            if self.variables.by_name[name].has_levels:
                yield from self._contrasts(name, followers)
            else:
                yield self._slope(name, responses)

    def _values_of(self, name: str) -> _Values:
        source, table = self.variables.by_name[name].source, self.population.table
        if source is None:
            return table[name]
        return step_functions.values_of(source, table, self.rows)

    def _factors_at(self, predictor: Part, values: dict[str, _Values]) -> dict[str, Factor]:
        factors = evaluated(self.code[predictor], values, self.rows)
        return {key: self.as_written[predictor][key].like(new) for key, new in factors.items()}

    def _design(self, name: Part, values: dict[str, _Values]) -> np.ndarray:
        design = self.formula.all_parts[name].design(self._factors_at(name, values), self.rows)
        return self.model.centring.design(name, design)

    def _rows_at(self, values: dict[str, _Values]) -> tuple[Predictors, RowEffects | None]:
        designs = {name: self._design(name, values) for name in self.formula.all_parts}
        offset, column = self.population.offset, self.population.offset_column
        if column in values:
            offset = values[column].to_numpy(float)
        effects = self.row_effects.with_design(designs["effects"]) if self.row_effects else None
        return self.formula.with_offsets(designs, offset), effects

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=0, weights=self.population.weights)

    def _mean_gradient(self, by_row: np.ndarray) -> np.ndarray:
        """What a group's posterior leaves open is shared by its own rows alone."""
        listed, of_groups = np.split(by_row, [self.model.reported_layout.size], axis=1)
        if self.row_effects is None:
            return self._mean(listed)
        # A row of a new group has nothing here, and so may be counted with any.
        owners, weights = np.maximum(self.row_effects.places, 0), self.population.weights
        totals = [np.bincount(owners, each * weights / weights.sum()) for each in of_groups.T]
        return np.concatenate([self._mean(listed), *totals])

    def _at_level(self, name: str, followers: list[str], row: int) -> dict[str, _Values]:
        """Every row is given the level of this fitted row. What is computed from it follows."""
        variables = self.variables.by_name
        fitted = {each: variables[each].values for each in (name, *followers)}
        values = self.values | taken(fitted, list(fitted), np.full(self.rows, row))
        table = {**self.population.table, name: values[name]}
        for other, variable in variables.items():
            source = variable.source
            if source is None or other in fitted or name not in source.columns:
                continue
            if is_by_row(source, self.population.table, self.rows):
                values[other] = step_functions.values_of(source, table, self.rows)
        return values

    def _contrasts(self, name: str, followers: list[str]) -> Iterator[Effect]:
        label = self.variables.by_name[name].label

        def mean_at(level: Hashable, row: int) -> tuple[float, np.ndarray]:
            try:
                at = self._rows_at(self._at_level(name, followers, row))
            except ValueError as error:
                warn(f"Not every row can have {label} at {level}, so that effect is NaN. {error}")
                return np.nan, np.nan * self._mean_gradient(self._no_gradient())
            target, gradient = with_gradient(self.model, *at, _target)
            return float(self._mean(target)), self._mean_gradient(gradient)

        first, *others = self.variables.levels(name)
        base, base_gradient = mean_at(*first)
        for level, row in others:
            mean, gradient = mean_at(level, row)
            yield Effect(f"{label}[T.{level}]", mean - base, gradient - base_gradient)

    def _slope(self, name: str, responses: _Responses) -> Effect:
        """The sum over predictors η = X b of (∂ target / ∂η) (∂X / ∂x) b, and its gradient."""
        model, label = self.model, self.variables.by_name[name].label
        slopes, gradient = np.zeros(self.rows), self._no_gradient()
        for predictor, (response, response_gradient) in responses.items():
            if not response.any():  # the target does not depend on this predictor
                continue
            change = self._design_slope(predictor, name)
            if predictor == "effects":
                slopes += np.sum(response * change.T, axis=0)
                gradient += np.sum(response_gradient * change.T[..., None], axis=0)
                continue
            moved = np.array(model.parameters.names[predictor])[change.any(axis=0)]
            if not model.running.keys().isdisjoint(moved):
                warn(f"Separation leaves the slope in {label} open, so that effect is NaN.")
                return Effect(label, np.nan, np.nan * self._mean_gradient(gradient))
            is_offset = predictor == "location" and name == self.population.offset_column
            rate = change @ model.vector[model.layout[predictor]] + (1 if is_offset else 0)
            slopes += response * rate
            gradient += response_gradient * rate[:, None]
            gradient[:, model.reported_layout[predictor]] += response[:, None] * change
        if count := np.isnan(slopes).sum():
            warn(
                f"The formula has no finite slope in {label} in {counted(count, 'row')}, as a "
                "square root has none at 0, so that effect is NaN. Pass a frame without those rows."
            )
        return Effect(label, float(self._mean(slopes)), self._mean_gradient(gradient))

    def _no_gradient(self) -> np.ndarray:
        effects = self.row_effects.size if self.row_effects else 0
        return np.zeros((self.rows, self.model.reported_layout.size + effects))

    def _design_slope(self, predictor: Part, name: str) -> np.ndarray:
        """By the product rule: a design is linear in each of its factors."""
        part, factors = self.formula.all_parts[predictor], self.factors[predictor]
        change = np.zeros((self.rows, len(part.names)))
        for key, code in self.code[predictor].items():
            if name in code.columns and isinstance(factor := factors[key], Numbers):
                moving, absent = self._factor_slope(code, factor, name), 0 * factor.values
                change += part.encoding.design(factors | {key: factor.holding(moving)}, self.rows)
                change -= part.encoding.design(factors | {key: factor.holding(absent)}, self.rows)
        return self.model.centring.design(predictor, change)

    def _factor_slope(self, code: Expression, factor: Numbers, name: str) -> np.ndarray:
        if self.values[name].ndim > 1:
            return np.nan * factor.values
        if code.plain_column == name:
            return np.ones_like(factor.values)
        series, variables = require("pandas", "formula").Series, self.variables.by_name

        def function(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
            table = taken(self.values, code.columns, rows) | {name: series(x)}
            return np.asarray(as_factor(code(table), len(rows), code.label).values)

        fitted = {each: variables[each].values for each in code.columns}
        seen = as_factor(code(fitted), len(fitted[name]), code.label)
        x, known = self.values[name].to_numpy(float), fitted[name].to_numpy(float)
        domain = min(x.min(), known.min()), max(x.max(), known.max())
        return derivative(function, x, domain, np.ptp(seen.values, axis=0), factor.precision)


def _reference(formula: ModelFormula, population: Population) -> DataFrame:
    """The rows fitted. A result of version 1 has only their levels, which join the population."""
    fitted = formula.fitted if formula.has_rows else population.table
    for part in formula.parts.values():
        if part.record is not None:
            levels = part.fitted.loc[:, part.fitted.nunique() > 1]
            first_rows = fitted.iloc[[0] * len(levels)].reset_index(drop=True)
            others = first_rows.drop(columns=list(levels))
            fitted = require("pandas", "formula").concat([fitted, others.join(levels)])
    return fitted.reset_index(drop=True)
