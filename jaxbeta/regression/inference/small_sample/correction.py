"""The covariance that REML gives a regression, and Satterthwaite's degrees of freedom there.

In a balanced linear model these give the t and F tests of the analysis of variance.
"""

import dataclasses
import math
from functools import cached_property

import numpy as np

from jaxbeta.fitting.inference.significance import Reference
from jaxbeta.fitting.search.layout import MAP, Block
from jaxbeta.regression.groups.covariance import factor_of, rates_of
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.small_sample.linear import LinearModel, inverse, quadratic_form
from jaxbeta.regression.inference.small_sample.restricted import Restricted
from jaxbeta.regression.inference.small_sample.strata import Stratum
from jaxbeta.regression.inference.small_sample.working import spread_basis, working_model
from jaxbeta.regression.model.predictors import SD_COR

_MANY_ROWS = 2000  # for each parameter, beyond which no interval would widen by 0.1%
# With this few degrees of freedom, a slope of the concentration costs a second row, since it can
# put nearly all the weight on a few. benchmarks.defaults has the simulation.
_FEW_DF = 16


def correction_of(model: FittedRegression) -> "Correction | None":
    """None under ``prior=None``, for a fit that failed, and where it would be negligible."""
    centred = model.centred
    if not (centred.is_corrected and centred.has_supremum) or _is_large(centred):
        return None
    problem, sandwich = centred.problem, centred.sandwich
    if sandwich and (unit := centred.sampling.unit(problem.weights)) != 1:
        centred = dataclasses.replace(
            centred,
            problem_if_kept=problem.replace(weights=problem.weights / unit),
            sandwich=sandwich._replace(bread=sandwich.bread * unit),
        )
    return Correction(centred)


def _is_large(model: FittedRegression) -> bool:
    """With groups, clusters or a varying concentration, a variance may still rest on few rows."""
    problem = model.problem
    if problem.grouping or model.sandwich or len(model.parameters.names["concentration"]) > 1:
        return False
    rows = problem.weights @ problem.observed.outcome().between
    return bool(rows > _MANY_ROWS * model.n_parameters)


