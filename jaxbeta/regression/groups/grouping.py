"""Which rows share their effects, and those rows' terms as functions of z."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxbeta.fitting.likelihoods.derivatives import Derivatives
from jaxbeta.fitting.likelihoods.row_terms import RowTerms
from jaxbeta.regression.model.ends import Predictor
from jaxbeta.regression.model.predictors import linear_values
from jaxbeta.regression.model.rows import Rows
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.chunks import LONGEST_SHORT_ROW
from jaxbeta.runtime.trees import Tree

NEW = -1  # the code of a group that was not fitted
# Those of ``Rows.designs``, and then the effects' for each column of Λ.
Designs: TypeAlias = list[Floats]


class Grouping(NamedTuple):
    """For each row."""

    codes: np.ndarray  # its group's number
    design: np.ndarray  # a column for each effect

    def designs(self, rows: Rows) -> Designs:
        return [*rows.designs(), *[self.design] * self.design.shape[1]]


class Slopes(NamedTuple):
    """Each group's log of its likelihood times the normal density, to second order in z."""

    value: np.ndarray  # node, group
    gradient: np.ndarray  # node, group, effect
    hessian: np.ndarray  # node, group, effect, effect


@dataclasses.dataclass(frozen=True)
class Groups:
    """Rows at one value of the parameters, with each group's side by side.

    Values of z have the axes node, group and effect. What they give each row ends in node and row.
    """

    codes: np.ndarray  # of the groups
    sizes: np.ndarray  # their numbers of rows
    index: np.ndarray  # each row's place among all of them
    weights: np.ndarray
    loadings: np.ndarray  # the design times Λ
    rows: Rows  # which have only offsets, so that their parameters are the map
    map_: Floats
    stiffness: Floats | float

    @classmethod
    def of(
        cls,
        rows: Rows,
        weights: Floats,
        grouping: Grouping,
        parameters: Floats,
        factor: np.ndarray,
        stiffness: Floats | float = 0.0,
    ) -> "Groups":
        index = np.flatnonzero(weights > 0)
        index = index[np.argsort(grouping.codes[index], kind="stable")]
        codes, sizes = np.unique(grouping.codes[index], return_counts=True)
        rows_at, map_ = rows.frozen(parameters).take(index), parameters[rows.layout.map]
        loadings = grouping.design[index] @ factor
        return cls(
            codes, sizes, index, np.asarray(weights)[index], loadings, rows_at, map_, stiffness
        )

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def effects(self) -> int:
        """How many each group has."""
        return self.loadings.shape[1]

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def owners(self) -> np.ndarray:
        """For each row, its group's place here."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def rows_of(self, groups: np.ndarray) -> np.ndarray:
        return runs(self.starts[groups], self.sizes[groups])

    def take(self, groups: np.ndarray) -> "Groups":
        rows = self.rows_of(groups)
        by_row = self.index[rows], self.weights[rows], self.loadings[rows], self.rows.take(rows)
        return Groups(self.codes[groups], self.sizes[groups], *by_row, self.map_, self.stiffness)

    def totals(self, by_row: Floats) -> np.ndarray:
        """Each group's weighted sum, along the last axis."""
        return np.add.reduceat(self.weights * by_row, self.starts, axis=-1)

    @property
    def linear(self) -> dict[Predictor, Floats]:
        return linear_values(self.rows.predictors, self.map_)

    def shifts(self, z: np.ndarray) -> np.ndarray:
        """What the effects add to the first predictor."""
        return np.einsum("knd,nd->kn", z.take(self.owners, axis=1), self.loadings)

    def terms(self, z: np.ndarray) -> RowTerms:
        return self._at(z, lambda rows: rows.terms(self.map_, self.stiffness))

    def expanded(self, z: np.ndarray) -> tuple[RowTerms, Derivatives]:
        return self._at(z, lambda rows: rows.expanded(self.map_, self.stiffness))

    def log_likelihoods(self, terms: Floats) -> np.ndarray:
        """Each group's. An effect at which some row has no law cannot have given the data."""
        totals = self.totals(terms)
        return np.where(np.isnan(totals), -np.inf, totals)

    def slopes(self, z: np.ndarray, terms: RowTerms, by_row: Derivatives) -> Slopes:
        own, columns = self.rows.row_layout["location"].start, self.loadings.T[:, None]
        gradient = self.totals(columns * by_row.gradient[own]).transpose(1, 2, 0)
        hessian = self.totals(columns * columns[:, None] * by_row.hessian[own, own])
        return Slopes(
            self.log_likelihoods(terms.value) - np.sum(z * z, axis=-1) / 2,
            gradient - z,
            hessian.transpose(2, 3, 0, 1) - np.eye(self.effects),
        )

    def _at(self, z: np.ndarray, function: Callable[[Rows], Tree]) -> Tree:
        """In runs that stay in the cache, and for which the kernels have only one size."""
        shifts, count = self.shifts(z).ravel(), len(self.weights)
        parts = []
        for start in range(0, len(shifts), LONGEST_SHORT_ROW):
            pairs = np.arange(start, min(start + LONGEST_SHORT_ROW, len(shifts)))
            parts.append(function(self.rows.take(pairs % count).shifted(shifts[pairs])))

        def joined(*leaves: np.ndarray) -> np.ndarray:
            whole = np.concatenate(leaves, axis=-1)
            return whole.reshape(*whole.shape[:-1], len(z), count)

        return jax.tree.map(joined, *parts)


def runs(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The numbers from each start on, as many as its size, one run after another."""
    return np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
