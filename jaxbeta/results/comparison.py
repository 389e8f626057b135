"""The result of ``compare``: several families on the same data."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbeta.inference import plot_data
from jaxbeta.inference.cross_validation import CrossValidation, cross_validation
from jaxbeta.inference.likelihood_ratio import LikelihoodRatio
from jaxbeta.inference.resampling import bootstrap_tests, units_in
from jaxbeta.law import FAMILIES, IDENTITY, PARAMETERS
from jaxbeta.messages import Text, counted, p_value, table, wrapped
from jaxbeta.report import plots
from jaxbeta.report.advice import cliff_or_edge, ties, verdict
from jaxbeta.results.criteria import Criteria
from jaxbeta.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """Fits by family name. It prints as a table."""

    fits: dict[str, Fit]
    # How many observations each distinct value stands for, which its summed weight does not say.
    _units: np.ndarray | None = dataclasses.field(default=None, compare=False)

    @property
    def _known_units(self) -> np.ndarray:
        """Whole weights need no record of them."""
        first: Criteria = next(iter(self.fits.values()))
        return units_in(first._problem.weights) if self._units is None else self._units

    @property
    def best(self) -> Fit:
        """The converged fit with the lowest AIC."""
        candidates = [fit for fit in self.fits.values() if fit.converged]
        if not candidates:
            raise ValueError(
                "None of the fits converged, so none is best. See the status of each in .fits."
            )
        return min(candidates, key=lambda fit: fit.aic)

    @property
    def tests(self) -> dict[tuple[str, str], LikelihoodRatio]:
        """Likelihood-ratio tests for every nested pair, keyed by (larger, smaller)."""
        return {
            (larger.family, smaller.family): LikelihoodRatio.between(larger, smaller)
            for larger in self.fits.values()
            for smaller in self.fits.values()
            if _nests(larger, smaller)
        }

    def tests_by_bootstrap(
        self, draws: int = 199, seed: int = 0
    ) -> dict[tuple[str, str], LikelihoodRatio]:
        """``tests``, with each p value from ``draws`` data sets simulated from the smaller fit."""
        found = self.tests
        for smaller in self.fits.values():
            if larger := [fit for fit in self.fits.values() if _nests(fit, smaller)]:
                tests = bootstrap_tests(smaller, larger, self._known_units, draws, seed)
                found |= {(f.family, smaller.family): t for f, t in zip(larger, tests, strict=True)}
        return found

    def cross_validate(self, folds: int = 10, seed: int = 0) -> CrossValidation:
        """By family: ``score``, the mean log-likelihood of a value held out, and its ``stderr``.

        ``difference`` and ``difference_stderr`` set it against the best. Point masses are left out.
        """
        return cross_validation(list(self.fits.values()), self._known_units, folds, seed)

    def summary(self) -> str:
        first = next(iter(self.fits.values()))
        names = [
            name
            for name in (*PARAMETERS, "zero", "one")
            if any(name in f.params for f in self.fits.values())
        ]
        rows = [
            (
                FAMILIES[fit.family].label,
                f"{fit.log_likelihood:.2f}",
                *(f"{fit.params[name]:.4f}" if name in fit.params else "-" for name in names),
                f"{fit.aic:.2f}",
                f"{fit.bic:.2f}",
                fit.status,
            )
            for fit in self.fits.values()
        ]
        left_out = f" ({counted(first.n_omitted, 'value')} left out)" if first.n_omitted else ""
        parts = [
            counted(first.n, "observation") + left_out,
            table(("family", "log-lik", *names, "AIC", "BIC", "status"), rows),
        ]
        if tests := self.tests:
            lines = [
                (
                    " against ".join(FAMILIES[name].label for name in pair),
                    f"{test.statistic:.2f}",
                    test.df,
                    p_value(test.p_value),
                )
                for pair, test in tests.items()
            ]
            parts.append(table(("likelihood-ratio test", "chi2", "df", "p"), lines))
        if any(fit.converged for fit in self.fits.values()):
            parts.append(f"Lowest AIC among converged fits: {FAMILIES[self.best.family].label}")
        parts += [
            wrapped(f"{fit._family.label}: {advice}")
            for fit in self.fits.values()
            for advice in (cliff_or_edge(fit) if fit.converged else [verdict(fit)])
        ]
        parts += map(wrapped, ties(max(self.fits.values(), key=lambda fit: fit._family.degree)))
        return Text("\n\n".join(parts))

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, ax: Any = None) -> "Figure":
        """The fitted densities over a histogram. Needs the ``plot`` extra."""
        histogram, curves = plot_data.densities(list(self.fits.values()))
        return plots.plot_densities(histogram, curves, ax)


def _nests(larger: Fit, smaller: Fit) -> bool:
    identity = dict(zip(PARAMETERS[2:], IDENTITY, strict=True))
    extra = [name for name in larger.fixed if name not in smaller.params]
    return (
        FAMILIES[larger.family].contains(FAMILIES[smaller.family])
        and larger.n_parameters > smaller.n_parameters
        and all(larger.params[name] == identity[name] for name in extra)
    )