@dataclasses.dataclass(frozen=True, eq=False)
class Correction:
    """For a centred fit that has reached its supremum. Vectors are in its ``reported_layout``."""

    model: FittedRegression

    def reference(self, contrasts: np.ndarray, added: np.ndarray | float = 0.0) -> Reference:
        """As ``reference_of``. ``added`` is a further variance, from ``in_groups``."""
        units = np.maximum(abs(contrasts).max(axis=-1), 1)  # so that no square overflows
        listed, of_groups = np.split(contrasts / units[..., None], [len(self.model.names)], -1)
        added = added / units / units
        own = np.sum(of_groups**2, axis=-1)
        modelled = quadratic_form(listed, np.nan_to_num(self.model.model_cov)) + own
        excess = quadratic_form(listed, self.excess) + own * (self.within.inflation - 1) + added

        # The degrees of freedom are 2 over the square of the variance's relative error. Its parts
        # all rest on the same residuals, so their errors are added, and not their squares.
        size, cov = self._fitted.spread_components, self._fitted.restricted_cov
        spreads, entries = np.split(listed @ self._rates, [size], axis=-1)
        parts = [
            self._of_location(listed[..., self._places("location")]),
            (quadratic_form(spreads, cov[:size, :size]), self._df_of_spreads(spreads)),
            (quadratic_form(entries, cov[size:, size:]), self.between.df),
            (own + added, self.within.df),
        ]
        with np.errstate(divide="ignore", invalid="ignore"):
            error = sum(np.where(part > 0, part / np.sqrt(df), 0) for part, df in parts)
            df = np.where(error > 0, (sum(part for part, _ in parts) / error) ** 2, np.inf)
            inflation = np.where(modelled > 0, np.maximum(1 + excess / modelled, 1), 1)
        shift = units * (listed @ self._rates @ self._restricted.change)
        return Reference(np.maximum(df / self._for_shape, 1), inflation * self._for_shape, shift)

    def in_groups(
        self, design: np.ndarray, effects_design: np.ndarray, codes: np.ndarray
    ) -> np.ndarray:
        """How far the fit understates the first predictor's squared error, in fitted groups."""
        is_free = ~self.model.problem.box.fixed[self.model.layout["location"]]
        rows = design[:, is_free], effects_design, codes
        before, modelled = self._fitted.predicted(*rows)
        after, variance = self._restricted.never_zero.predicted(*rows)
        return np.maximum(variance - modelled, 0) + (after - before) ** 2

    @cached_property
    def excess(self) -> np.ndarray:
        """What the fit's own covariance lacks."""
        fitted, rates, places = self._fitted, self._rates, self._places("location")
        excess = rates @ (fitted.restricted_cov - inverse(fitted.information)) @ rates.T
        excess[np.ix_(places, places)] += (
            self._restricted.model.cov + self._for_weights - fitted.cov
        )
        return np.asarray(excess)

    @cached_property
    def within(self) -> Stratum:
        """What the variance of the rows' own laws rests on. It is infinite if that is known."""
        fitted = self._fitted
        if not (fitted.spread_components and fitted.shares.any()):
            return Stratum(math.inf, 0)
        if fitted.spread_components > 1:
            fitted = dataclasses.replace(fitted, spread_design=np.ones((len(fitted.shares), 1)))
        # Counts with few trials have smaller shares, and so count for less.
        terms = 2 * (fitted.counts @ fitted.shares / (fitted.counts @ fitted.shares**2)) ** 2
        variances = inverse(fitted.information)[0, 0], fitted.restricted_cov[0, 0]
        count, df = (terms / each if each > 0 else 1 for each in variances)
        return Stratum(float(count), float(max(count - df, 0)))

    @cached_property
    def between(self) -> Stratum:
        """Likewise that of the groups, each of which counts by its share of the precision."""
        fitted = self._fitted
        if not (len(fitted.entries) and fitted.precisions.any()):
            return Stratum(math.inf, 0)
        total = inverse(fitted.precisions.sum(axis=0))
        shares = np.sum(fitted.precisions * total, axis=(1, 2))
        count = float(shares.sum() ** 2 / np.sum(shares**2))
        return Stratum(count, count * np.linalg.eigvals(total @ fitted.hidden_in_groups).real.max())

    @property
    def without_contrast(self) -> Reference:
        """For a coefficient that has no standard error, as under separation."""
        return (self.between if self.model.groups_vary else self.within).reference

    @cached_property
    def _fitted(self) -> LinearModel:
        return working_model(self.model)

    @cached_property
    def _restricted(self) -> Restricted:
        return Restricted(self._fitted)

    def _places(self, *blocks: Block) -> np.ndarray:
        """Those of the free parameters."""
        names = set(self.model.parameters.names_in(*blocks)).difference(self.model.fixed)
        return np.flatnonzero([name in names for name in self.model.names])

    @cached_property
    def _rates(self) -> np.ndarray:
        """The parameters' derivatives in the components. An sd or cor at its end has none."""
        model, size = self.model, self._fitted.spread_components
        has_error = ~np.isnan(np.diag(model.model_cov))
        rates = np.zeros((len(model.names), size + len(self._fitted.entries)))
        rates[self._places("concentration"), :size] = -spread_basis(model)
        if model.problem.grouping:
            # On a boundary they follow Σ as nearly as they can, by weighted least squares.
            places, entries = self._places(*SD_COR), self._fitted.entries
            is_free = ~model.problem.box.fixed[model.layout.index(*SD_COR)]
            halves = rates_of(model.sd_cor)[is_free] @ factor_of(model.sd_cor).T
            moves = np.tensordot(halves + halves.mT, entries, ((1, 2), (1, 2)))
            moves *= has_error[places, None] / entries.sum(axis=(1, 2))
            weighted = moves @ self._fitted.information[size:, size:]
            rates[places, size:] = inverse(weighted @ moves.T) @ weighted
        return np.asarray(rates * has_error[:, None])

    @cached_property
    def _for_weights(self) -> np.ndarray:
        """What the coefficients lose if the rows' relative variances are estimated."""
        size = self._fitted.spread_components
        if size < 2:
            return 0 * self._fitted.cov
        return self._restricted.model.weighting_loss(self._restricted.components_cov[:size, :size])

    @cached_property
    def _for_shape(self) -> float:
        """γ, δ and the concentration's slopes fit some of the noise, and so each costs a row."""
        has_error = np.diag(self.model.model_cov)[self._places("concentration")] > 0
        df, slopes = self.within.df, max(int(has_error.sum()) - 1, 0)
        spent = slopes * (1 + _FEW_DF / df) + len(self._places(*MAP))
        return 1 if math.isinf(df) else df / max(df - spent, min(df, 1))

    def _of_location(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their variance, and its degrees of freedom."""
        model, cov = self._restricted.model, self._restricted.components_cov
        rates = np.zeros((*contrasts.shape[:-1], len(cov)))
        for place, each in enumerate(model.cov_rates):
            rates[..., place] = quadratic_form(contrasts, each)
        # The loss is quadratic in the error of the weights, and so has one degree of freedom.
        loss = quadratic_form(contrasts, self._for_weights)
        known = quadratic_form(contrasts, model.cov)
        with np.errstate(divide="ignore", invalid="ignore"):
            inverse_df = quadratic_form(rates, cov) / (2 * known**2) + (loss / (known + loss)) ** 2
            return known, 1 / abs(inverse_df)

    def _df_of_spreads(self, contrasts: np.ndarray) -> np.ndarray | float:
        """Those of a χ² that is as skewed as the estimate, which may rest on only a few rows."""
        spreads, counts = self._fitted.spreads, self._fitted.counts
        if len(spreads) < 2:
            return self.within.df
        gram = spreads * counts @ spreads.T
        steps = contrasts @ inverse(gram)
        third = sum(
            steps[..., place] * quadratic_form(steps, spreads * (counts * each) @ spreads.T)
            for place, each in enumerate(spreads)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            rows = quadratic_form(steps, gram) ** 3 / third**2
        return np.fmin(rows / self.within.inflation, self.within.df)
