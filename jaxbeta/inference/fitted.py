"""The record of a fitted model, of which everything in this folder is a function."""

import dataclasses
from functools import cached_property

import numpy as np

from jaxbeta.execution.binomial_limit import binomial_rows
from jaxbeta.inference.criteria import Criteria
from jaxbeta.inference.laws import FittedLaws
from jaxbeta.inference.prediction import PredictedRows
from jaxbeta.inference.sandwich import Sampling, Sandwich
from jaxbeta.inference.significance import Rule
from jaxbeta.inputs.scale import MASSES, DataScale
from jaxbeta.law import Family
from jaxbeta.likelihoods.parameters import Parameters
from jaxbeta.likelihoods.predictors import Predictors, linear_values
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.search.layout import MAP, Group, Layout
from jaxbeta.search.status import Status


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

    # The laws.

    def predicted(self, predictors: Predictors | None = None) -> PredictedRows:
        """For a regression's new rows, or else for its own."""
        linear = linear_values(predictors or self.problem.predictors, self.vector)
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
        predicted = self.predicted(self.searched.predictors)
        return predicted.laws.on_scale((0, 1), predicted.linking.ends and predicted.masses)
