"""Checks on intervals, and their ends on the unit scale."""

import numpy as np

from jaxbeta.fitting.inputs.samples import UnitValues, check_range
from jaxbeta.messages import counted, in_full

# Below this share of its distance from the nearer end, an interval's probability is more exact as
# width × density than as a difference of tails.
_NARROW = 1e-6


def unit_intervals(
    lower: np.ndarray, upper: np.ndarray, bounds: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two ends, and what each row then adds to the log-likelihood on the data's own scale."""
    low, high = bounds
    lower, upper = np.where(lower == -np.inf, low, lower), np.where(upper == np.inf, high, upper)
    _check_intervals(lower, upper, low, high)
    widths = upper - lower
    narrow = widths <= _NARROW * np.minimum(lower - low, high - upper)
    constants = np.where(narrow, np.log(np.where(widths > 0, widths, 1) / (high - low)), 0)
    lower, upper = (np.where(narrow, lower + widths / 2, end) for end in (lower, upper))
    return (lower - low) / (high - low), (upper - low) / (high - low), constants


def rounding_cells(sample: UnitValues) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``unit_intervals`` for rounded values. One on a point mass stays where it is."""
    half, inside = (sample.resolution or 0) / 2, sample.inside
    cells = np.stack([sample.x, sample.x, 0 * sample.x])
    ends = np.clip([sample.x[inside] - half, sample.x[inside] + half], 0, 1)
    cells[:, inside] = unit_intervals(ends[0], ends[1], (0, 1))
    return cells[0], cells[1], cells[2]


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
