"""What its group adds to each row's first predictor, as weighted nodes.

A fitted group has its posterior. Any other is new, and has the normal distribution of all groups.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxbeta.regression.groups.covariance import factor_of
from jaxbeta.regression.groups.grouping import NEW, Grouping
from jaxbeta.regression.groups.posteriors import Points, Posteriors
from jaxbeta.runtime.budget import CPU
from jaxbeta.runtime.chunks import ragged_chunks

_MOST_PAIRS = CPU.chunk(2)  # of a row and a node, in a chunk
_FEWEST_NODES = 64  # a row with fewer takes no less memory
# A new group's rule is the trapezoid, over so many standard deviations, with one of these counts.
_SPAN, _COUNTS = 17, np.array([32, 64, 128, 256, 512])
_FINEST = 16  # no rule is asked to resolve a feature more times narrower than its posterior


class EffectNodes(NamedTuple):
    rows: np.ndarray  # the places of some
    shifts: np.ndarray  # node, row
    shares: np.ndarray  # node, row
    fineness: np.ndarray  # for each row: how many times narrower than its effect a factor may be


class RowEffects(NamedTuple):
    design: np.ndarray
    places: np.ndarray  # among the posteriors, or ``NEW``
    posteriors: Posteriors | None  # None if every row is new
    sd_cor: np.ndarray  # for new groups
    nudge: np.ndarray  # added to every fitted group's effects, to take derivatives
    scales: np.ndarray  # the ``deviations`` as they were before any such small change

    @classmethod
    def of(
        cls, grouping: Grouping, posteriors: Posteriors | None, sd_cor: np.ndarray
    ) -> "RowEffects":
        codes, design = grouping
        places = posteriors.places(codes) if posteriors else np.full(len(codes), NEW)
        unscaled = cls(design, places, posteriors, sd_cor, np.zeros(design.shape[1]), np.zeros(0))
        return unscaled.with_design(design)

    def with_design(self, design: np.ndarray) -> "RowEffects":
        changed = self._replace(design=design)
        return changed._replace(scales=changed.deviations)

    @property
    def size(self) -> int:
        """How many effects a group has."""
        return self.design.shape[1]

    @property
    def is_known(self) -> np.ndarray:
        return self.places != NEW

    @property
    def means(self) -> np.ndarray:
        if self.posteriors is None:
            return 0 * self.design[:, 0]
        effects = self.posteriors.moments.means[self.places] + self.nudge
        return np.sum(self.design * np.where(self.is_known[:, None], effects, 0), axis=1)

    @property
    def deviations(self) -> np.ndarray:
        roots = factor_of(self.sd_cor)
        if self.posteriors is not None:
            own = self.posteriors.moments.roots[self.places]
            roots = np.where(self.is_known[:, None, None], own, roots)
        return np.linalg.norm(self.design[:, None] @ roots, axis=(1, 2))

    def chunks(self, fineness: np.ndarray) -> Iterator[EffectNodes]:
        """Every row once, with this fineness for each, as far as the rules go."""
        fineness = np.nan_to_num(fineness)
        yield from self._of_new_groups(fineness)
        if self.posteriors is not None:
            yield from self.at_orders(
                self.posteriors.orders_for(self.places, np.minimum(fineness, _FINEST))
            )

    def at_orders(self, orders: np.ndarray) -> Iterator[EffectNodes]:
        """The rows of fitted groups, each under its own rule."""
        assert self.posteriors is not None
        for order in np.unique(orders[self.is_known]).tolist():
            rows = np.flatnonzero(self.is_known & (orders == order))
            rows = rows[np.argsort(self.places[rows], kind="stable")]
            places = self.places[rows]
            for points in self.posteriors.points(order, np.unique(places)):
                first, end = np.searchsorted(places, points.places[[0, -1]] + [0, 1])
                yield from self._on_points(rows[first:end], points)

    def _on_points(self, rows: np.ndarray, points: Points) -> Iterator[EffectNodes]:
        for some in _runs(len(rows), len(points.shares)):
            index = rows[some]
            own = np.searchsorted(points.places, self.places[index])
            shifts = np.einsum(
                "knd,nd->kn", points.effects[:, own] + self.nudge, self.design[index]
            )
            yield EffectNodes(index, shifts, points.shares[:, own], points.fineness[own])

    def _of_new_groups(self, fineness: np.ndarray) -> Iterator[EffectNodes]:
        counts = _COUNTS[np.searchsorted(_COUNTS[:-1], _SPAN * np.hypot(fineness, 1))]
        deviations = self.deviations
        for count in np.unique(counts[~self.is_known]):
            steps = _SPAN * ((np.arange(count)[:, None] + 0.5) / count - 0.5)
            shares = np.exp(-(steps**2) / 2) / np.exp(-(steps**2) / 2).sum()
            rows = np.flatnonzero(~self.is_known & (counts == count))
            for some in _runs(len(rows), count):
                index, ones = rows[some], np.ones(len(rows[some]))
                yield EffectNodes(
                    index, steps * deviations[index], shares * ones, ones * count / _SPAN
                )


def _runs(rows: int, nodes: int) -> Iterator[np.ndarray]:
    return filter(len, ragged_chunks(np.full(rows, max(nodes, _FEWEST_NODES)), _MOST_PAIRS))
