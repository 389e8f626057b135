"""Where each parameter is in a vector."""

import numpy as np

OTHERS, MAP, GAMMA, DELTA = slice(None, -2), slice(-2, None), -2, -1


def is_entry(index: int, size: int) -> np.ndarray:
    """A mask that picks one entry of a vector."""
    return np.arange(size) == index % size
