"""A costly function of one number at many points, from its values at a few."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

_DEGREES, _TOLERANCE = (95, 287), 1e-5  # with 96 points, a short block of a kernel is full


def interpolated(function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """The function's columns, by a Chebyshev series if a short one converges, or else directly."""
    middle, half = float(points.max() + points.min()) / 2, float(np.ptp(points)) / 2
    for degree in _DEGREES:
        if half == 0 or len(points) < 2 * degree:
            break
        nodes = chebyshev.chebpts1(degree + 1)
        series = chebyshev.chebfit(nodes, function(middle + half * nodes), degree)
        if np.all(abs(series[-3:]) < _TOLERANCE):
            return chebyshev.chebvander((points - middle) / half, degree) @ series
    return function(points)
