"""What the columns of a design span, and what its rows leave undetermined."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxbeta.runtime.arrays import Floats

_OF_SPREAD, _OF_SIZE = 1e-7, 1e-14
NEGLIGIBLE = 1e-6  # beside columns of size 1; centring a timestamp leaves a tenth of this


def spans(whole: Floats, part: Floats, rounded: Floats | float = 0.0) -> bool:
    """Whether each column of the part is a combination of the whole's.

    What is left of one is judged by what it adds to the columns before it, since two timestamps
    are alike in all else. ``rounded`` is the size of any numbers that it was computed from.
    """
    basis, factor = np.linalg.qr(whole)
    inside = basis.T @ part
    left = np.linalg.norm(part - basis @ inside, axis=0)
    spreads = abs(np.diag(np.linalg.qr(part, mode="r")))
    summed = np.linalg.norm(whole, axis=0) @ abs(np.linalg.solve(factor, inside))
    noise = _OF_SIZE * np.sqrt(len(whole)) * (summed + np.linalg.norm(rounded))
    return bool(np.all(left <= _OF_SPREAD * spreads + noise))


def null_space(design: np.ndarray) -> np.ndarray:
    """In columns, the directions that move none of these rows."""
    if not design.size:
        return np.eye(design.shape[1])
    _, sizes, axes = np.linalg.svd(np.linalg.qr(design, mode="r"))
    return axes[np.sum(sizes > NEGLIGIBLE * max(sizes.max(), 1)) :].T


class Unseen(NamedTuple):
    """The coefficients that some rows do not determine."""

    places: np.ndarray
    pivots: np.ndarray  # as few of those as leave the rest determined, once they are held

    @classmethod
    def by(cls, design: np.ndarray, places: np.ndarray) -> "Unseen":
        """The design has a column for each of these places, scaled to a size of about 1."""
        idle = null_space(design)
        if not idle.size:
            return cls(places[:0], places[:0])
        _, pivots = linalg.qr(idle.T, mode="r", pivoting=True)
        return cls(places[abs(idle).max(axis=1) > NEGLIGIBLE], places[pivots[: idle.shape[1]]])
