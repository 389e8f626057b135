"""Bell and McCaffrey's (2002) bias-reduced sandwich, CR2, and its degrees of freedom.

Both come from a working linear model. In coordinates where its information is the identity, that
of a cluster has eigenvalues λ in [0, 1], its leverages. Along each eigenvector the fit takes up
that share of the variance of the cluster's score, which is therefore divided by √(1 − λ).
"""

import dataclasses
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from jaxbeta.runtime.chunks import in_chunks

_NEARLY_1 = 1 - 1e-5
# Smaller leverages matter only beyond 300 degrees of freedom, and pairs of clusters with smaller
# shares only beyond 50, by about one. Neither limit is the share of equal clusters.
_LEAST_LEVERAGE, _LEAST_SHARE = 0.003, 0.019
_NUMBERS = 2**22  # in flight


@dataclasses.dataclass(frozen=True)
class Leverages:
    """The eigenvalues and eigenvectors of all the clusters, in one list."""

    root: np.ndarray  # times its transpose, the working model's covariance
    values: np.ndarray
    vectors: np.ndarray  # as rows
    owners: np.ndarray  # the cluster of each
    copies: np.ndarray  # how many clusters each one stands for

    @classmethod
    def of(cls, design: np.ndarray, codes: np.ndarray, copies: np.ndarray) -> "Leverages":
        """The design's rows are scaled to errors of variance 1, and to all the copies."""
        units = np.linalg.norm(design, axis=0)
        units = np.where(units > 0, units, 1)
        basis, sizes, axes = np.linalg.svd(design / units, full_matrices=False)
        is_seen = sizes > 1e-8 * sizes.max(initial=0)
        basis, root = basis[:, is_seen], axes[is_seen].T / sizes[is_seen] / units[:, None]

        lengths, order, parts = np.bincount(codes), np.argsort(codes, kind="stable"), []
        for length in np.unique(lengths):
            rows = order[lengths[codes[order]] == length].reshape(-1, length)
            _, roots, vectors = np.linalg.svd(basis[rows], full_matrices=False)
            owners = np.repeat(codes[rows[:, 0]], roots.shape[1])
            vectors = vectors.reshape(len(owners), basis.shape[1])
            parts.append((roots.ravel() ** 2 / copies[owners], vectors, owners))
        values, vectors, owners = map(np.concatenate, zip(*parts, strict=True))
        return cls(root, values, vectors, owners, copies)

    def adjusted(self, moves: np.ndarray) -> np.ndarray:
        """From how far each cluster moves the estimates, in a row for each."""
        scores = moves @ self.inverse_root.T
        excess = (self._gains - 1) * np.sum(scores[self.owners] * self.vectors, axis=1)
        return np.asarray(moves + self._totals(excess[:, None] * self.vectors) @ self.root.T)

    @property
    def unseen(self) -> np.ndarray:
        """The projection on what one cluster alone determines, and so leaves no residual of."""
        own = self.vectors[self._gains == 0]
        return np.asarray(self.root @ own.T @ own @ self.inverse_root)

    def degrees_of_freedom(self, contrasts: np.ndarray, of_unseen: float) -> np.ndarray:
        """Satterthwaite's, for sets of contrasts with the axes set, contrast and parameter.

        For several contrasts they are those of Hotelling's T² (Pustejovsky and Tipton 2018).
        ``of_unseen`` are those of the variance that is taken for what is ``unseen``.
        """
        if not self.root.size:  # as under complete separation
            return np.full(len(contrasts), np.inf)
        kept = self._those((self.values > _LEAST_LEVERAGE) & (self._gains > 0))
        whitened = np.nan_to_num(contrasts @ self.root)
        basis, factor = np.linalg.qr(whitened.mT)
        basis = basis.mT * (np.diagonal(factor, axis1=1, axis2=2) != 0)[..., None]
        count, paired = basis.shape[1], min(len(kept.copies), 2**8) ** 2
        size = max(1, _NUMBERS // (count * max(kept.vectors.size, paired, 1)))
        variance = in_chunks(partial(Leverages._variance, kept), basis, min(size, len(basis)))
        own = basis @ self.vectors[self._gains == 0].T
        variance = variance + 2 / of_unseen * np.sum((own @ own.mT) ** 2, axis=(1, 2))
        with np.errstate(divide="ignore"):
            return np.asarray(count * (count + 1) / variance)

    def _variance(self, contrasts: np.ndarray) -> np.ndarray:
        """The summed variances of the entries of the sandwich of these orthonormal contrasts."""
        along = np.moveaxis(contrasts @ self.vectors.T, -1, 0)  # eigenvector, set, contrast
        taken = self.values[:, None, None] * along
        shares = self._totals(np.sum(taken * along, axis=-1))  # cluster, set
        is_large = shares > _LEAST_SHARE * contrasts.shape[1]
        large = np.flatnonzero(is_large.any(axis=1))

        # Two clusters' residuals are correlated, as each moves the fit of the other.
        at, copies = np.isin(self.owners, large), self.copies[large]
        pulls = (self._gains[at, None, None] * taken[at])[..., None] * self.vectors[at, None, None]
        pulls = self._membership[large][:, at] @ pulls.reshape(at.sum(), np.prod(pulls.shape[1:]))
        pulls = pulls.reshape(len(large), *contrasts.shape) * is_large[large, :, None, None]
        pulls = np.moveaxis(pulls, 0, 2)  # set, contrast, cluster, coordinate

        within, between = shares**2, np.sum(pulls @ pulls.mT, axis=1) ** 2
        for one in range(contrasts.shape[1]):
            within += np.sum(self._totals(taken[..., one, None] * along) ** 2, axis=-1)
            crossed = pulls[:, one, None] @ pulls.mT
            between += np.sum(crossed * crossed.mT, axis=1)
        pairs = np.outer(copies, copies) - np.diag(copies)
        return np.asarray(self.copies @ within + np.sum(pairs * between, axis=(1, 2)))

    def _those(self, chosen: np.ndarray) -> "Leverages":
        values, vectors, owners = self.values[chosen], self.vectors[chosen], self.owners[chosen]
        clusters, owners = np.unique(owners, return_inverse=True)
        return Leverages(self.root, values, vectors, owners, self.copies[clusters])

    @cached_property
    def _gains(self) -> np.ndarray:
        return np.where(self.values < _NEARLY_1, (1 - self.values.clip(max=_NEARLY_1)) ** -0.5, 0)

    @cached_property
    def inverse_root(self) -> np.ndarray:
        units = np.linalg.norm(self.root, axis=1)
        units = np.where(units > 0, units, 1)
        return np.linalg.pinv(self.root / units[:, None]) / units

    @cached_property
    def _membership(self) -> sparse.csr_array:
        places = self.owners, np.arange(len(self.owners))
        shape = len(self.copies), len(self.owners)
        return sparse.csr_array((np.ones(len(self.owners)), places), shape)

    def _totals(self, terms: np.ndarray) -> np.ndarray:
        """By cluster, from terms with a first axis for the eigenvectors."""
        flat = terms.reshape(len(terms), np.prod(terms.shape[1:]))
        return np.asarray(self._membership @ flat).reshape(len(self.copies), *terms.shape[1:])
