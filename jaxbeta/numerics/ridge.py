"""Straightening a log-density whose first two coordinates are pinned, given the others.

Where they peak, and their covariance, are found on a grid of the others, which is refined where the
mass is. Measuring them from there, and in those units, changes no integral, however rough the grid.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import ndimage, special

from jaxbeta.numerics.proposal import Proposal, systematic

_REACH = 3.0  # of each other coordinate, which is a standard normal before any data
_STEPS, _FARTHEST = 12, 40  # of Newton's method; and a step's length, in spacings
_CLOSE = 0.5  # a step so short is taken on trust
_STENCIL = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 1]])
# A grid is fine enough if the mass lies across so many nodes each way.
_FIRST_NODES, _MOST_NODES, _NODES_ACROSS = 9, 257, 6
_DRAWS, _TEMPERING = 4096, 0.7

LogDensity: TypeAlias = Callable[[np.ndarray], np.ndarray]


class Ridge(NamedTuple):
    """The last axes of each array are those of the grid."""

    peaks: np.ndarray  # the two coordinates
    roots: np.ndarray  # of their covariance: the logs of its diagonal, and the slope below that
    heights: np.ndarray

    @classmethod
    def of(cls, log_density: LogDensity, others: int, spacing: np.ndarray, step: float) -> "Ridge":
        """Differences in the first two have this spacing. The grid's step is at most ``step``."""
        shape = (_FIRST_NODES,) * others
        blank = cls(np.zeros((2, *shape)), np.zeros((3, *shape)), np.zeros(shape))
        ridge = blank.climbed(log_density, spacing, np.ones(shape, bool))
        while len(ridge.heights) < _MOST_NODES and (
            ridge.step > step or np.sum(ridge.shares() ** 2) > _NODES_ACROSS**-others
        ):
            ridge = ridge.refined(log_density, spacing)
        return ridge

    @property
    def step(self) -> float:
        return 2 * _REACH / (len(self.heights) - 1)

    @property
    def _nodes(self) -> np.ndarray:
        return np.indices(self.heights.shape) * self.step - _REACH

    def shares(self, power: float = 1) -> np.ndarray:
        """Of the mass at each node, by Laplace's method."""
        return special.softmax(power * (self.heights + self.roots[0] + self.roots[1]))

    def climbed(self, log_density: LogDensity, spacing: np.ndarray, due: np.ndarray) -> "Ridge":
        """With the peaks found at some of the nodes, from where they are now thought to be."""
        nodes = self._nodes[:, due].T

        def expanded_at(centres: np.ndarray, nodes: np.ndarray) -> _Quadratics:
            firsts = (spacing * (centres + _STENCIL[:, None])).reshape(-1, 2)
            logs = log_density(np.hstack([firsts, np.tile(nodes, (len(_STENCIL), 1))]))
            return _Quadratics.through(centres, logs.reshape(len(_STENCIL), -1))

        best = expanded_at(self.peaks[:, due].T / spacing, nodes)
        damping = np.ones((len(nodes), 1))
        for _ in range(_STEPS):
            steps = damping * best.steps
            (far,) = np.nonzero(np.abs(steps).max(axis=1) > _CLOSE)
            if not len(far):
                break
            tried = expanded_at(best.centres[far] + steps[far], nodes[far])
            rose = tried.heights > best.heights[far]
            for kept, new in zip(best, tried, strict=True):
                kept[far[rose]] = new[rose]
            damping[far] = np.where(rose[:, None], 1, damping[far] / 4)

        (peaks, roots, heights), is_close = map(np.copy, self), np.abs(best.steps).max(axis=1) < 1
        peaks[:, due] = (spacing * (best.centres + is_close[:, None] * best.steps)).T
        (first, _), (below, second) = (
            spacing[:, None] * np.linalg.cholesky(best.covariances)
        ).transpose(1, 2, 0)
        roots[:, due], heights[due] = [np.log(first), np.log(second), below / first], best.heights
        # A node where the density is 0 borrows from the nearest other.
        nearest = ndimage.distance_transform_edt(np.isinf(heights), return_indices=True)[1]
        return Ridge(peaks[:, *nearest], roots[:, *nearest], heights)

    def refined(self, log_density: LogDensity, spacing: np.ndarray) -> "Ridge":
        """With half the step. A new node far from any mass is only interpolated."""
        places = np.indices([2 * size - 1 for size in self.heights.shape]) / 2
        below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
        # The coarser the grid, the further a narrow crest may rise between its nodes.
        is_high = self.heights > self.heights.max() - 8 - 100 * self.step
        is_near = ndimage.binary_dilation(is_high)
        is_due = (is_near[*below] | is_near[*above]) & np.any(below != above, axis=0)
        heights = np.minimum(self.heights[*below], self.heights[*above])
        return Ridge(*self._at(places), heights).climbed(log_density, spacing, is_due)

    def _at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The peaks and the roots, at fractional indices."""
        at = partial(ndimage.map_coordinates, coordinates=places, mode="nearest")
        peaks = [at(values, order=3) for values in self.peaks]
        return np.array(peaks), np.array([at(values, order=1) for values in self.roots])

    @property
    def _root(self) -> np.ndarray:
        """That at the highest peak."""
        first, second, slope = self.roots.reshape(3, -1)[:, np.argmax(self.heights)]
        return np.array([[1, 0], [slope, 1]]) * np.exp([first, second])

    def unsheared(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From rows whose first two coordinates are measured from the ridge; and the log Jacobian.

        In those, the covariance is everywhere that at the highest peak.
        """
        peaks, (first, second, slope) = self._at((points[:, 2:].T + _REACH) / self.step)
        u, v = np.linalg.solve(self._root, points[:, :2].T) * np.exp([first, second])
        moved = np.column_stack([peaks[0] + u, peaks[1] + slope * u + v, points[:, 2:]])
        return moved, first + second - np.linalg.slogdet(self._root)[1]

    def proposal(self) -> Proposal:
        """For those rows. It reaches further along the ridge than the mass does."""
        others, shares = self.heights.ndim, self.shares(_TEMPERING).ravel()
        about_node = Proposal.about(np.zeros(2 + others), np.r_[1, 1, [self.step / 3] * others])
        points = about_node.draw(_DRAWS)
        points[:, :2] = points[:, :2] @ self._root.T
        points[:, 2:] += self._nodes.reshape(others, -1).T[systematic(shares, _DRAWS)]
        return Proposal.fitted(points, np.full(_DRAWS, 1 / _DRAWS))


class _Quadratics(NamedTuple):
    """One for each node, in units of the spacing."""

    centres: np.ndarray
    heights: np.ndarray
    steps: np.ndarray
    covariances: np.ndarray

    @classmethod
    def through(cls, centres: np.ndarray, logs: np.ndarray) -> "_Quadratics":
        is_known = np.isfinite(logs).all(axis=0)
        middle, east, north, west, south, corner = np.where(is_known, logs, 0)
        slopes = np.column_stack([east - west, north - south]) / 2
        twist = corner - east - north + middle
        hessians = np.array(
            [[east + west - 2 * middle, twist], [twist, north + south - 2 * middle]]
        )
        bends, axes = np.linalg.eigh(hessians.T)
        covariances = axes / np.maximum(np.abs(bends), _FARTHEST**-2)[:, None] @ axes.mT
        steps = (covariances @ slopes[..., None])[..., 0]
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _FARTHEST, 1)
        return cls(centres, np.where(is_known, middle, -np.inf), steps, covariances)
