"""Weighted values in order, and their means between any two quantiles."""

from typing import NamedTuple

import numpy as np

from jaxbeta.runtime.arrays import Floats, Integers, on_host, sorted_pairs, xp
from jaxbeta.runtime.fusion import steady_sum

_PLACES = 2**10


class Ranked(NamedTuple):
    values: Floats  # in order
    shares: Floats  # they sum to 1

    @classmethod
    def of(cls, values: Floats, weights: Floats, roughly: bool = False) -> "Ranked":
        """A value that has no weight is replaced by the largest that has some.

        If they are ranked ``roughly``, the values may keep only 13 digits, and no derivative.
        """
        values = xp.where(weights > 0, values, xp.where(weights > 0, values, -np.inf).max())
        can_pack = values.dtype == np.float64 and len(values) <= _PLACES and not on_host([values])
        sort = _sorted_as_integers if roughly and can_pack else sorted_pairs
        return cls(*sort(values, weights * (1 / steady_sum(weights))))

    def count_distinct(self) -> Integers:
        return 1 + xp.sum(xp.diff(self.values) > 0)

    def gaps_near(self, place: Floats, count: int) -> Floats:
        """The middles of the gaps between distinct values, half of them on each side of the place.

        Beyond the values they go on, as if there were more at even steps.
        """
        values, half = self.values, count // 2
        ranks = xp.cumsum(xp.diff(values, prepend=values[:1]) > 0)
        wanted = xp.where(values < place, ranks, -1).max() + np.arange(-half, half + 2)
        within = xp.clip(wanted, 0, ranks[-1])
        step = (values[-1] - values[0]) / 64
        edges = values[xp.searchsorted(ranks, within)] + (wanted - within) * step
        middles = (edges[1:] + edges[:-1]) / 2
        return xp.concatenate([middles[:half], middles[half + 1 :]]).astype(values.dtype)

    def means_between(self, levels: np.ndarray) -> Floats:
        """A value that straddles a level is split, so ties and weights come to the same."""
        dtype, centre = self.shares.dtype, steady_sum(self.shares * self.values)
        passed = xp.pad(xp.cumsum(self.shares), (1, 0))
        integral = xp.pad(xp.cumsum(self.shares * (self.values - centre)), (1, 0))
        at_levels = xp.interp(levels.astype(dtype), passed, integral)
        return centre + xp.diff(at_levels) / np.diff(levels).astype(dtype)


def _sorted_as_integers(values: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """XLA sorts these four times as fast as pairs. Each value's last bits carry its index."""
    magnitudes = xp.abs(values).view(np.int64) & -_PLACES
    keys = xp.sort(xp.where(values < 0, -magnitudes, magnitudes) + np.arange(len(values)))
    rounded = xp.sign(keys) * xp.abs(keys & -_PLACES).view(np.float64)
    return rounded, shares[keys & (_PLACES - 1)]
