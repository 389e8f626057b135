"""What is asked of a data frame of any library."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeGuard

import narwhals.stable.v2 as nw

from jaxbeta.fitting.inputs.types import NamedColumns

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_TURN = threading.RLock()


@contextmanager
def one_thread_at_a_time() -> Iterator[None]:
    """The scope of all work on frames and formulas, which holds the GIL in any case.

    pandas swaps the global warning filters in and out, so that two threads can leave one behind.
    Python 3.11's parser fails at random when two threads are in it.
    """
    with _TURN:
        yield


def is_pandas(values: object) -> TypeGuard[Series | DataFrame]:
    """Whether it is a pandas column or frame. Asking does not import pandas."""
    return nw.dependencies.is_pandas_series(values) or nw.dependencies.is_pandas_dataframe(values)


def in_narwhals(data: Any) -> object:  # noqa: ANN401
    """A frame or column of any library that narwhals knows, as its own; anything else as it is.

    pandas is left alone, since its row labels and repeated names matter here.
    """
    if arrow := nw.dependencies.get_pyarrow():  # of each pair, narwhals takes only the second
        data = arrow.table(data) if isinstance(data, arrow.RecordBatch) else data
        data = arrow.chunked_array([data]) if isinstance(data, arrow.Array) else data
    return data if is_pandas(data) else nw.from_native(data, pass_through=True, allow_series=True)


def decoded(values: Any) -> Any:  # noqa: ANN401
    """An Arrow dictionary column as its values; anything else as it is.

    Arrow's own conversions refuse a null in the dictionary, and may fill one among the indices.
    """
    arrow = nw.dependencies.get_pyarrow()
    is_arrow = arrow and isinstance(values, arrow.Array | arrow.ChunkedArray)
    if is_arrow and arrow.types.is_dictionary(values.type):
        return values.cast(values.type.value_type)
    return values


def names_in(data: object) -> list[Hashable]:
    """A frame's column names; empty for anything else."""
    if nw.dependencies.is_pyarrow_table(data):  # narwhals refuses a repeated name, even if unused
        return list(data.column_names)
    frame = in_narwhals(data)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("The data are a lazy frame. Call .collect() on it first.")
    if isinstance(frame, nw.DataFrame) or nw.dependencies.is_pandas_dataframe(frame):
        return list(frame.columns)
    return []


def has_columns(data: object) -> TypeGuard[NamedColumns]:
    """Whether it is a pandas, polars or Arrow frame, with at least one column."""
    return bool(names_in(data))
