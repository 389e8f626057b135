"""The derivative of a function that can only be evaluated, with a step chosen for each point.

``scipy.differentiate`` does not serve: it is newer than our oldest SciPy, and takes a function to
be smooth, and defined, on the scale of its first step.
"""

from collections.abc import Callable

import numpy as np

# A function's columns at these values of the argument, for the points with these indices.
Columns = Callable[[np.ndarray, np.ndarray], np.ndarray]
_FIRST_STEP, _SHRINKING, _MOST_STEPS, _STEPS_BY_RANGE = 1 / 16, 8, 32, 9
_SETTLED, _ACCEPTED = 1e-7, 1e-2  # relative errors


def derivative(
    function: Columns,
    x: np.ndarray,
    domain: tuple[float, float],
    heights: np.ndarray,
    precision: float,
) -> np.ndarray:
    """At a kink it is the mean of both sides, and at a jump that of the side that has none.

    It is NaN where neither side has a finite slope.

    Args:
        function: is never evaluated outside the domain, unless that is a single point.
        heights: how far each column varies over the domain.
        precision: the relative rounding error of the function's arithmetic.
    """
    low, high = domain
    if low == high:
        low, high = low - (abs(low) or 1), high + (abs(high) or 1)
    with np.errstate(all="ignore"):
        (left, left_error), (right, right_error) = (
            _one_sided(function, x, side, (low, high), heights, precision) for side in (-1, 1)
        )
        slopes = np.where((left_error < right_error)[:, None], left, right)
        both = np.maximum(left_error, right_error) < 10 * _SETTLED
        slopes[both] = (left + right)[both] / 2
    slopes[np.minimum(left_error, right_error) > _ACCEPTED] = np.nan
    return slopes


def _one_sided(
    function: Columns,
    x: np.ndarray,
    side: int,
    domain: tuple[float, float],
    heights: np.ndarray,
    precision: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Difference quotients over ever shorter steps, each pair extrapolated to a step of 0.

    A point keeps the estimate that differs least from the one before, allowing for rounding.
    """
    (low, high), every = domain, np.arange(len(x))
    at = function(every, x)
    best, least_error = np.full_like(at, np.nan), np.full(len(x), np.inf)
    last_step, last_quotient, last_estimate = np.full((3, *at.shape), np.nan)
    room = high - x if side > 0 else x - low
    lengths, open_ = np.minimum(_FIRST_STEP * (high - low), room), every[room > 0]
    for count in range(_MOST_STEPS):
        if not len(open_):
            break
        if count == _STEPS_BY_RANGE:  # a logarithm, for one, varies on the scale of x itself
            lengths = np.minimum(lengths, np.where(x == 0, np.inf, _FIRST_STEP * abs(x)))
        moved = np.clip(x[open_] + side * lengths[open_], low, high)
        step, before = (moved - x[open_])[:, None], last_step[open_]
        quotient = (function(open_, moved) - at[open_]) / step
        estimate = (before * quotient - step * last_quotient[open_]) / (before - step)

        size = abs(estimate) + heights / (high - low) + np.finfo(float).tiny
        rounded = abs(at[open_]) + heights + abs(x[open_, None] * quotient)
        noise = (precision * rounded / abs(step) / size).max(axis=1)
        error = noise + (abs(estimate - last_estimate[open_]) / size).max(axis=1)
        improves = error < least_error[open_]
        best[open_[improves]], least_error[open_[improves]] = estimate[improves], error[improves]

        last_step[open_], last_quotient[open_], last_estimate[open_] = step, quotient, estimate
        is_done = (least_error[open_] < np.fmax(_SETTLED, noise)) | (step[:, 0] == 0)
        lengths, open_ = lengths / _SHRINKING, open_[~is_done]
    return best, least_error
