"""The record of a fitted regression, of which everything in this folder is a function."""

import dataclasses
from functools import cached_property
from typing import cast

import numpy as np
from scipy import linalg

from jaxbeta.fitting.eager import sharing_code
from jaxbeta.fitting.inference.fitted import FittedModel, Reported, standard_errors
from jaxbeta.fitting.inference.laws import FittedLaws
from jaxbeta.fitting.inference.significance import Reference
from jaxbeta.fitting.inputs.observations import MASSES
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.search.estimate import Estimate, Status, is_converged
from jaxbeta.fitting.search.layout import MAP, Layout
from jaxbeta.law import FAMILIES
from jaxbeta.regression.binomial_limit import binomial_rows
from jaxbeta.regression.centring import Centred, Centring
from jaxbeta.regression.groups.covariance import factor_of
from jaxbeta.regression.groups.grouping import Grouping, runs
from jaxbeta.regression.groups.integral import Accuracy
from jaxbeta.regression.groups.mixed_rows import MixedRows
from jaxbeta.regression.groups.posteriors import Posteriors
from jaxbeta.regression.groups.row_effects import RowEffects
from jaxbeta.regression.inference.prediction import Predicted, PredictedRows
from jaxbeta.regression.model.predictors import (
    PREDICTORS,
    SD_COR,
    Predictors,
    linear_values,
    shifted,
)
from jaxbeta.regression.problem import Covariates, RegressionProblem
from jaxbeta.regression.sandwich.sampling import Sampling, Sandwich
from jaxbeta.regression.separation import Separation, limit_beyond
from jaxbeta.regression.solve import solve
from jaxbeta.runtime.arrays import Flags, Floats

_REACHED = 1e-3  # a difference in the log-likelihood


