"""Results as pandas frames."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from jaxbeta.fitting.inputs.frames import one_thread_at_a_time
from jaxbeta.fitting.inputs.labels import Labels
from jaxbeta.fitting.inputs.rows import Tally
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.messages import require

if TYPE_CHECKING:
    from pandas import DataFrame, Index


@one_thread_at_a_time()
def as_frame(names: "list[str] | Index", *columns: ArrayLike) -> "DataFrame":
    """With the columns estimate, stderr, low, high and, if there is a fifth, p_value."""
    titles = ("estimate", "stderr", "low", "high", "p_value")
    return require("pandas", "formula").DataFrame(dict(zip(titles, columns, strict=False)), names)


@one_thread_at_a_time()
def batch_frame(
    columns: Mapping[str, ArrayLike], labels: Labels | None, tally: Tally | None
) -> "DataFrame":
    """A row for each of the batch, with a level of the index for each axis. Statuses get names."""
    pandas = require("pandas", "formula")
    arrays = dict(
        zip(columns, np.broadcast_arrays(*map(np.asarray, columns.values())), strict=True)
    )
    shape = next(iter(arrays.values())).shape
    levels: list[np.ndarray | Index] = list(np.indices(shape).reshape(len(shape), math.prod(shape)))
    if labels and tally:
        own = labels.at(tally.place)
        levels[-1:] = map(own.get_level_values, range(own.nlevels))
    index = pandas.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    flat = {name: values.ravel() for name, values in arrays.items()}
    if "status" in flat:
        flat["status"] = np.array([status.name for status in Status])[flat["status"]]
    return pandas.DataFrame(flat, index)


def estimates_frame(
    params: Mapping[str, float],
    stderr: Mapping[str, float],
    intervals: Mapping[str, tuple[SupportsFloat, SupportsFloat]],
    p_values: Mapping[str, float] | None = None,
) -> "DataFrame":
    names = list(params)
    lows, highs = np.array([intervals[name] for name in names], float).T
    columns = [list(params.values()), [stderr[name] for name in names], lows, highs]
    if p_values is not None:
        columns.append([p_values.get(name, np.nan) for name in names])
    return as_frame(names, *columns)
