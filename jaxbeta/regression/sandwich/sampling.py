"""How rows vary together, for standard errors that do not trust the model."""

from typing import NamedTuple

import numpy as np

from jaxbeta.runtime.arrays import Floats


class Sampling(NamedTuple):
    """By default, rows are independent and weights are frequencies."""

    clusters: tuple[np.ndarray, ...] = ()  # each row's number, in each of up to two groupings
    by_weight: bool = False  # whether weights are inverse chances of selection

    def over_groups(self, codes: np.ndarray) -> "Sampling":
        """For a likelihood in which these groups of rows are the terms."""
        if self.by_weight:
            raise ValueError(
                "With random effects a weight repeats its row within its group, so it cannot be a "
                "sampling weight. Leave the random effects out, and cluster by the groups."
            )
        if any(
            len(np.unique(np.c_[codes, each], axis=0)) > codes.max() + 1 for each in self.clusters
        ):
            raise ValueError(
                "With random effects each group must lie within one cluster. Call sandwich() to "
                "cluster by the groups themselves."
            )
        return Sampling(self.clusters or (codes,))

    def covariance(self, terms: Floats, weights: Floats) -> np.ndarray:
        """That of the weighted sum of these rows of terms, each of which has mean 0."""
        if not self.clusters:
            totals = terms * (weights if self.by_weight else np.sqrt(weights))[:, None]
            return np.asarray(totals.T @ totals)
        weighted = terms * weights[:, None]
        covariance = sum(_between(codes, weighted) for codes in self.clusters)
        if len(self.clusters) == 2:
            # Rows that share both clusters were counted twice (Cameron, Gelbach and Miller 2011).
            covariance = covariance - _between(self.cells, weighted)
        return np.asarray(covariance)

    def unit(self, weights: Floats) -> float:
        """The weight of one observation. Sampling weights add up to Kish's effective number."""
        return float(np.average(weights, weights=weights)) if self.by_weight else 1

    @property
    def cells(self) -> np.ndarray:
        """A number for each combination of the clusters."""
        return np.unique(np.column_stack(self.clusters), axis=0, return_inverse=True)[1].ravel()


class Sandwich(NamedTuple):
    """What a fit keeps beside a sandwich covariance."""

    bread: np.ndarray  # the inverse information
    sampling: Sampling | None  # unknown in some stored results


def cluster_totals(codes: np.ndarray, terms: Floats) -> np.ndarray:
    return np.column_stack([np.bincount(codes, column) for column in terms.T])


def _between(codes: np.ndarray, weighted: Floats) -> np.ndarray:
    totals = cluster_totals(codes, weighted)
    return totals.T @ totals * len(totals) / (len(totals) - 1)
