"""Pairing the columns of ``regress_batch``'s arrays with its samples, by label or position."""

import math
from collections.abc import Hashable, Mapping

import narwhals.stable.v2 as nw
import numpy as np

from jaxbeta.fitting.inputs.columns import numbers
from jaxbeta.fitting.inputs.frames import names_in
from jaxbeta.fitting.inputs.labels import Labels, check_labels, last_labels, matched
from jaxbeta.messages import counted
from jaxbeta.regression.formula.frames import Frame
from jaxbeta.runtime.arrays import Floats

_BY_POSITION = "pass y.to_numpy() to pair them by position"


def joined(y: object) -> object:
    """A list of pandas rows becomes a frame, in which their labels are matched."""
    if isinstance(y, list | tuple) and y and all(map(nw.dependencies.is_pandas_series, y)):
        return nw.dependencies.get_pandas().DataFrame(list(y))
    return y


def order_of_samples(y: object, shape: tuple[int, ...], samples: Frame) -> np.ndarray:
    """The sample of each column of y: by label if they have the same, and otherwise by position."""
    columns = _as_text(last_labels(y))
    ids = _ids(samples, columns)
    _check_shape(y, shape, samples.length, columns, ids)
    if columns != ids and columns and set(columns) == set(ids):
        if len(set(ids)) < len(ids):
            raise ValueError(
                "The columns of y are in another order than the samples, and their labels repeat, "
                f"so they cannot be matched. Mend the labels, or {_BY_POSITION}."
            )
        places = {label: place for place, label in enumerate(ids)}
        return np.array([places[label] for label in columns])
    if not (_are_positions(columns) or _are_positions(ids)):
        for column, sample in zip(columns, ids, strict=True):
            if column != sample and column in ids:
                raise ValueError(
                    f"The column {column!r} of y is not in its sample's place, and they cannot be "
                    f"matched by label, since only one has {min(set(columns) ^ set(ids))!r}. Mend "
                    f"the labels, or {_BY_POSITION}."
                )
    return np.arange(samples.length)


def _as_text(labels: list[Hashable]) -> list[str]:
    """Read from files, a header is text even where the index has become numbers."""
    return list(map(str, labels))


def _are_positions(labels: list[str]) -> bool:
    return labels == list(map(str, range(len(labels))))


def _ids(samples: Frame, columns: list[str]) -> list[str]:
    """The index, unless it names none of y's columns and some column of the samples does."""
    index = _as_text([] if samples.labels is None else list(samples.labels))
    is_named = set(index) == set(columns) or (
        set(index) & set(columns) and not _are_positions(index)
    )
    if is_named or _are_positions(columns):
        return index
    found = {name: _as_text(samples[name].tolist()) for name in samples}
    if columns in found.values():
        return columns
    for name, ids in found.items():
        if samples[name].dtype.kind == "O" and 2 * len(set(ids) & set(columns)) > len(columns):
            return ids
        if set(ids) == set(columns):  # which numbers, such as ranks, may be by chance
            raise ValueError(
                f"The columns of y are the values of {name!r}, in another order. If those are the "
                f"samples' labels, make them the index or text. If not, {_BY_POSITION}."
            )
    return index


def _check_shape(
    y: object, shape: tuple[int, ...], count: int, columns: list[str], ids: list[str]
) -> None:
    rows = Labels.of(y) if shape[:1] == (count,) and not _are_positions(ids) else None
    is_turned = rows is not None and set(_as_text(list(rows.index))) <= set(ids) != set(columns)
    if shape[-1:] != (count,) or is_turned:
        way_out = ""
        if is_turned or shape[-2:-1] == (count,):
            way_out = " Pass y.T, and transpose any trials too."
        elif ids and set(ids) < set(columns):
            way_out = " Choose the columns of y, as in y[samples.index]."
        elif columns and set(columns) < set(ids):
            way_out = " Choose the samples, as in samples.loc[y.columns]."
        raise ValueError(
            f"y must have a column for each of the {counted(count, 'sample')}, and a row for each "
            f"feature. It has shape {shape}.{way_out}"
        )
    if not math.prod(shape):
        raise ValueError(f"y has shape {shape}, so there is nothing to fit.")


def _check_unlabelled(y: object, option: object, name: str, samples: Frame) -> None:
    """A frame that came with y may show that pairing its columns by position would be wrong."""
    columns = _as_text(names_in(option))
    if last_labels(y) or _are_positions(columns):
        return
    if columns != (ids := _ids(samples, columns)) and sorted(columns) == sorted(ids):
        raise ValueError(
            f"The columns of {name} are in another order than the samples, and y has no labels to "
            "tell which order it is in. Pass y as a frame too."
        )


def like_y(
    options: Mapping[str, object],
    y: object,
    shape: tuple[int, ...],
    samples: Frame,
    order: np.ndarray,
) -> dict[str, Floats]:
    """Those that are given, as arrays in the order of y."""
    arrays: dict[str, Floats] = {}
    for name, option in options.items():
        if isinstance(option, str):
            arrays[name] = samples.numbers(option, name)[order]
        elif option is not None:
            check_labels(option, y, name, "y")
            _check_unlabelled(y, option, name, samples)
            option = matched(option, y, name)
            if samples.labels is not None:
                option = matched(option, samples.labels[order].to_series(), name)
            arrays[name] = numbers(option, name)
    for name, array in arrays.items():
        sizes = zip(array.shape[::-1], shape[::-1], strict=False)
        if array.ndim > len(shape) or any(own not in (1, size) for own, size in sizes):
            raise ValueError(
                f"{name} has shape {array.shape}, which does not broadcast to that of y, {shape}. "
                "Give a number for each cell, or for each sample."
            )
    return arrays
