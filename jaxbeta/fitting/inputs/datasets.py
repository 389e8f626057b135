"""Many data sets, from a container, the columns of a frame, or a group-by."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, TypeGuard

import numpy as np

from jaxbeta.fitting.inputs.columns import aligned, column, in_numpy
from jaxbeta.fitting.inputs.frames import has_columns, is_pandas, names_in
from jaxbeta.fitting.inputs.types import Column, ColumnOrName, ColumnOrNumber, DataSets

Keyed = Iterator[tuple[Hashable, Column]]
# From a data set's key, and the frame that holds it if there is one, to its weights or trials.
_Lookup = Callable[[Hashable, Any], Any]


def each_data_set(
    datasets: DataSets,
    weights: DataSets | ColumnOrName | None,
    trials: DataSets | ColumnOrName | None,
) -> Iterator[tuple[Hashable, Column, Column | None, ColumnOrNumber | None]]:
    """The key, the values, the weights and the trials of each."""
    datasets, beside = (
        in_numpy(datasets),
        {"weights": in_numpy(weights), "trials": in_numpy(trials)},
    )
    weights_of, trials_of = (_lookup(datasets, role, given) for role, given in beside.items())
    named = [given for given in beside.values() if isinstance(given, str)]
    if _is_group_by(datasets):
        for key, group, names in _groups(datasets):
            own = weights_of(key, group), trials_of(key, group)
            yield key, _column_to_fit(group, [name for name in names if name not in named]), *own
    else:
        for key, values in _refusing_numbers(_keyed(datasets)):
            own = weights_of(key, datasets), trials_of(key, datasets)
            if key not in named:
                yield key, values, *own


def _lookup(datasets: object, role: str, given: object) -> _Lookup:
    if isinstance(given, str):
        return lambda key, frame: _named_column(frame, role, given)
    is_for_all = (_is_column(given) and has_columns(datasets)) or (
        role == "trials" and _is_number(given)
    )
    if given is None or is_for_all:
        return lambda key, frame: given
    by_key = _split_by_group(datasets, role, given) if _is_column(given) else dict(_keyed(given))

    def of_key(key: Hashable, frame: object) -> Column:
        if key not in by_key:
            raise ValueError(f"{role} has nothing for the data set {key!r}.")
        return by_key[key]

    return of_key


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
        return iter(datasets.items())
    if isinstance(datasets, Iterable) and not isinstance(datasets, str):
        return enumerate(datasets)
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


def _named_column(frame: object, role: str, name: str) -> Column:
    if not (has_columns(frame) and name in names_in(frame)):
        raise ValueError(
            f"The data have no column {name!r} for the {role}. Pass a frame or group-by that has "
            f"it, as in frame.groupby('site')[['share', {name!r}]], or the {role} themselves."
        )
    return frame[name]


def _split_by_group(datasets: Any, role: str, given: object) -> dict[Hashable, Column]:  # noqa: ANN401
    if not hasattr(datasets, "ngroups"):
        raise ValueError(
            f"{role} is one column, which does not say which data set each belongs to. Give its "
            "name in the frame, or a container with the same keys as the data sets."
        )
    values = column(aligned(given, datasets.obj.index, role), role)
    if len(values) != len(datasets.obj):
        raise ValueError(
            f"{role} has length {len(values)}, but the data have {len(datasets.obj)} rows."
        )
    group_numbers = datasets.ngroup().to_numpy(float)  # NaN, which sorts last, for no group
    grouped_rows = np.sum(group_numbers >= 0)
    order = np.argsort(group_numbers, kind="stable")[:grouped_rows]
    starts = np.flatnonzero(np.diff(group_numbers[order])) + 1
    keys = [key for key, group in datasets if len(group)]
    return dict(zip(keys, np.split(values[order], starts), strict=True))
