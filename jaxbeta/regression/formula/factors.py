"""What a factor of a formula evaluates to: levels, or one or more columns of numbers."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxbeta.messages import require
from jaxbeta.regression.formula.frames import is_numeric, is_time

if TYPE_CHECKING:
    from formulaic.materializers.types.factor_values import FactorValuesMetadata
    from numpy.typing import ArrayLike
    from pandas import Series


@dataclasses.dataclass(frozen=True)
class Levels:
    values: Series
    metadata: FactorValuesMetadata | None  # C's contrasts

    @property
    def width(self) -> int:
        """How many columns it makes at most."""
        return self.values.nunique()

    @property
    def gaps(self) -> np.ndarray:
        return self.values.isna().to_numpy()

    def take(self, rows: np.ndarray) -> Levels:
        return Levels(self.values.iloc[rows].reset_index(drop=True), self.metadata)

    def agrees(self, rows: np.ndarray, other: Factor) -> bool:
        """Whether the other has the values of these rows."""
        own = self.take(rows)
        if not isinstance(other, Levels) or not np.array_equal(own.gaps, other.gaps):
            return False
        return own.values.dropna().tolist() == other.values.dropna().tolist()

    def like(self, other: Factor) -> Levels:
        """The other's values, with these contrasts."""
        values = other.values if isinstance(other, Levels) else as_series(other.values[:, 0])
        return Levels(values, self.metadata)

    def without_unused(self) -> Levels:
        if self.values.dtype != "category":
            return self
        return Levels(self.values.cat.remove_unused_categories(), self.metadata)

    def outside(self, known: Iterable[Hashable]) -> list[Hashable]:
        return sorted(set(self.values.drop_duplicates().tolist()) - set(known), key=str)

    def among(self, known: list[Hashable]) -> Levels:
        """Recoded by Python's equality, under which 1, 1.0 and True are one level."""
        pandas = require("pandas", "formula")
        places = {level: place for place, level in enumerate(known)}
        codes, distinct = self.values.factorize()
        codes = np.array([places[level] for level in distinct.tolist()], int)[codes]
        return Levels(pandas.Series(pandas.Categorical.from_codes(codes, known)), self.metadata)

    def for_formulaic(self) -> object:
        spans = self.metadata is None or self.metadata.spans_intercept
        return _wrapped(self.values, self.metadata, kind="categorical", spans_intercept=spans)


@dataclasses.dataclass(frozen=True)
class Numbers:
    values: np.ndarray  # rows by columns
    keys: tuple[Hashable, ...] | None  # of the columns; None for a plain vector
    metadata: FactorValuesMetadata | None
    precision: float = float(np.finfo(float).eps)  # of the type in which they were computed

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def gaps(self) -> np.ndarray:
        return np.isnan(self.values).any(axis=1)

    def holding(self, values: np.ndarray) -> Numbers:
        return dataclasses.replace(self, values=values)

    def like(self, other: Factor) -> Numbers:
        """The other's values, with these columns' names."""
        return self.holding(cast("np.ndarray", other.values))

    def take(self, rows: np.ndarray) -> Numbers:
        return self.holding(self.values[rows])

    def agrees(self, rows: np.ndarray, other: Factor) -> bool:
        if not isinstance(other, Numbers) or self.keys != other.keys:
            return False
        slack = 64 * self.precision * np.abs(self.values[np.isfinite(self.values)]).max(initial=0)
        return np.allclose(self.values[rows], other.values, rtol=1e-9, atol=slack, equal_nan=True)

    def for_formulaic(self) -> object:
        if self.keys is None:
            return _wrapped(self.values[:, 0], self.metadata, kind="numerical")
        columns = dict(zip(self.keys, self.values.T, strict=True))
        return _wrapped(columns, self.metadata, kind="numerical")


Factor = Levels | Numbers


def as_factor(value: object, rows: int, label: str) -> Factor:
    """From whatever a formula's code returned."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    if isinstance(value, dict):
        return _numbers_in_columns(value, metadata, rows, label)
    shape = np.shape(cast("ArrayLike", value))
    if len(shape) == 2:
        return _numbers_in_columns(value, metadata, rows, label)
    if shape != (rows,):
        raise _not_by_row(label)
    is_marked = metadata is not None and metadata.kind.value == "categorical"
    values = as_series(value, is_marked)
    if is_marked or values.dtype == "category":
        return Levels(values, metadata if is_marked else None)
    if is_time(values):
        raise ValueError(
            f"{label} holds dates or times. Add a column of numbers to the frame, such as "
            f"(frame[{label!r}] - start).dt.days, or write C({label}) for a level at each."
        )
    if values.dtype.kind == "c":
        raise ValueError(f"{label} holds complex numbers. Use their real part, or their size.")
    if not is_numeric(values):
        return Levels(values.astype(object), None)
    numbers = values.to_numpy(float, na_value=np.nan)[:, None]
    return Numbers(numbers, None, metadata, _precision(values))


def as_series(vector: object, are_labels: bool = False) -> Series:
    """Objects that are numbers become floats, unless they are labels."""
    vector = getattr(vector, "__wrapped__", vector)  # by formulaic
    is_pandas = type(vector).__module__.startswith("pandas")
    series = require("pandas", "formula").Series(vector if is_pandas else np.asarray(vector))
    if series.dtype == object and not are_labels:
        kind = require("pandas", "formula").api.types.infer_dtype(series)
        if kind in ("integer", "floating", "mixed-integer-float", "integer-na", "decimal"):
            series = series.where(series.notna(), np.nan).astype(float)
    return series.reset_index(drop=True)


def _numbers_in_columns(
    value: object, metadata: FactorValuesMetadata | None, rows: int, label: str
) -> Numbers:
    if not isinstance(value, dict | np.ndarray | require("pandas", "formula").DataFrame):
        value = np.asarray(value)
    columns = require("formulaic.utils.cast", "formula").as_columns(value)
    columns = {key: np.asarray(columns[key]) for key in columns if not str(key).startswith("__")}
    if not columns or any(each.shape != (rows,) for each in columns.values()):
        raise _not_by_row(label)
    stacked = np.column_stack(list(columns.values()))
    return Numbers(stacked.astype(float), tuple(columns), metadata, _precision(stacked))


def _not_by_row(label: str) -> ValueError:
    return ValueError(f"{label} must give one value for each row. Compute it from the columns.")


def _precision(values: np.ndarray | Series) -> float:
    finest = float(np.finfo(float).eps)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "f":
        return max(float(np.finfo(cast("np.dtype[np.floating]", values.dtype)).eps), finest)
    return finest


def _wrapped(values: object, metadata: FactorValuesMetadata | None, **changes: object) -> object:
    wrapper = require("formulaic.materializers.types", "formula").FactorValues
    return wrapper(values, metadata, **changes)
