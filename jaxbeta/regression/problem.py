"""A ``Problem`` whose rows have linear predictors, and perhaps groups."""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxbeta.fitting.likelihoods.observed.counts import OneTrial
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.likelihoods.row_terms import RowTerms
from jaxbeta.fitting.search.layout import MAP, Layout
from jaxbeta.fitting.search.protocol import Likelihood
from jaxbeta.law import FAMILIES, IDENTITY
from jaxbeta.regression.groups.covariance import factor_of
from jaxbeta.regression.groups.grouping import Designs, Grouping, Groups
from jaxbeta.regression.groups.likelihood import GroupedLikelihood
from jaxbeta.regression.model.likelihood import RegressionLikelihood
from jaxbeta.regression.model.predictors import SD_COR, Linking, Predictors, layout_of, with_sd_cor
from jaxbeta.regression.model.rows import Rows
from jaxbeta.runtime.arrays import Flags, Floats, Integers


class Covariates(NamedTuple):
    """All that a regression knows of some rows before their responses."""

    predictors: Predictors
    grouping: Grouping | None = None

    @property
    def layout(self) -> Layout:
        layout = layout_of(self.predictors)
        return with_sd_cor(layout, self.grouping.design.shape[1]) if self.grouping else layout

    def take(self, index: Integers | Flags) -> "Covariates":
        return jax.tree.map(lambda leaf: leaf[index], self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class RegressionProblem(Problem):
    predictors: Predictors
    linking: Linking = dataclasses.field(metadata={"static": True})
    grouping: Grouping | None = None

    @property
    def is_profiled(self) -> bool:
        return False

    @property
    def is_traceable(self) -> bool:
        return self.grouping is None

    @property
    def layout(self) -> Layout:
        return self.covariates.layout

    def take(self, index: Integers | Flags) -> Self:
        return super().take(index).replace(**self.covariates.take(index)._asdict())

    def likelihood(self, solves_shapes: bool = True) -> Likelihood:
        arguments = self.rows, self.weights, self.box, self.prior
        if self.grouping:
            return GroupedLikelihood.of(*arguments, self.grouping)
        return RegressionLikelihood.of(*arguments)

    def terms(self, parameters: Floats, stiffness: float) -> RowTerms:
        return self.rows.terms(parameters, stiffness)

    @property
    def rows(self) -> Rows:
        """The terms, in the coefficients as they are."""
        return Rows(self.family, self.linking, self.observed, self.predictors)

    @property
    def covariates(self) -> Covariates:
        return Covariates(self.predictors, self.grouping)

    @property
    def is_bernoulli(self) -> bool:
        """Whether every row is a count of one trial, whose chance is its mean whatever its law."""
        return self.observed.has_noise and bool(np.all(self.observed.trials() <= 1))

    def holding(self, places: np.ndarray, parameters: Floats) -> Self:
        """With the parameters in these places held at their values."""
        is_held = np.isin(np.arange(len(parameters)), places)
        return self.replace(box=self.box.holding(is_held, parameters))

    def as_beta(self) -> Self:
        """The same problem in the beta family. For binomial counts all families are one."""
        layout = self.layout
        identity = layout.embedded(layout.only(*MAP), np.array(IDENTITY))
        box = self.box.holding(layout.mask(*MAP), identity)
        return self.replace(family=FAMILIES["beta"], box=box, prior=None)

    def quickest(self) -> Self:
        """The same likelihood, but in closed form for rows of one trial."""
        if not self.is_bernoulli:
            return self
        return self.as_beta().replace(observed=OneTrial(*self.observed.columns))

    def without_groups(self) -> Self:
        return self.replace(grouping=None, box=self.box.part(slice(self.rows.layout.size)))

    def designs(self) -> Designs:
        assert self.grouping is not None
        return self.grouping.designs(self.rows)

    def groups(self, parameters: Floats) -> Groups:
        """The rows by group, at these values of the parameters that users see."""
        assert self.grouping is not None
        factor = factor_of(parameters[self.layout.index(*SD_COR)])
        return Groups.of(self.rows, self.weights, self.grouping, parameters, factor)
