"""Straightening a log-density whose first two coordinates are pinned, given the others.

Where they peak is found on a grid of the others. Measuring them from there is a shear, which
changes no integral, however roughly the peaks are found.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

_REACH = 3.0  # of each other coordinate, which is a standard normal before any data
_STEPS, _FARTHEST = 7, 40  # of Newton's method; and a step's length, in spacings
_STENCIL = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 1]])


class Ridge(NamedTuple):
    peaks: np.ndarray  # the two coordinates, and then the grid's axes
    root: np.ndarray  # of their covariance at the highest peak

    @classmethod
    def of(
        cls,
        log_density: Callable[[np.ndarray], np.ndarray],
        shape: tuple[int, ...],
        spacing: np.ndarray,
    ) -> "Ridge":
        """On a grid of this shape. Differences in the first two have this spacing."""
        places = np.indices(shape).reshape(len(shape), -1).T
        nodes = _REACH * (2 * places / np.subtract(shape, 1) - 1)

        def expanded_at(centres: np.ndarray) -> _Quadratics:
            firsts = (spacing * (centres + _STENCIL[:, None])).reshape(-1, 2)
            logs = log_density(np.hstack([firsts, np.tile(nodes, (len(_STENCIL), 1))]))
            return _Quadratics.through(centres, logs.reshape(len(_STENCIL), -1))

        best, damping = expanded_at(np.zeros((len(nodes), 2))), np.ones((len(nodes), 1))
        for _ in range(_STEPS - 1):
            tried = expanded_at(best.centres + damping * best.steps)
            rose = tried.heights > best.heights
            for kept, new in zip(best, tried, strict=True):
                kept[rose] = new[rose]
            damping = np.where(rose[:, None], 1, damping / 4)
        # A node where the density is 0 borrows from the nearest other.
        is_empty = np.isinf(best.heights).reshape(shape)
        nearest = ndimage.distance_transform_edt(is_empty, return_indices=True)[1]
        peaks = (spacing * best.centres).T.reshape(2, *shape)[:, *nearest]
        covariance = best.covariances[np.argmax(best.heights)]
        return cls(peaks, spacing[:, None] * np.linalg.cholesky(covariance))

    def unsheared(self, points: np.ndarray) -> np.ndarray:
        """From rows whose first two coordinates are measured from the ridge."""
        places = ((points[:, 2:] / _REACH + 1) / 2 * np.subtract(self.peaks.shape[1:], 1)).T
        peaks = [ndimage.map_coordinates(p, places, order=1, mode="nearest") for p in self.peaks]
        return np.hstack([points[:, :2] + np.transpose(peaks), points[:, 2:]])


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