@dataclasses.dataclass(frozen=True, eq=False)
class FittedRegression(FittedModel):
    """One ``Regression``, with its data.

    Parameters come in two orders. ``vector`` and the problem's box have ``layout``. ``names`` and
    ``cov`` have ``reported_layout``, which lacks what the family lacks, and adds constant masses.

    Only what names a coefficient needs the user's own columns. All else should use ``centred``.
    """

    sandwich: Sandwich | None = None
    as_centred: Centred | None = None  # None if its columns need no centring
    # From a formula's designs to those of this model.
    centring: Centring = dataclasses.field(default_factory=lambda: Centring({}))

    @cached_property
    def centred(self) -> "FittedRegression":
        """The same fit on centred columns. New rows must pass through its ``centring``."""
        if self.as_centred is None:
            return self
        bases, params, cov, model_cov = self.as_centred
        return dataclasses.replace(
            self,
            params=params,
            stderr=standard_errors(self.names, cov),
            cov=cov,
            problem_if_kept=Centring(bases).problem(self.problem),
            sandwich=self.sandwich and self.sandwich._replace(bread=model_cov),
            as_centred=None,
            centring=Centring(bases),
        )

    @cached_property
    def from_centred(self) -> np.ndarray:
        """The Jacobian of its parameters in those of ``centred``, in the ``reported_layout``."""
        centred, order = self.centred, self.parameters.order
        _, rates = centred.centring.uncentred(self.layout, centred.vector)
        return linalg.block_diag(rates[np.ix_(order, order)], np.eye(len(self.scale.mass_names)))

    @property
    def problem(self) -> RegressionProblem:
        """With every row, even those on a constant mass."""
        return cast(RegressionProblem, self.problem_if_kept)

    @cached_property
    def searched(self) -> RegressionProblem:
        return self.problem.between_ends() if self.scale.masses else self.problem

    @cached_property
    def binomial_rows(self) -> np.ndarray:
        if self.status == Status.BOUNDARY or self.separation or self.problem.is_bernoulli:
            return binomial_rows(self.searched, self.vector)
        return np.zeros(1, bool)

    @cached_property
    def separation(self) -> Separation | None:
        """That of the ``centred`` problem, if it is why the fit has no maximum."""
        if self.as_centred:
            return self.centred.separation
        if self.status != Status.MAX_STEPS:
            return None
        return Separation.of(self.searched, self.vector, is_level=False)

    @cached_property
    def limit(self) -> Estimate | None:
        """The centred estimate at the end of a separation, if the fit has its log-likelihood."""
        if self.as_centred:
            return self.centred.limit
        if self.separation is None:
            return None
        limit = self.separation.limit(self.vector, explores=False)
        total = float(self.searched.weights.sum())
        height = Reported.of(limit, self.parameters, self.scale, total).log_likelihood
        is_reached = is_converged(limit.status) and abs(height - self.log_likelihood) < _REACHED
        return limit if is_reached else None

    @property
    def has_supremum(self) -> bool:
        return self.converged or self.limit is not None

    @cached_property
    def running(self) -> dict[str, float]:
        """The coefficients that a separation leaves open, each with a way in which it can run off.

        That is 1 or −1, or 0 if it need not.
        """
        if self.separation is None:
            return {}
        _, rates = self.centred.centring.uncentred(self.layout, self.centred.vector)
        is_open = abs(rates[:, self.separation.unseen.places]).sum(axis=1) > 0
        signs = self.parameters.named(np.sign(self.runaway))
        return {name: signs[name] for name, at in self.parameters.places.items() if is_open[at]}

    @cached_property
    def runaway(self) -> np.ndarray:
        """The direction of a separation, in the user's own parameters."""
        assert self.separation is not None
        _, rates = self.centred.centring.uncentred(self.layout, self.centred.vector)
        return np.asarray(rates @ self.separation.direction)

    @property
    def coefficients(self) -> list[str]:
        """The names of all the predictors' coefficients."""
        return self.parameters.names_in(*PREDICTORS)

    @cached_property
    def reference(self) -> Reference:
        """That of a linear model of its size, for what has no contrast: γ, δ and score tests.

        It is the only one of a stored fit that has a prior and is not corrected.
        """
        problem = self.searched
        if not (self.is_corrected or problem.prior) or self.binomial_rows.all():
            return Reference()
        total = 0 if self.sampling.by_weight else float(problem.weights.sum())
        rows = max(total, len(problem.weights))
        df = max(rows - int(np.sum(~problem.box.fixed)), 1)
        return Reference(df, rows / df)

    @property
    def is_searched(self) -> Flags:
        """A row on a constant mass says nothing of the other parameters."""
        return self.problem.observed.outcome().between | (not self.scale.masses)

    @cached_property
    def reported_layout(self) -> Layout:
        return Layout.of({block: len(names) for block, names in self.names_by_block.items()})

    @cached_property
    def shared(self) -> list[str]:
        """The names of those of γ, δ and the constant masses that the model has."""
        return [*self.parameters.names_in(*MAP), *self.scale.mass_names]

    @property
    def model_cov(self) -> np.ndarray:
        """The inverse information, also under a sandwich."""
        return self.cov if self.sandwich is None else self.sandwich.bread

    @property
    def sampling(self) -> Sampling:
        return (self.sandwich and self.sandwich.sampling) or Sampling()

    @property
    def sd_cor(self) -> np.ndarray:
        """Their standard deviations, and any correlation."""
        return self.vector[self.layout.index(*SD_COR)]

    @property
    def groups_vary(self) -> bool:
        is_finite = np.isfinite(self.vector).all()
        return bool(
            "sd" in self.layout.slices and self.vector[self.layout["sd"]].any() and is_finite
        )

    @cached_property
    def evaluated(self) -> RegressionProblem:
        """``searched``, in the family whose compiled code the search used."""
        return self.searched.as_beta() if self.binomial_rows.all() else sharing_code(self.searched)

    @cached_property
    def posteriors(self) -> Posteriors | None:
        """Those of all the fitted groups, if they vary."""
        return self._posteriors_in(self.evaluated) if self.groups_vary else None

    def row_effects(self, grouping: Grouping | None) -> RowEffects | None:
        """For rows in these groups; None if groups do not vary."""
        if grouping is None or self.searched.grouping is None or not self.groups_vary:
            return None
        is_needed, posteriors = np.isin(self.searched.grouping.codes, grouping.codes), None
        if is_needed.all():
            posteriors = self.posteriors
        elif is_needed.any():
            posteriors = self._posteriors_in(self.evaluated.take(is_needed))
        return RowEffects.of(grouping, posteriors, self.sd_cor)

    def _posteriors_in(self, problem: RegressionProblem) -> Posteriors:
        assert self.problem.grouping is not None
        return Posteriors(
            problem, self.vector, Accuracy.exact(self.problem.grouping.codes.max() + 1)
        )

    def _at_own_effects(self, problem: RegressionProblem) -> Predictors:
        effects = self.row_effects(problem.grouping)
        return shifted(problem.predictors, effects.means) if effects else problem.predictors

    def averaged(self, covariates: Covariates | None = None) -> Predicted:
        """A regression's new rows, or else its own, with any effects integrated out."""
        predictors, grouping = covariates or self.problem.covariates
        rows, effects = self.predicted(predictors), self.row_effects(grouping)
        return MixedRows(rows, effects) if effects else rows

    def predicted(self, predictors: Predictors | None = None) -> PredictedRows:
        """At these predictors; or else for its own rows, with each group at its mean effects."""
        linear = linear_values(predictors or self._at_own_effects(self.problem), self.vector)
        shared = dict(zip(("gamma", "delta"), self.vector[self.layout.map], strict=True))
        shared |= zip(MASSES, self.masses or (), strict=False)
        is_logistic = self.problem.is_bernoulli and self.binomial_rows.all()
        family = FAMILIES["beta"] if is_logistic else self.family  # which has every mean
        return PredictedRows(family, self.problem.linking, self.scale.bounds, linear, shared)

    def unit_laws_at(self, predictors: Predictors) -> FittedLaws:
        predicted = self.predicted(predictors)
        return predicted.laws.on_scale((0, 1), predicted.linking.ends and predicted.masses)

    @property
    def laws(self) -> FittedLaws:
        return self.predicted().laws

    @cached_property
    def unit_laws(self) -> FittedLaws:
        if self.as_centred:
            return self.centred.unit_laws
        return self.unit_laws_at(self._at_own_effects(self.searched))

    def solve(self, problem: Problem, start: Floats | None) -> Estimate:
        problem = cast(RegressionProblem, problem)
        centring = self._centring_of(problem)
        start = None if start is None else centring.centred(problem.layout, start)
        return centring.estimate(problem, solve(centring.problem(problem), start=start))

    def _centring_of(self, problem: RegressionProblem) -> Centring:
        """A refit needs its own, since it may hold other parameters."""
        return Centring.of(problem) if self.as_centred else Centring({})

    def settled(self, problem: Problem, searched: Estimate) -> Estimate:
        """A coefficient that a separation runs off with is infinite here."""
        problem = cast(RegressionProblem, problem)
        centring, layout = self._centring_of(problem), problem.layout
        centred = searched._replace(parameters=centring.centred(layout, searched.parameters))
        found, separation = limit_beyond(centring.problem(problem), centred, explores=False)
        if found is centred:
            return searched
        limit = centring.estimate(problem, found)
        if separation is None:
            return limit
        direction = centring.uncentred(layout, found.parameters)[1] @ separation.direction
        infinite = np.copysign(np.inf, direction)
        return limit._replace(parameters=np.where(direction == 0, limit.parameters, infinite))

    def resampled(self, generator: np.random.Generator) -> tuple[Problem, np.ndarray]:
        """Whole groups are drawn, if there are any. One that is drawn twice counts as two."""
        if self.problem.grouping is None:
            return super().resampled(generator)
        codes, design = self.problem.grouping
        sizes = np.bincount(codes)
        chosen = generator.integers(len(sizes), size=len(sizes))
        starts = np.cumsum(sizes) - sizes
        rows = np.argsort(codes, kind="stable")[runs(starts[chosen], sizes[chosen])]
        numbers = np.repeat(np.arange(len(sizes)), sizes[chosen])
        drawn = self.problem.take(rows).replace(grouping=Grouping(numbers, design[rows]))
        zero, one, _ = drawn.observed.outcome()
        masses = np.average([zero, one], axis=1, weights=drawn.weights)
        return drawn.between_ends() if self.scale.masses else drawn, masses

    def laws_to_simulate(self, generator: np.random.Generator) -> FittedLaws:
        """Each group gets new effects."""
        if self.searched.grouping is None or not self.groups_vary:
            return self.unit_laws
        codes, design = self.searched.grouping
        deviates = generator.normal(size=(codes.max() + 1, design.shape[1]))
        effects = deviates @ factor_of(self.sd_cor).T
        return self.unit_laws_at(
            shifted(self.searched.predictors, np.sum(design * effects[codes], 1))
        )
