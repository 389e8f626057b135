"""From maximum likelihood's variances to those of REML, in one step of Fisher scoring.

The step is taken in the variances themselves, so in a balanced linear model it is exact.
"""

import dataclasses
from functools import cached_property

import numpy as np
from scipy import special

from jaxbeta.regression.inference.small_sample.linear import LinearModel, inverse, quadratic_form

_ZERO = 1e-9  # a variance, over that of the mean of all the groups' effects


@dataclasses.dataclass(frozen=True, eq=False)
class Restricted:
    fitted: LinearModel  # at maximum likelihood's estimates

    @cached_property
    def model(self) -> LinearModel:
        """At REML's."""
        return self.fitted.rescaled(self._ratios, self._covariance)

    @property
    def change(self) -> np.ndarray:
        """In each component, from the one to the other."""
        fitted = self.fitted
        design, weights = fitted.spread_design, fitted.counts * fitted.shares**2
        logs = weights * np.log1p(self._growth) @ design
        return np.r_[inverse(design.T * weights @ design) @ logs, self._change_in_entries]

    @cached_property
    def components_cov(self) -> np.ndarray:
        """That of its estimates.

        Where Σ is held at 0 its estimate does not vary. So it counts by the chance that other data
        would leave that boundary, relative to the even chance of data that only just reach it.
        """
        model, size = self.model, self.fitted.spread_components
        of_rows = np.zeros_like(self._free_cov)
        of_rows[:size, :size] = inverse(
            model.restricted_information[:size, :size], model.information[:size, :size]
        )
        sizes, _, errors = self._unbounded_spectrum
        with np.errstate(all="ignore"):
            share = min(2 * special.ndtr(np.fmax.reduce(sizes / errors, initial=-np.inf)), 1)
        return np.asarray(share * self._free_cov + (1 - share) * of_rows)

    @cached_property
    def never_zero(self) -> LinearModel:
        """With the Σ that maximises its likelihood times itself (Li and Lahiri 2010).

        A variance of 0 would leave no doubt at all about any one group.
        """
        sizes, axes, errors = self._unbounded_spectrum
        sizes = (sizes + np.hypot(sizes, 2 * errors)) / 2
        return self.fitted.rescaled(self._ratios, axes * sizes @ axes.T)

    @cached_property
    def _unbounded(self) -> np.ndarray:
        """Σ, before any negative variance is raised to 0."""
        fitted, size = self.fitted, self.fitted.spread_components
        # The likelihood's own score is 0, except where the boundary holds a variance up.
        sizes, axes, duals = self._spectrum(fitted.covariance)
        onto_zero = axes[:, sizes < _ZERO] @ duals[:, sizes < _ZERO].T
        sizes, axes, duals = self._spectrum(
            self._in_sigma(onto_zero.T @ fitted.covariance_score @ onto_zero)
        )
        pull = np.sum(fitted.entries * (duals * sizes.clip(max=0) @ duals.T), axis=(1, 2))
        change = fitted.restricted_cov @ (fitted.hidden + np.r_[np.zeros(size), pull])
        return fitted.covariance + np.tensordot(change[size:], fitted.entries, 1)

    @cached_property
    def _covariance(self) -> np.ndarray:
        sizes, axes, _ = self._spectrum(self._unbounded)
        return np.asarray(axes * sizes.clip(0) @ axes.T)

    @cached_property
    def _change_in_entries(self) -> np.ndarray:
        entries, change = self.fitted.entries, self._covariance - self.fitted.covariance
        return np.asarray(np.sum(entries * change, axis=(1, 2)) / np.sum(entries, axis=(1, 2)))

    @cached_property
    def _growth(self) -> np.ndarray:
        """That of the variance of each row's law, given the change in Σ."""
        fitted, size = self.fitted, self.fitted.spread_components
        own, crossed = np.split(fitted.restricted_information[:size], [size], axis=1)
        score = fitted.hidden[:size] - crossed @ self._change_in_entries
        change = inverse(own, fitted.information[:size, :size]) @ score
        return np.maximum(fitted.spread_design @ change, 0)

    @property
    def _ratios(self) -> np.ndarray:
        return np.asarray(1 + self.fitted.shares * self._growth)

    @cached_property
    def _free_cov(self) -> np.ndarray:
        return self.model.restricted_cov

    @cached_property
    def _unbounded_spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its eigenvalues, its axes, and the eigenvalues' standard errors."""
        sizes, axes, duals = self._spectrum(self._unbounded)
        rates = np.einsum("da,ide,ea->ai", duals, self.fitted.entries, duals)
        size = self.fitted.spread_components
        return sizes, axes, np.sqrt(quadratic_form(rates, self._free_cov[size:, size:]))

    @cached_property
    def _metric(self) -> np.ndarray:
        """The M for which M'ΣM has no units, and does not depend on a slope's origin."""
        total = self.fitted.precisions.sum(axis=0)
        if len(self.fitted.entries) < 3:  # what is held ties Σ to its own axes
            total = np.diag(np.diag(total))
        sizes, axes = np.linalg.eigh(total)
        return np.asarray(axes * np.sqrt(np.where(sizes > 0, sizes, 1)))

    def _in_sigma(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in Σ, in the units of Σ."""
        lowering = np.linalg.inv(self._metric @ self._metric.T)
        return np.asarray(lowering @ gradient @ lowering)

    def _spectrum(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its eigenvalues Λ in that metric, and the A and B for which it is AΛA' and B'A = I."""
        sizes, axes = np.linalg.eigh(self._metric.T @ covariance @ self._metric)
        return sizes, np.linalg.inv(self._metric).T @ axes, self._metric @ axes
