"""Many data sets, from a container, the columns of a frame, or a group-by."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any, TypeGuard

import numpy as np

from jaxbeta.fitting.inputs.columns import aligned, column, in_numpy
from jaxbeta.fitting.inputs.frames import has_columns, is_pandas, names_in
from jaxbeta.fitting.inputs.types import Column, ColumnOrName, DataSets

Keyed = Iterator[tuple[Hashable, Column]]
Weighted = Iterator[tuple[Hashable, Column, Column | None]]


def each_data_set(datasets: DataSets, weights: DataSets | ColumnOrName | None) -> Weighted:
    """The key, the values and the weights (or None) of each."""
    datasets = in_numpy(datasets)
    weights = in_numpy(weights)
    if isinstance(weights, str):
        yield from _with_named_weights(datasets, weights)
    elif weights is None or (_is_column(weights) and has_columns(datasets)):
        for key, values in _keyed(datasets):
            yield key, values, weights
    else:
        weights_of = _weights_by_key(datasets, weights)
        for key, values in _keyed(datasets):
            if key not in weights_of:
                raise ValueError(f"weights has nothing for the data set {key!r}.")
            yield key, values, weights_of[key]


def _is_group_by(datasets: object) -> bool:
    return type(datasets).__name__.endswith("GroupBy")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) or getattr(value, "ndim", None) == 0


def _is_column(values: Any) -> TypeGuard[Column]:  # noqa: ANN401
    if _is_group_by(values) or has_columns(values) or not hasattr(values, "__len__"):
        return False
    first = next(iter(values), None)
    is_mapping = hasattr(values, "keys") and not is_pandas(values)
    return not is_mapping and not hasattr(first, "__len__")


def _keyed(datasets: object) -> Keyed:
    if _is_group_by(datasets):
        return ((key, _column_to_fit(group, names)) for key, group, names in _groups(datasets))
    if has_columns(datasets):
        return ((name, datasets[name]) for name in names_in(datasets))
    if hasattr(datasets, "items"):
        return _refusing_numbers(datasets.items())
    if isinstance(datasets, Iterable) and not isinstance(datasets, str):
        return _refusing_numbers(enumerate(datasets))
    raise TypeError(f"Give a list, mapping or group-by, not {type(datasets).__name__}.")


def _refusing_numbers(pairs: Iterable[tuple[Hashable, Column]]) -> Keyed:
    for index, (key, values) in enumerate(pairs):
        if index == 0 and _is_number(values):
            raise ValueError(
                "fit_many needs several data sets, but was given plain numbers. Use fit for one."
            )
        yield key, values


def _groups(grouped: Any) -> Iterator[tuple[Hashable, Any, list[Hashable]]]:  # noqa: ANN401
    """Each group's key, its rows, and the names of its columns other than the keys."""
    is_from_pandas = hasattr(grouped, "ngroups")
    if is_from_pandas:
        by = grouped.keys if isinstance(grouped.keys, list) else [grouped.keys]
        by = [name for name in by if isinstance(name, str | int)]
    else:
        by = grouped.agg().columns
    for key, group in grouped:
        names = [name for name in names_in(group) if name not in by]
        if not is_from_pandas and len(key) == 1:  # polars gives even one key as a tuple
            key = key[0]
        yield key, group, names


def _column_to_fit(group: Any, names: list[Hashable]) -> Column:  # noqa: ANN401
    if len(names) > 1:
        raise ValueError(
            "Choose the column to fit, as in frame.groupby('site')['share'] or, in polars, "
            f"frame.select('site', 'share').group_by('site'). The groups have {names}."
        )
    return group[names[0]] if names else group


def _with_named_weights(datasets: DataSets, name: str) -> Weighted:
    absent = ValueError(
        f"The data have no column {name!r} for the weights. Pass a frame or group-by that has it, "
        f"as in frame.groupby('site')[['share', {name!r}]], or the weights themselves."
    )
    if _is_group_by(datasets):
        for key, group, names in _groups(datasets):
            if name not in names_in(group):
                raise absent
            yield key, _column_to_fit(group, [each for each in names if each != name]), group[name]
    elif has_columns(datasets) and name in names_in(datasets):
        yield from (
            (key, values, datasets[name]) for key, values in _keyed(datasets) if key != name
        )
    else:
        raise absent


def _weights_by_key(datasets: Any, weights: object) -> dict[Hashable, Column]:  # noqa: ANN401
    if not _is_column(weights):
        return dict(_keyed(weights))
    if not hasattr(datasets, "ngroups"):
        raise ValueError(
            "weights is one column, which does not say which data set each belongs to. Give its "
            "name in the frame, or a container with the same keys as the data sets."
        )
    values = column(aligned(weights, datasets.obj.index, "weights"), "weights")
    if len(values) != len(datasets.obj):
        raise ValueError(
            f"weights has length {len(values)}, but the data have {len(datasets.obj)} rows."
        )
    group_numbers = datasets.ngroup().to_numpy(float)  # NaN, which sorts last, for no group
    grouped_rows = np.sum(group_numbers >= 0)
    order = np.argsort(group_numbers, kind="stable")[:grouped_rows]
    starts = np.flatnonzero(np.diff(group_numbers[order])) + 1
    keys = [key for key, group in datasets if len(group)]
    return dict(zip(keys, np.split(values[order], starts), strict=True))
