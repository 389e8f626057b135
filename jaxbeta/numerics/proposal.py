"""A mixture of Student's distributions, drawn on Sobol points and fitted to weighted ones."""

from functools import cache
from typing import NamedTuple, TypeVar, cast

import numpy as np
from scipy import linalg, special

from jaxbeta.runtime.arrays import Floats, xp

Alike = TypeVar("Alike", bound=Floats)  # NumPy's or JAX's, as the argument is

MOST_POINTS = 2**15
_FREEDOM, _NARROWING = 5, 0.92  # of Student's distribution, and its scale over a normal's
_POINTS_FITTED = 256  # times the square of the dimension
_POINTS_EACH, _EM_STEPS = 50, 12


class Proposal(NamedTuple):
    """Each component is its mean plus its matrix times independent Student's variables."""

    shares: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    @classmethod
    def about(cls, mean: np.ndarray, deviations: np.ndarray) -> "Proposal":
        return cls(np.ones(1), mean[None], np.diag(deviations)[None])

    @classmethod
    def fitted(cls, points: np.ndarray, shares: np.ndarray) -> "Proposal":
        """With as many components as the points are worth, and as their dimension needs."""
        dimensions = points.shape[1]
        used = _POINTS_FITTED * dimensions**2
        worth = min(1 / np.sum(shares**2), used)
        count = int(np.clip(worth / _POINTS_EACH, 1, max(dimensions**3 * 3 // 4, 1)))
        rows, repeats = np.unique(systematic(shares, used), return_counts=True)
        points, shares = points[rows], repeats / used
        centre = shares @ points
        scale = np.linalg.cholesky((shares * (points - centre).T) @ (points - centre))
        standard = linalg.solve_triangular(scale, (points - centre).T, lower=True)
        sizes, means, covariances = _normals(standard, shares, count, 1 / worth)
        roots = _NARROWING * scale @ np.linalg.cholesky(covariances)
        return cls(sizes / sizes.sum(), centre + means @ scale.T, roots)

    def mixed_with(self, other: "Proposal", share: float) -> "Proposal":
        """The other has this share."""
        scaled = (p._replace(shares=w * p.shares) for p, w in ((self, 1 - share), (other, share)))
        return Proposal(*map(np.concatenate, zip(*scaled, strict=True)))

    def with_more_axes(self, count: int) -> "Proposal":
        """Standard normals follow the other coordinates, roughly."""
        means = np.pad(self.means, ((0, 0), (0, count)))
        roots = np.array([linalg.block_diag(root, np.eye(count)) for root in self.roots])
        return Proposal(self.shares, means, roots)

    def in_whole_points(self, count: int) -> "Proposal":
        counts = np.bincount(systematic(self.shares, count), minlength=len(self.shares))
        return Proposal(*(array[counts > 0] for array in (counts / count, *self[1:])))

    def draw(self, count: int) -> np.ndarray:
        """Each component takes a run of the sequence."""
        ends = np.round(count * np.cumsum(self.shares)).astype(int)
        runs = np.split(_deviates(self.means.shape[1])[:count], ends[:-1])
        parts = zip(self.means, self.roots, runs, strict=True)
        return np.concatenate([mean + run @ root.T for mean, root, run in parts])

    def density(self, points: np.ndarray) -> np.ndarray:
        inverses, columns = np.linalg.inv(self.roots * np.sqrt(_FREEDOM)), points.T.copy()
        constant = special.beta(0.5, _FREEDOM / 2) ** len(columns)
        heights = self.shares * np.linalg.det(inverses) / constant
        total = np.zeros(len(points))
        for height, inverse, mean in zip(heights, inverses, self.means, strict=True):
            kernel = 1 / np.prod(1 + (inverse @ (columns - mean[:, None])) ** 2, axis=0)
            total += height * kernel * kernel * kernel  # the power is (freedom + 1) / 2
        return total


@cache
def _deviates(dimensions: int) -> np.ndarray:
    from scipy import stats  # slow to import

    return special.stdtrit(_FREEDOM, stats.qmc.Sobol(dimensions, seed=0).random(MOST_POINTS))


def _normals(
    x: np.ndarray, shares: np.ndarray, count: int, one_point: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The EM algorithm, for standardised points in columns. Both steps are matrix products.

    Each component gets one more point's worth of spread, so that none collapses.
    """
    identity, with_ones = np.eye(len(x)), np.vstack([x, np.ones(len(shares))])
    products = (with_ones[:, None] * with_ones).reshape(-1, len(shares))

    def moments(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        memberships = np.exp(np.maximum(logs - logs.max(axis=0), -50))
        memberships *= shares / memberships.sum(axis=0)
        sums = (memberships @ products.T).reshape(count, len(with_ones), -1)
        sizes, totals = sums[:, -1, -1], sums[:, -1, :-1]
        means = totals / sizes[:, None]
        scatter = sums[:, :-1, :-1] - totals[..., None] * means[:, None]
        padded = scatter + one_point * identity / count
        return sizes, means, padded / (sizes[:, None, None] + one_point)

    starts = x[:, systematic(shares, count)]
    sizes, means, covariances = moments(4 * starts.T @ x - 2 * np.sum(starts**2, axis=0)[:, None])
    for _ in range(_EM_STEPS * (count > 1)):
        centring = np.dstack([np.tile(identity, (count, 1, 1)), -means])
        forms = centring.mT @ np.linalg.solve(covariances, centring)
        heights = np.log(sizes) - np.linalg.slogdet(covariances)[1] / 2
        squares = forms.reshape(count, -1) @ products
        sizes, means, covariances = moments(heights[:, None] - squares / 2)
    return sizes, means, covariances


def systematic(shares: Alike, count: int) -> Alike:
    """Indices at even steps through the shares, so each comes about as often as it should."""
    passed, levels = xp.cumsum(shares), (np.arange(count) + 0.5) / count
    levels = levels.astype(np.result_type(passed.dtype, 1.0))
    return cast(Alike, xp.searchsorted(passed, levels * passed[-1]))
