"""A linear mixed model, with what restricted maximum likelihood (REML) needs of it.

The rows have the covariance V = I + Z Σ Z'. A *variance component* θᵢ moves that by Vᵢ: first come
those of the rows' own variances, and then the entries of Σ. With B = V⁻¹X, Kenward and Roger (1997)
write Φ = (X'B)⁻¹, Pᵢ = B'VᵢB and Qᵢⱼ = B'VᵢV⁻¹VⱼB.
"""

import dataclasses
from functools import cached_property

import numpy as np
from scipy import sparse


@dataclasses.dataclass(frozen=True, eq=False)
class LinearModel:
    """Its rows are scaled to errors of variance 1. Without random effects, Z has no columns."""

    design: np.ndarray  # X
    response: np.ndarray
    scales: np.ndarray  # by which the rows were multiplied
    counts: np.ndarray  # how many repeats each row stands for
    shares: np.ndarray  # of each row's variance, which the components move; the rest is known
    spread_design: np.ndarray  # of the log of that part, with a column for each of its components
    codes: np.ndarray  # each row's group
    groups: int  # of which some may have no row
    effects_design: np.ndarray  # Z
    covariance: np.ndarray  # Σ
    entries: np.ndarray  # component, and then Σ's axes: its derivatives in the other components

    def rescaled(self, ratios: np.ndarray, covariance: np.ndarray) -> "LinearModel":
        """With the rows' variances times these ratios, and another Σ."""
        roots = np.sqrt(ratios)
        return dataclasses.replace(
            self,
            design=self.design / roots[:, None],
            response=self.response / roots,
            scales=self.scales / roots,
            effects_design=self.effects_design / roots[:, None],
            covariance=covariance,
        )

    def totals(self, columns: np.ndarray) -> np.ndarray:
        """Z' times the columns, with the axes group, effect and column."""
        totals = self._by_group @ columns
        return np.asarray(totals).reshape(self.groups, len(self.covariance), columns.shape[1])

    def solved(self, columns: np.ndarray) -> np.ndarray:
        """V⁻¹ times the columns."""
        effects = self.posterior @ self.totals(columns)
        stacked = effects.reshape(self._by_group.shape[0], columns.shape[1])
        return np.asarray(columns - self._by_group.T @ stacked)

    @property
    def spread_components(self) -> int:
        return self.spread_design.shape[1]

    @cached_property
    def spreads(self) -> np.ndarray:
        """The diagonals of their Vᵢ."""
        return np.asarray(self.spread_design.T * self.shares)

    @cached_property
    def posterior(self) -> np.ndarray:
        """The covariance of each group's effects, given its rows and the coefficients."""
        return np.asarray(self._shrinkage @ self.covariance)

    @cached_property
    def precisions(self) -> np.ndarray:
        """Z'V⁻¹Z, by group."""
        return np.asarray(self._grams @ self._shrinkage)

    @cached_property
    def cov(self) -> np.ndarray:
        """Φ, that of the coefficients if the components are known."""
        return inverse(self.design.T @ self._weighted)

    @cached_property
    def coefficients(self) -> np.ndarray:
        return np.asarray(self.cov @ (self.response @ self._weighted))

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.solved((self.response - self.design @ self.coefficients)[:, None])[:, 0]

    @cached_property
    def cov_rates(self) -> np.ndarray:
        """Φ's derivative in each component."""
        return np.asarray(self.cov @ self._products @ self.cov)

    @property
    def hidden(self) -> np.ndarray:
        """What REML adds to each component's score, for the variance that the fit has hidden."""
        return np.asarray(np.sum(self._products * self.cov, axis=(1, 2)) / 2)

    @property
    def hidden_in_groups(self) -> np.ndarray:
        """The part of the sum of the ``precisions`` that goes into fitting the coefficients."""
        totals = self.totals(self._weighted)
        return np.asarray(np.sum(totals @ self.cov @ totals.mT, axis=0))

    @property
    def covariance_score(self) -> np.ndarray:
        """The log-likelihood's gradient in Σ."""
        scores = self.totals(self.residuals[:, None])[..., 0]
        return np.asarray(scores.T @ scores - self.precisions.sum(axis=0)) / 2

    @cached_property
    def information(self) -> np.ndarray:
        """The likelihood's on the components, ½ tr(V⁻¹VᵢV⁻¹Vⱼ)."""
        spreads, design, entries = self.spreads, self.effects_design, self.entries
        taken = np.einsum("nd,nde,ne->n", design, self.posterior[self.codes], design)
        parts = [self.posterior @ self.totals(each[:, None] * design) for each in spreads]
        shared = np.reshape(parts, (len(spreads), *self.posterior.shape))
        of_rows = spreads * (self.counts - 2 * taken) @ spreads.T
        of_rows += np.einsum("igde,jged->ij", shared, shared)
        left = self.solved(design) if len(entries) else design
        crossed = spreads @ np.einsum("nd,jde,ne->nj", left, entries, left)
        moved = self.precisions @ entries[:, None]
        of_groups = np.einsum("igde,jged->ij", moved, moved)
        return np.block([[of_rows, crossed], [crossed.T, of_groups]]) / 2

    @cached_property
    def restricted_information(self) -> np.ndarray:
        """That of the restricted likelihood."""
        moved, solved = self._moved
        crossed = np.tensordot(moved @ self.cov, solved, ((1, 2), (1, 2)))
        shared = np.tensordot(self.cov_rates, self._products, ((1, 2), (1, 2)))
        return np.asarray(self.information - crossed + shared / 2)

    @cached_property
    def restricted_cov(self) -> np.ndarray:
        """That of REML's components; 0 for any of which the coefficients leave nothing to see."""
        return inverse(self.restricted_information, self.information)

    def weighting_loss(self, of_components: np.ndarray) -> np.ndarray:
        """What Kenward and Roger add to Φ, if the first components have this covariance."""
        axes, size = ((0, 1), (0, 1)), len(of_components)
        moved, solved, products = (each[:size] for each in (*self._moved, self._products))
        crossed = np.tensordot(moved, np.tensordot(of_components, solved, 1), axes)
        shared = np.tensordot(self.cov @ products, np.tensordot(of_components, products, 1), axes)
        return np.asarray(2 * self.cov @ (crossed - shared) @ self.cov)

    def predicted(
        self, design: np.ndarray, effects_design: np.ndarray, codes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best linear predictions for rows of these groups, and their mean squared errors."""
        loadings = np.einsum("nd,nde->ne", effects_design, self.posterior[codes])
        totals = self.totals(np.c_[self.response, self.design])[codes]
        taken = np.einsum("nd,ndp->np", loadings, totals)
        left = design - taken[:, 1:]
        variance = np.sum(loadings * effects_design, axis=1) + np.sum(left @ self.cov * left, 1)
        return taken[:, 0] + left @ self.coefficients, variance

    @cached_property
    def _by_group(self) -> sparse.csc_array:
        """Z', with a row for each effect of each group."""
        rows, size = self.effects_design.shape
        places = (self.codes[:, None] * size + np.arange(size)).ravel()
        stored = self.effects_design.ravel(), places, np.arange(rows + 1) * size
        return sparse.csc_array(stored, (self.groups * size, rows))

    @cached_property
    def _grams(self) -> np.ndarray:
        return self.totals(self.effects_design)

    @cached_property
    def _shrinkage(self) -> np.ndarray:
        return np.linalg.inv(np.eye(len(self.covariance)) + self.covariance @ self._grams)

    @cached_property
    def _weighted(self) -> np.ndarray:
        return self.solved(self.design)

    @cached_property
    def _moved(self) -> tuple[np.ndarray, np.ndarray]:
        """VᵢB and V⁻¹VᵢB, for each component."""
        weighted, totals = self._weighted, self.totals(self._weighted)
        of_groups = np.einsum(
            "nd,indp->inp", self.effects_design, (self.entries[:, None] @ totals)[:, self.codes]
        )
        moved = np.concatenate([self.spreads[..., None] * weighted, of_groups])
        return moved, np.reshape([self.solved(each) for each in moved], moved.shape)

    @cached_property
    def _products(self) -> np.ndarray:
        return np.asarray(self._weighted.T @ self._moved[0])


def inverse(matrix: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """Of an information, in any units. It is 0 along what is negligible beside ``like``."""
    sizes = np.diag(matrix if like is None else like)
    units = np.where(sizes > 0, sizes, np.inf) ** -0.5
    sizes, axes = np.linalg.eigh(matrix * np.outer(units, units))
    axes = axes * units[:, None]
    return np.asarray(axes / np.where(sizes > 1e-10, sizes, np.inf) @ axes.T)


def quadratic_form(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """That of each vector along the last axis."""
    return np.asarray(np.sum(vectors @ matrix * vectors, axis=-1))
