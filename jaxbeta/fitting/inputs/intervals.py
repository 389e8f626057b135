"""Checks on intervals, and their ends on the unit scale."""

from typing import cast

import numpy as np
from numpy.typing import DTypeLike

from jaxbeta.fitting.inputs.samples import Values, check_range
from jaxbeta.messages import counted, in_full
from jaxbeta.runtime.arrays import Flags, xp

# Below this share of its distance from the nearer end, an interval's probability is more exact as
# width × density than as a difference of tails.
_NARROW = {"float64": 1e-6, "float32": 1e-3}


def unit_intervals(
    lower: np.ndarray, upper: np.ndarray, bounds: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two ends, and what each row then adds to the log-likelihood on the data's own scale."""
    low, high = bounds
    lower, upper = np.where(lower == -np.inf, low, lower), np.where(upper == np.inf, high, upper)
    _check_intervals(lower, upper, low, high)
    return _on_unit_scale(lower, upper, bounds, np.dtype(float))


def cells_around(
    x: Values, step: float, stays: Flags, dtype: DTypeLike = float
) -> tuple[Values, Values, Values]:
    """The same for values on the unit scale that were rounded. One on a point mass ``stays``."""
    ends = (xp.where(stays, x, xp.clip(x + half, 0, 1)) for half in (-step / 2, step / 2))
    return _on_unit_scale(*cast(tuple[Values, Values], ends), (0, 1), np.dtype(dtype))


def _on_unit_scale(
    lower: Values, upper: Values, bounds: tuple[float, float], dtype: np.dtype
) -> tuple[Values, Values, Values]:
    low, high = bounds
    widths = upper - lower
    narrow = widths <= _NARROW[dtype.name] * xp.minimum(lower - low, high - upper)
    constants = xp.where(narrow, xp.log(xp.where(widths > 0, widths, 1) / (high - low)), 0)
    start, stop = (xp.where(narrow, lower + widths / 2, end) - low for end in (lower, upper))
    unit = start / (high - low), stop / (high - low), constants
    return cast(tuple[Values, Values, Values], unit)


def _check_intervals(lower: np.ndarray, upper: np.ndarray, low: float, high: float) -> None:
    if np.any(lower > upper):
        first = np.argmax(lower > upper)
        raise ValueError(
            f"lower is above upper in {counted(np.sum(lower > upper), 'row')}, as in "
            f"({in_full(lower[first])}, {in_full(upper[first])}). Check the order of the two "
            "arguments."
        )
    check_range(lower, "lower", low, high)
    check_range(upper, "upper", low, high)
    on_bound = np.sum((upper == low) | (lower == high))
    if on_bound:
        raise ValueError(
            f"The data have {counted(on_bound, 'exact value')} on the boundary, where the density "
            "is 0 or infinite. Give each an interval that reaches the limit of measurement."
        )
