"""A data frame of any library, as pandas columns of a few plain kinds."""

from __future__ import annotations

import dataclasses
import datetime
import decimal
import numbers
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeGuard

import narwhals.stable.v2 as nw
import numpy as np

from jaxbeta.fitting.inputs.columns import (
    aligned,
    column,
    first_labels,
    is_one_value,
    refuse_traced,
)
from jaxbeta.fitting.inputs.frames import decoded, has_columns, in_narwhals, is_pandas, names_in
from jaxbeta.fitting.inputs.types import ColumnOrName, FrameLike, NamedColumns
from jaxbeta.messages import require

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series
    from pyarrow import ChunkedArray

EXACT_BELOW = 2**53  # from here on, whole numbers share their floats


class Frame(Mapping[str, "Series"]):
    """Columns by name, each converted once, when it is first used. Rows are numbered from 0."""

    def __init__(self, data: FrameLike) -> None:
        self._pandas = pandas = require("pandas", "formula")
        if isinstance(data, pandas.Series):
            data = data.to_dict()
        self._data: NamedColumns
        is_labelled = True
        if isinstance(data, Mapping):
            is_labelled = any(map(is_pandas, data.values()))
            self._data = self._joined(data)
        elif isinstance(data, pandas.DataFrame) or has_columns(data):
            self._data = data
        else:
            raise TypeError(
                f"The data must be a data frame or a mapping of columns, not {type(data).__name__}."
            )
        if isinstance(self._data, pandas.DataFrame):
            # A shallow copy keeps the rows as they are now, should the caller sort them in place.
            self._data = self._data.copy(deep=False)
        self._converted: dict[str, Series] = {}
        self._keys: dict[str, list[Hashable]] = {}
        for key in names_in(self._data):
            self._keys.setdefault(str(key), []).append(key)
        self.labels: Index | None = None
        self._orders: dict[str, Index] = {}  # of options given as pandas columns
        if is_labelled and is_pandas(self._data):
            self.labels = self._data.index
        self.length = len(self._data)

    def _joined(self, mapping: Mapping[Hashable, object]) -> DataFrame:
        """A pandas frame. Columns are matched by their labels, and a single value is repeated."""
        for name, values in mapping.items():
            refuse_traced(values, f"The column {name!r}")
        labels = first_labels(mapping.values())
        columns = {
            name: _for_pandas(aligned(values, labels, str(name)))
            for name, values in mapping.items()
        }
        if labels is not None:
            return self._pandas.DataFrame(columns)
        lengths = {name: len(values) for name, values in columns.items() if np.ndim(values)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns must have one length, but have {lengths}.")
        # Single values alone make one row.
        return self._pandas.DataFrame(columns, index=None if lengths else [0])

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __contains__(self, name: object) -> bool:
        return name in self._keys

    def __getitem__(self, name: str) -> Series:
        if name not in self._converted:
            key, *others = self._keys[name]
            if others:
                raise ValueError(f"The data have several columns named {name!r}. Rename them.")
            values = self._pandas.Series(_for_pandas(self._data[key]), name=name)
            self._converted[name] = _plain(values.reset_index(drop=True))
        return self._converted[name]

    def check_has(self, names: list[str]) -> None:
        if absent := [name for name in names if name not in self]:
            raise ValueError(f"The data have no column {absent[0]!r}, which the formula needs.")

    def table(self, names: list[str], rows: np.ndarray | slice = slice(None)) -> DataFrame:
        """These columns and rows as a pandas frame."""
        whole = self._pandas.DataFrame({n: self[n] for n in names}, index=range(self.length))
        return whole.iloc[rows].reset_index(drop=True)

    def numbers(self, source: ColumnOrName, role: str) -> np.ndarray:
        """One number for each row, from a column's name, an array or a constant."""
        if isinstance(source, str):
            if source not in self:
                raise ValueError(
                    f"Unknown column {source!r} for the {role}. The data have {list(self)}."
                )
            return column(self[source], role)
        refuse_traced(source, role)
        if is_one_value(source):
            source = np.full(self.length, source)
        if self.labels is None and is_pandas(source):
            self._check_order(source.index, role)
        values = column(aligned(source, self.labels, role), role)
        if len(values) != self.length:
            raise ValueError(
                f"{role} has length {len(values)}, but the data have {self.length} rows."
            )
        return values

    def _check_order(self, labels: Index, role: str) -> None:
        """Rows without labels are paired by position, which cannot suit two orders at once."""
        for other, known in self._orders.items():
            if not labels.equals(known) and set(labels) == set(known):
                raise ValueError(
                    f"The rows of {role} are in another order than those of {other}, and the data "
                    "have no labels to match them by. Put all of them in one frame."
                )
        self._orders[role] = labels


def _for_pandas(values: Any) -> Any:  # noqa: ANN401
    """The values in a form from which pandas loses no gap, digit or order of levels."""
    pandas = require("pandas", "formula")
    if isinstance(series := in_narwhals(values), nw.Series):
        return _from_narwhals(series)
    if np.ma.isMA(values):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    if isinstance(values, list | tuple):
        inferred = pandas.Series(values)
        # A gap among whole numbers makes floats of them.
        may_be_whole = inferred.dtype.kind == "f" and (inferred.dropna() % 1 == 0).all()
        return np.array(values, object) if may_be_whole else inferred.array
    own = pandas.Series, pandas.DataFrame, pandas.Index, pandas.api.extensions.ExtensionArray
    if isinstance(values, own) or pandas.api.types.is_scalar(values):
        return values
    return np.asarray(values)[()]  # a scalar, if it has no dimensions


def _from_narwhals(series: nw.Series) -> object:
    pandas, native = require("pandas", "formula"), series.to_native()
    is_arrow = series.implementation.is_pyarrow()
    if isinstance(series.dtype, nw.Enum):
        return pandas.Categorical(series.to_list(), series.dtype.categories, ordered=True)
    if series.dtype == nw.Categorical and is_arrow:
        return _from_dictionary(native)
    if series.dtype == nw.Categorical:
        return pandas.Categorical(series.to_numpy())
    if series.dtype in (nw.Int128, nw.UInt128):
        return np.array(series.to_list(), object)
    if series.dtype.is_integer():
        gaps = series.is_null().to_numpy()
        return pandas.arrays.IntegerArray(series.fill_null(0).to_numpy(), gaps)
    return native.to_pandas().array if is_arrow else series.to_numpy()


def _from_dictionary(values: ChunkedArray) -> object:
    """Arrow's own conversion refuses a null in a dictionary. Each chunk may have its own."""
    pandas, arrow = require("pandas", "formula"), require("pyarrow", "formula")
    compute = require("pyarrow.compute", "formula")
    listed = arrow.chunked_array([c.dictionary for c in values.chunks], values.type.value_type)
    levels = listed.filter(compute.invert(listed.is_null(nan_is_null=True))).unique()
    codes = compute.index_in(decoded(values), levels).fill_null(-1)
    return pandas.Categorical.from_codes(codes.to_numpy(), levels.to_pandas(), values.type.ordered)


def _plain(values: Series) -> Series:
    """Numbers at full width, in types that can hold gaps. Text becomes objects."""
    if values.dtype == "category" or values.dtype.kind in "mMc":
        return values
    if values.dtype.kind == "f":
        return values.astype(float)
    if values.dtype.kind == "b":
        return values.astype("boolean")
    if values.dtype.kind in "iu":
        is_huge = values.dtype.kind == "u" and (values.dropna() >= 2**63).any()
        return values.astype("UInt64" if is_huge else "Int64")
    if not hasattr(getattr(values.dtype, "pyarrow_dtype", None), "index_type"):
        return _of_objects(values.astype(object))
    # An Arrow dictionary, whose whole numbers astype would make floats if it has a null.
    pandas = require("pandas", "formula")
    plain = _of_objects(pandas.Series(values.tolist(), values.index, object, values.name))
    return plain.astype("category") if plain.dtype == object else plain


def _of_objects(values: Series) -> Series:
    present = values.dropna()
    kinds = set(map(type, present))
    if not all(issubclass(kind, numbers.Real | decimal.Decimal | np.bool_) for kind in kinds):
        return values
    if kinds and kinds <= {bool, np.bool_}:
        return values.astype("boolean")
    floats = values.where(values.notna(), np.nan).astype(float)
    inexact = {kind for kind in kinds if not issubclass(kind, numbers.Integral | np.bool_)}
    # Whole numbers stay whole despite gaps, so that ids keep their digits and levels their names.
    large = present[floats.dropna().abs().to_numpy() >= EXACT_BELOW]
    has_ids = len(large) and not any(isinstance(value, float | np.floating) for value in large)
    if not kinds or (inexact and not (has_ids and all(value == int(value) for value in present))):
        return floats
    whole = [
        int(value) if is_given else None
        for value, is_given in zip(values, values.notna(), strict=True)
    ]
    pandas = require("pandas", "formula")
    for dtype, low, high in ("Int64", -(2**63), 2**63), ("UInt64", 0, 2**64):
        if low <= min(present) and max(present) < high:
            return pandas.Series(pandas.array(whole, dtype), values.index, name=values.name)
    return pandas.Series(whole, values.index, object, values.name)


def check_labels(values: Series, name: str) -> None:
    """Refuse ids that were turned into floats, as pandas does to whole numbers with a gap."""
    distinct = values.cat.categories if values.dtype == "category" else values.dropna()
    if distinct.dtype.kind != "f":
        return
    sizes = np.abs(distinct.to_numpy(float))
    if np.any((sizes >= EXACT_BELOW) & np.isfinite(sizes)):
        raise ValueError(
            f"{name} has labels that are floats beyond 2**53, where different ids become equal. "
            'Read them as text, or as whole numbers, with dtype="Int64" if some are missing.'
        )


@dataclasses.dataclass(frozen=True, order=True)
class Withheld:
    """In a stored fit, it stands for one value of a column that terms only compute from."""

    number: int
    # What each piece of code gave, by its text, with a row for each number.
    pieces: DataFrame = dataclasses.field(compare=False)

    def __str__(self) -> str:
        given = ", ".join(f"{text} = {self.pieces[text][self.number]}" for text in self.pieces)
        return f"one with {given}" if given else f"no. {self.number + 1}"


def is_withheld(values: Series | DataFrame) -> bool:
    has_objects = is_series(values) and values.dtype == object and len(values) > 0
    return has_objects and isinstance(values.to_numpy()[0], Withheld)


def withheld_in(values: Series | DataFrame) -> dict[str, Series]:
    """What was computed from these rows of a column that is withheld."""
    if not is_withheld(values):
        return {}
    stand_ins = values.to_numpy()
    pieces = stand_ins[0].pieces.iloc[[each.number for each in stand_ins]]
    return {text: pieces[text].reset_index(drop=True) for text in pieces}


def is_series(values: object) -> TypeGuard[Series]:
    return isinstance(values, require("pandas", "formula").Series)


def is_numeric(values: Series) -> bool:
    return values.dtype.kind in "iufb"


def is_time(values: Series | DataFrame) -> bool:
    flat = np.asarray(values).ravel()
    times = datetime.date | datetime.time | datetime.timedelta
    return flat.dtype.kind in "mM" or (len(flat) > 0 and isinstance(flat[0], times))


def numbered(values: Series) -> tuple[np.ndarray, Index]:
    """Each row's place among the distinct values, and those in order. Categories keep theirs."""
    codes, labels = values.factorize()
    try:
        order = labels.argsort()
    except TypeError:  # text among numbers
        order = np.argsort([str(label) for label in labels])
    return np.argsort(order)[codes], require("pandas", "formula").Index(
        labels[order].tolist(), tupleize_cols=False
    )


def as_fitted(values: Series, fitted: Series, name: str) -> Series:
    """New values as the kind of column that was fitted."""
    if values.dtype == "category":
        values = _plain(values.astype(object))
    if is_withheld(fitted) and is_numeric(values):
        raise ValueError(f"{name} holds numbers, but was fitted with text or dates. Convert it.")
    is_factor = fitted.dtype == "category"
    seen = _plain(fitted.cat.categories.to_series()) if is_factor else fitted
    is_mixed = seen.dtype == object and not all(isinstance(value, str) for value in seen.unique())
    if is_numeric(values) != is_numeric(seen) and not is_mixed:
        examples = list(fitted.drop_duplicates()[:3])
        raise ValueError(
            f"{name} holds values such as {values.tolist()[0]!r}, but was fitted with values such "
            f"as {examples}. Convert it to that kind."
        )
    if not is_factor:
        return values
    # Levels that were not fitted are kept, to be refused by name wherever they matter.
    levels = fitted.cat.categories.tolist()
    levels += sorted(set(values) - set(levels), key=str)
    codes = values.astype(object).map({level: code for code, level in enumerate(levels)})
    pandas = require("pandas", "formula")
    return pandas.Series(
        pandas.Categorical.from_codes(codes.astype(int), levels, fitted.cat.ordered)
    )
