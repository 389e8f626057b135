"""Results as pandas frames."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from jaxbeta.fitting.inputs.frames import one_thread_at_a_time
from jaxbeta.messages import require

if TYPE_CHECKING:
    from pandas import DataFrame, Index


@one_thread_at_a_time()
def as_frame(names: "list[str] | Index", *columns: ArrayLike) -> "DataFrame":
    """With the columns estimate, stderr, low, high and, if there is a fifth, p_value."""
    titles = ("estimate", "stderr", "low", "high", "p_value")
    return require("pandas", "formula").DataFrame(dict(zip(titles, columns, strict=False)), names)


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
