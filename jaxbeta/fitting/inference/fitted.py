"""The record of a fitted model, of which everything in this folder is a function."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from jaxbeta.distributions.families import CLASSES
from jaxbeta.fitting.binomial_limit import as_beta, binomial_rows
from jaxbeta.fitting.eager import sharing_code
from jaxbeta.fitting.inference.criteria import Criteria
from jaxbeta.fitting.inference.laws import FittedLaws
from jaxbeta.fitting.inference.significance import Rule
from jaxbeta.fitting.inputs.observations import MASSES, DataScale
from jaxbeta.fitting.likelihoods.parameters import UNIT, Parameters
from jaxbeta.fitting.likelihoods.problem import Covariates, Problem
from jaxbeta.fitting.search.estimate import Estimate, Status
from jaxbeta.fitting.search.layout import MAP, SPREAD, Group, Layout
from jaxbeta.law import Family
from jaxbeta.regression.groups.grouping import Grouping
from jaxbeta.regression.groups.integral import Accuracy
from jaxbeta.regression.groups.mixed_rows import MixedRows
from jaxbeta.regression.groups.posteriors import Posteriors
from jaxbeta.regression.groups.row_effects import RowEffects
from jaxbeta.regression.inference.prediction import Predicted, PredictedRows
from jaxbeta.regression.inference.sandwich import Sampling, Sandwich
from jaxbeta.regression.model.predictors import Predictors, linear_values, shifted
from jaxbeta.runtime.arrays import Flags
from jaxbeta.runtime.host import host_scope


@dataclasses.dataclass(frozen=True, eq=False)
class FittedModel(Criteria[float, Status, bool]):
    """One ``Fit`` or ``Regression``, with its data.

    Parameters come in two orders. ``vector`` and the problem's box have ``layout``. ``names`` and
    ``cov`` have ``listing``, which lacks what the family lacks, and adds any constant masses.
    """

    parameters: Parameters
    params: dict[str, float]
    stderr: dict[str, float]
    cov: np.ndarray
    log_likelihood: float
    n: float
    status: Status
    fixed: tuple[str, ...]
    scale: DataScale
    problem_if_kept: Problem | None  # a row of a batch has none
    newton_took_over: bool
    sandwich: Sandwich | None = None

    @property
    def family(self) -> Family:
        return self.parameters.family

    @property
    def n_parameters(self) -> int:
        return len(self.parameters.places) - len(self.fixed) + self.scale.mass_parameters

    # The data.

    @property
    def has_data(self) -> bool:
        return self.problem_if_kept is not None

    @property
    def problem(self) -> Problem:
        """With every row. Only a regression keeps those on a constant mass."""
        assert self.problem_if_kept is not None
        return self.problem_if_kept

    @cached_property
    def searched(self) -> Problem:
        """The problem as the search saw it: without any rows on a constant mass."""
        has_more = self.scale.masses and self.problem.is_regression
        return self.problem.between_ends() if has_more else self.problem

    @property
    def is_searched(self) -> Flags:
        """A row on a constant mass says nothing of the other parameters."""
        return self.problem.observed.outcome().between | (not self.scale.masses)

    @cached_property
    def binomial_rows(self) -> np.ndarray:
        """Which searched rows are counts at the binomial limit; one False if none can be."""
        if not self.has_data or self.status != Status.BOUNDARY:
            return np.zeros(1, bool)
        return binomial_rows(self.searched, self.vector)

    # The parameters.

    @property
    def layout(self) -> Layout:
        return self.parameters.layout

    @cached_property
    def vector(self) -> np.ndarray:
        return self.parameters.vector(self.params)

    @cached_property
    def names_by_group(self) -> dict[Group, list[str]]:
        return self.parameters.names | ({"masses": list(MASSES)} if self.scale.masses else {})

    @cached_property
    def names(self) -> list[str]:
        return [name for names in self.names_by_group.values() for name in names]

    @cached_property
    def listing(self) -> Layout:
        return Layout.of({group: len(names) for group, names in self.names_by_group.items()})

    @cached_property
    def shared(self) -> list[str]:
        """The names of those of γ, δ and the constant masses that the model has."""
        return [*self.parameters.names_in(*MAP), *self.scale.mass_names]

    @property
    def masses(self) -> tuple[float, float] | None:
        """The chances of 0 and 1, if they are constants."""
        return self.scale.masses and (self.params["zero"], self.params["one"])

    # Their errors.

    @property
    def model_cov(self) -> np.ndarray:
        """The inverse information, also under a sandwich."""
        return self.cov if self.sandwich is None else self.sandwich.bread

    @property
    def sampling(self) -> Sampling:
        return (self.sandwich and self.sandwich.sampling) or Sampling()

    @cached_property
    def rule(self) -> Rule:
        return Rule.of(self.searched, self.sampling.by_weight) if self.has_data else Rule()

    # Any random effects.

    @property
    def spread(self) -> np.ndarray:
        """Their standard deviations, and any correlation."""
        return self.vector[self.layout.index(*SPREAD)]

    @property
    def groups_vary(self) -> bool:
        is_finite = np.isfinite(self.vector).all()
        return bool(
            "sd" in self.layout.slices and self.vector[self.layout["sd"]].any() and is_finite
        )

    @cached_property
    def evaluated(self) -> Problem:
        """``searched``, in the family whose compiled code the search used."""
        return as_beta(self.searched) if self.binomial_rows.all() else sharing_code(self.searched)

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
        return RowEffects.of(grouping, posteriors, self.spread)

    def _posteriors_in(self, problem: Problem) -> Posteriors:
        assert self.problem.grouping is not None
        return Posteriors(
            problem, self.vector, Accuracy.exact(self.problem.grouping.codes.max() + 1)
        )

    def _at_own_effects(self, problem: Problem) -> Predictors:
        effects = self.row_effects(problem.grouping)
        return shifted(problem.predictors, effects.means) if effects else problem.predictors

    # The laws.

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
        return PredictedRows(self.family, self.problem.linking, self.scale.bounds, linear, shared)

    @property
    def laws(self) -> FittedLaws:
        """On the data's own scale: one for each of a regression's rows, or one for all."""
        if self.parameters.coefficients:
            return self.predicted().laws
        return FittedLaws.of(self.family, self.params, self.scale)

    @property
    def unit_laws(self) -> FittedLaws:
        """Those of ``searched``: on the unit scale, and without any constant masses."""
        if not self.parameters.coefficients:
            return self.laws.on_scale((0, 1), None)
        return self.unit_laws_at(self._at_own_effects(self.searched))

    def unit_laws_at(self, predictors: Predictors) -> FittedLaws:
        predicted = self.predicted(predictors)
        return predicted.laws.on_scale((0, 1), predicted.linking.ends and predicted.masses)


def initial_values(model: FittedModel, sites: Mapping[str, str]) -> dict[str, float]:
    """The estimates, just inside any edge, and what follows from them. ``sites`` renames them."""
    values = {
        name: min(max(value, 0.01), 0.99) if model.parameters.range(name) == UNIT else value
        for name, value in model.params.items()
    }
    with host_scope():
        unit = CLASSES[model.family.name](*(values[name] for name in model.family.parameters))
        values |= {"mean": float(unit.mean), "concentration": values["alpha"] + values["beta"]}
    if unknown := sorted(set(sites) - set(values)):
        raise ValueError(f"This fit has no {', '.join(unknown)}. It can set {', '.join(values)}.")
    return {sites.get(name, name): value for name, value in values.items()}


class Reported(NamedTuple):
    """On the data's own scale, with any constant masses."""

    params: dict[str, float]
    cov: np.ndarray
    log_likelihood: float
    n: float
    status: Status

    @classmethod
    def of(
        cls, estimate: Estimate, parameters: Parameters, scale: DataScale, searched: float
    ) -> "Reported":
        """``searched`` is the total weight of the rows that are not on a constant mass."""
        params, order = parameters.named(estimate.parameters), parameters.order
        cov = np.asarray(estimate.reported_covariance())[np.ix_(order, order)]
        log_likelihood = float(estimate.log_likelihood) + scale.constant
        n = searched + sum(scale.masses or ())
        if scale.masses:
            # The likelihood splits into a trinomial part and the rest.
            counts, shares = np.array([*scale.masses, searched]), np.divide(scale.masses, n)
            params |= zip(MASSES, shares.tolist(), strict=True)
            cov = linalg.block_diag(cov, (np.diag(shares) - np.outer(shares, shares)) / n)
            known = np.diag(cov) > 0
            cov = np.where(known[:, None] & known, cov, np.nan)
            log_likelihood += float(special.xlogy(counts, counts / n).sum())
        return cls(params, cov, log_likelihood, whole_if_possible(n), Status(int(estimate.status)))


def whole_if_possible(n: float) -> float:
    return int(n) if float(n).is_integer() else n


def standard_errors(names: list[str], cov: np.ndarray) -> dict[str, float]:
    return dict(zip(names, np.sqrt(np.diag(cov)).tolist(), strict=True))
