"""The grid to which values were rounded, read from the values themselves."""

from typing import NamedTuple

import numpy as np
from scipy import special

# Rounding is coarse if its step is over a share r of the standard deviation, both in logits.
# In simulations, likelihood ratios and evidence are those of the exact values while n r⁴ is small.
_COARSE, _HARMLESS = (0.1, 0.3), 5  # the range of r, and the most n r⁴
_FEWEST = 10  # observations; fewer lie on some grid by chance
_FEWEST_IN_A_HEAP = 3
_CHANCE = 1e-4  # of seeing a grid that is not there
_MOST_POINTS, _MOST_PARTS, _FIRST_ROWS = 2000, 100, 10_000
_NOISE = 1e-5  # of the range: values this close differ only in how they were computed or stored


class Grid(NamedTuple):
    """Evenly spaced points, from the first to the last."""

    first: float
    last: float
    steps: int

    @classmethod
    def through(cls, points: np.ndarray) -> "Grid | None":
        """For points in order, of which the closest two are neighbours."""
        gaps = np.diff(points)
        steps = np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum()
        grid = cls(float(points[0]), float(points[-1]), int(steps))
        # The values may have been rounded again. The fewer the points, the closer they must lie.
        slack = min(0.05, _CHANCE ** (1 / max(len(points) - 2, 1)) / 2)
        return grid if grid.holds(points, slack).all() else None

    @property
    def step(self) -> float:
        return (self.last - self.first) / self.steps

    def holds(self, values: np.ndarray, slack: float = 0.05) -> np.ndarray:
        """Which values are within this share of a step of a point, if the grid runs on."""
        places = (values - self.first) / self.step
        return np.abs(places - np.round(places)) <= slack

    def nearest(self, values: np.ndarray) -> np.ndarray:
        index = np.round((values - self.first) / self.step)
        return np.where(index == self.steps, self.last, self.first + index * self.step)


def coarse_grid(
    values: np.ndarray, weights: np.ndarray, bounds: tuple[float, float], ends_count: bool
) -> Grid | None:
    """The grid of tied values, if it is coarse enough for a cubic to fit its heaps.

    ``ends_count`` says that a value on a bound was rounded too, and is no outcome of its own.
    """
    if len(np.unique(values[:_FIRST_ROWS])) > _MOST_POINTS:  # which spares a sort of them all
        return None
    weights = weights / min(1, weights.mean()) if len(weights) else weights  # a row counts once
    low, high = bounds
    inside = (values > low) & (values < high)
    counted = inside | ends_count
    points, sizes = _tallied(values[counted], weights[counted])
    if not 2 <= len(points) <= _MOST_POINTS or sizes.sum() < _FEWEST or not inside.any():
        return None
    starts = np.flatnonzero(np.diff(points, prepend=-np.inf) > _NOISE * np.ptp(points))
    points, sizes, ends = points[starts], np.add.reduceat(sizes, starts), np.array(bounds)
    grid = _grid_of(points, ends, ends_count) or _grid_of_fractions(points, ends)
    of_heaps = _grid_of_heaps(points, sizes, ends)
    if of_heaps and (grid is None or of_heaps.step > 1.5 * grid.step):
        grid = of_heaps
    if grid is None:
        return None
    heaps, sizes = _tallied(grid.nearest(values[inside]), weights[inside])
    x, step = (heaps - low) / (high - low), grid.step / (high - low)
    return grid if _is_coarse(x, sizes, step) else None


def may_be_coarse(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Which rows of a batch have the ties, and enough observations, for a ``coarse_grid``."""
    is_used = (weights > 0) & np.isfinite(weights) & np.isfinite(x)
    ordered, weights = np.sort(np.where(is_used, x, np.nan)), np.where(is_used, weights, 0)
    ranges = np.fmax.reduce(ordered, axis=-1, keepdims=True) - ordered[..., :1]
    has_ties = np.any(np.diff(ordered) <= _NOISE * ranges, axis=-1)
    n = np.maximum(weights.sum(axis=-1), is_used.sum(axis=-1))
    return (has_ties | np.any(weights > 1, axis=-1)) & (n >= _FEWEST)


def _tallied(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points, places = np.unique(values, return_inverse=True)
    return points, np.bincount(places, weights)


def _grid_of_heaps(points: np.ndarray, sizes: np.ndarray, bounds: np.ndarray) -> Grid | None:
    """For values of which some were recorded more finely than the rest."""
    heaps = points[(sizes >= max(_FEWEST_IN_A_HEAP, sizes.max() / 4)) & ~np.isin(points, bounds)]
    if len(heaps) < 3 or (grid := _grid_of(heaps, bounds, ends_count=False)) is None:
        return None
    # By chance it would hold half of the values, if theirs were twice as fine.
    is_held = grid.holds(points)
    on, off = sizes[is_held].sum(), sizes[~is_held].sum()
    return grid if special.betainc(on, off + 1, 0.5) < _CHANCE else None


def _grid_of_fractions(points: np.ndarray, bounds: np.ndarray) -> Grid | None:
    """For twelfths of the range and the like, which are unevenly spaced as decimals."""
    (low, high), inner = bounds.tolist(), points[~np.isin(points, bounds)]
    for unit in 10 ** (np.floor(np.log10(high - low)) - np.arange(1, 4)):
        if not Grid(0, unit, 1).holds(inner, 1e-3).all():
            continue
        distinct = len(np.unique(np.round(inner / unit)))  # nearly equal values are one decimal
        for steps in range(2, _MOST_PARTS):
            grid = Grid(low, high, steps)
            share = unit / grid.step  # of all decimals, which lie on it
            if share > 0.5 or share**distinct > _CHANCE:
                return None
            if grid.holds(inner, 0.501 * share).all():
                return grid
    return None


def _grid_of(points: np.ndarray, bounds: np.ndarray, ends_count: bool) -> Grid | None:
    """It reaches any bound that lies on it, so that a value there stays exactly there."""
    inner = Grid.through(points[1:-1]) if ends_count and len(points) > 5 else None
    if inner is not None:
        # A rounded 0 is often recorded as 0.001, or as half a step, to keep it off the bound.
        ends, points = points[[0, -1]], points.copy()
        was_moved = ~inner.holds(ends) & (np.abs(ends - bounds) < 0.501 * inner.step)
        points[[0, -1]] = np.where(was_moved, bounds, ends)
    if (grid := Grid.through(points)) is None:
        return None
    reaches = grid.holds(bounds)
    if len(points) == 2 and not reaches.any():  # any two points lie on some grid
        return None
    first, last = np.where(reaches, bounds, grid[:2]).tolist()
    return Grid(first, last, round((last - first) / grid.step))


def _is_coarse(x: np.ndarray, sizes: np.ndarray, step: float) -> bool:
    """Only ties count. It is judged in logits, since beside a bound even a small step matters."""
    x = x.clip(step / 2, 1 - step / 2)
    logits, steps = special.logit(x), step / (x * (1 - x))
    spread = sizes @ (logits - np.average(logits, weights=sizes)) ** 2
    share = np.clip((_HARMLESS / sizes.sum()) ** (1 / 4), *_COARSE)
    return bool(np.maximum(sizes - 1, 0) @ steps**2 > share**2 * spread)
