"""Sharing a batch among the cores of a CPU, in pieces that each take a moment.

XLA runs the search's many small loops one after another, which keeps little more than one core
busy, and it cannot be stopped once it has begun. Outside a trace, pieces of a batch can run on
threads of their own, and Ctrl-C drops those that are still waiting.
"""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxbeta.runtime.threads import Result, on_threads, usable_cores

_FEWEST_ROWS = 64  # that repay a thread
_LONGEST_PIECE = 0.5  # seconds


def piece_size(count: int, seconds_per_row: float) -> int:
    """The rows in each piece. A row is never split, however long it takes."""
    cores, most = usable_cores(), max(1, int(_LONGEST_PIECE / seconds_per_row))
    if count > most:
        pieces = cores * math.ceil(count / (cores * most))
    else:
        pieces = max(1, min(cores, count // _FEWEST_ROWS))
    return math.ceil(count / pieces)


def in_pieces(
    function: Callable[..., Result], rows: tuple[object, ...], batch: tuple[int, ...], size: int
) -> Result:
    """``function(*rows)`` in NumPy arrays, for one that treats each entry of the batch separately.

    The last row is repeated to fill the last piece, so that all share one compiled program.
    """
    count = math.prod(batch)
    rows = jax.device_get(rows)

    def run(start: int) -> Result:
        index = np.unravel_index(np.minimum(np.arange(start, start + size), count - 1), batch)
        piece = jax.device_put(jax.tree.map(lambda leaf: leaf[index], rows))
        return jax.device_get(function(*piece))

    def join(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts)[:count].reshape(batch + parts[0].shape[1:])

    return jax.tree.map(join, *on_threads(run, range(0, count, size)))
