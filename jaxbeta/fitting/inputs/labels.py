"""The labels of a batch: matching one array to another by them, and keeping those of its rows."""

import dataclasses
from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, TypeGuard

import narwhals.stable.v2 as nw
import numpy as np

from jaxbeta.fitting.inputs.columns import aligned, first_labels, numbers
from jaxbeta.fitting.inputs.frames import has_columns, is_pandas, names_in
from jaxbeta.runtime.arrays import Integers

if TYPE_CHECKING:
    from pandas import Index, Series


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """A pandas frame's row labels, in a form that can be static in a pytree."""

    index: "Index"

    @classmethod
    def of(cls, x: object) -> "Labels | None":
        return cls(x.index) if nw.dependencies.is_pandas_dataframe(x) else None

    def at(self, places: Integers) -> "Index":
        """They count from 1, and 0 has no label."""
        places = np.asarray(places, int).ravel()
        return self.index[places - 1] if places.all() else self.index[places - 1].where(places > 0)

    def order_for(self, index: "Index") -> np.ndarray:
        """The positions that put these rows in that order, if they have the same labels."""
        _check_overlap(self.index, index, "the new data", "the batch")
        positions = nw.dependencies.get_pandas().Series(range(len(self.index)), self.index)
        return np.asarray(aligned(positions, index, "x"))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and self.index.identical(other.index)

    def __hash__(self) -> int:
        return len(self.index)


def matched(values: object, x: object, name: str) -> object:
    """The values in the order of the labels of x, on each axis where they have the same."""
    if _lists_columns(x) or _lists_columns(values):
        rows, own_rows = _rows_of(x), _rows_of(values)
        if len(rows) == len(own_rows):
            return [matched(*pair, name) for pair in zip(own_rows, rows, strict=True)]
    if has_columns(x) and has_columns(values):
        values = aligned(values, first_labels([x]), name)
    names, own = last_labels(x), last_labels(values)
    if own == names or set(own) != set(names):
        return values
    places = {label: place for place, label in enumerate(own)}
    if len(places) < len(own):
        raise ValueError(
            f"The labels on the last axis of {name} are in another order than those of x, and "
            "repeat, so they cannot be matched. Pass .to_numpy() to pair them by position."
        )
    return numbers(values, name)[..., np.array([places[label] for label in names])]


def is_column_for(labels: "Index", values: object) -> bool:
    if not nw.dependencies.is_pandas_series(values) or len(values) != len(labels):
        return False
    return set(values.index) == set(labels)


def is_mask(index: object) -> TypeGuard["Series[bool]"]:
    return nw.dependencies.is_pandas_series(index) and index.dtype.kind == "b"


def mask_in_order_of(labels: "Index", mask: "Series[bool]") -> np.ndarray:
    _check_overlap(mask.index, labels, "the mask", "the batch")
    return np.asarray(aligned(mask, labels, "the mask"))


def check_labels(values: object, x: object, name: str, of: str) -> None:
    """Refuse labels that were meant to match those of x, and that ``matched`` would pass over."""
    own, columns = last_labels(values), last_labels(x)
    if rows := Labels.of(x):
        if own_rows := Labels.of(values):
            _check_overlap(own_rows.index, rows.index, name, of)
        if len(own) == len(rows.index) and set(own) == set(rows.index) != set(columns):
            raise ValueError(
                f"The last axis of {name} has the labels of the rows of {of}. Transpose it; or for "
                "one number in each row, pass .to_numpy()[:, None]."
            )
    _check_overlap(own, columns, name, of)


def _check_overlap(
    own: Collection[Hashable], other: Collection[Hashable], name: str, of: str
) -> None:
    """Labels that agree only in part were meant to match, so pairing by position would be wrong."""
    if len(own) != len(other) or (hasattr(own, "equals") and own.equals(other)):
        return
    labels, others = set(own), set(other)
    # A header that is read from a file is text, where the same labels elsewhere are numbers.
    texts, other_texts = (list(map(str, each)) for each in (own, other))
    is_related = labels & others or (texts != other_texts and set(texts) & set(other_texts))
    if is_related and (strays := [label for label in own if label not in others]):
        raise ValueError(
            f"The labels of {name} match those of {of} only in part: {of} has no {strays[0]!r}. "
            "Give both the same labels, or pass .to_numpy() to pair them by position."
        )


def last_labels(values: object) -> list[Hashable]:
    return list(values.index) if nw.dependencies.is_pandas_series(values) else names_in(values)


def _lists_columns(values: object) -> bool:
    return isinstance(values, list | tuple) and any(map(is_pandas, values))


def _rows_of(values: object) -> list[object]:
    if nw.dependencies.is_pandas_dataframe(values):
        return [row for _, row in values.iterrows()]
    return list(values) if isinstance(values, list | tuple) else []
