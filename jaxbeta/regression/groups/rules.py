"""Quadrature rules about each group's peak, from the cheapest to the finest."""

import dataclasses
import math
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from jaxbeta.regression.groups.peaks import Peaks

_EVEN = 3.0  # standard deviations, within which a wide rule is evenly spaced
_PRIOR_REACH = 7.5
_MOST_NODES = 10_000
_RESOLVED = 1e-7  # the error at which a rule still resolves a feature


class Nodes(NamedTuple):
    """The mean of a function of z under the normal is its sum under these weights."""

    z: np.ndarray  # node, group, effect
    log_weights: np.ndarray  # node, group

    @classmethod
    def about(cls, peaks: Peaks, steps: np.ndarray, log_cells: np.ndarray) -> "Nodes":
        """From nodes that are steps along the peaks' axes, each with a cell of some volume."""
        z = peaks.centres + np.sum(peaks.axes * steps[:, :, None], axis=-1)
        per_axis = np.log(peaks.widths) - (z * z + math.log(2 * math.pi)) / 2
        return cls(z, np.sum(log_cells + per_axis, axis=-1))


@dataclasses.dataclass(frozen=True)
class Hermite:
    """Gauss's rule, which is exact for a normal posterior."""

    count: int  # along each axis

    def size(self, effects: int) -> int:
        return self.count**effects

    def nodes(self, peaks: Peaks) -> Nodes:
        steps, weights = special.roots_hermitenorm(self.count)
        grid = _grid(self.count, peaks.centres.shape[1])[:, None]
        return Nodes.about(peaks, steps[grid], (np.log(weights) + steps**2 / 2)[grid])

    @property
    def frequency(self) -> float:
        """The lowest that its nodes take for a constant, in radians for a standard deviation."""
        return 2 * math.sqrt(self.count)

    def fineness(self, peaks: Peaks) -> np.ndarray:
        """How many times narrower than the peak, r, a normal factor may be.

        The error is then about (r² / (r² + 2)) to the power of the count.
        """
        ratio = _RESOLVED ** (1 / self.count)
        return np.full(len(peaks.centres), math.sqrt(2 * ratio / (1 - ratio)))


@dataclasses.dataclass(frozen=True)
class Wide:
    """The trapezoid rule in t, for steps of sinh t, out to where the prior ends.

    It sees long tails, shoulders and other peaks.
    """

    count: int  # across a diameter
    farthest: float = math.inf  # in standard deviations of the peak

    def size(self, effects: int) -> int:
        return len(_disc(self.count, effects))

    def nodes(self, peaks: Peaks) -> Nodes:
        extents = self._extents(peaks)
        t = _disc(self.count, peaks.centres.shape[1])[:, None] * extents
        cells = _EVEN * np.cosh(t) * 2 * extents / self.count
        return Nodes.about(peaks, _EVEN * np.sinh(t), np.log(cells))

    def fineness(self, peaks: Peaks) -> np.ndarray:
        """The nodes per standard deviation, at about two from the peak."""
        return self.count / (2.5 * _EVEN * self._extents(peaks).max(axis=1))

    def _extents(self, peaks: Peaks) -> np.ndarray:
        reach = np.linalg.norm(peaks.centres, axis=1, keepdims=True) + _PRIOR_REACH
        return np.arcsinh(np.minimum(reach / peaks.widths, self.farthest) / _EVEN)


Rule: TypeAlias = Hermite | Wide
# Further out, its nodes would be too far apart for the peak itself.
SCAN = Wide(32, farthest=300)
_HERMITE_COUNTS = 5, 8, 13, 20
_WIDE_COUNTS = 48, 72, 108, 216, 432, 864, 1728
FIRST_WIDE = len(_HERMITE_COUNTS)


@cache
def rules_for(effects: int) -> tuple[Rule, ...]:
    """A rule's *order* is its place here."""
    rules: tuple[Rule, ...] = (*map(Hermite, _HERMITE_COUNTS), *map(Wide, _WIDE_COUNTS))
    return tuple(rule for rule in rules if rule.size(effects) <= _MOST_NODES)


@cache
def _grid(count: int, effects: int) -> np.ndarray:
    return np.indices((count,) * effects).reshape(effects, -1).T


@cache
def _disc(count: int, effects: int) -> np.ndarray:
    """The middles of a grid's cells, where they are within 1 of the origin."""
    points = (2 * _grid(count, effects) + 1) / count - 1
    return points[np.linalg.norm(points, axis=1) < 1]
