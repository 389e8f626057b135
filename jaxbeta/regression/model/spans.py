"""What the columns of a design span."""

import numpy as np

from jaxbeta.runtime.arrays import Floats

_OF_SPREAD, _OF_SIZE = 1e-7, 1e-14


def spans(whole: Floats, part: Floats, rounded: Floats | float = 0.0) -> bool:
    """Whether each column of the part is a combination of the whole's.

    What is left of one is judged by what it adds to the columns before it, since two timestamps
    are alike in all else. ``rounded`` is the size of any numbers that it was computed from.
    """
    basis, factor = np.linalg.qr(whole)
    inside = basis.T @ part
    left = np.linalg.norm(part - basis @ inside, axis=0)
    spreads = abs(np.diag(np.linalg.qr(part, mode="r"))) + 0 * left
    summed = np.linalg.norm(whole, axis=0) @ abs(np.linalg.solve(factor, inside))
    noise = _OF_SIZE * np.sqrt(len(whole)) * (summed + np.linalg.norm(rounded))
    return bool(np.all(left <= _OF_SPREAD * spreads + noise))
