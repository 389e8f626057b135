"""A model with its data: what was observed, times what moves, times a prior."""

import dataclasses
from typing import NamedTuple, TypedDict, Unpack

import jax
from jax import Array

from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.one_law import BY_SHAPES, OneLawLikelihood
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.prior import Prior
from jaxbeta.fitting.likelihoods.profiled import ProfiledLikelihood
from jaxbeta.fitting.likelihoods.row_terms import walled_terms
from jaxbeta.fitting.search.layout import SPREAD, Box, Layout
from jaxbeta.fitting.search.protocol import Likelihood
from jaxbeta.law import Family
from jaxbeta.regression.groups.covariance import factor_of
from jaxbeta.regression.groups.grouping import Designs, Grouping, Groups
from jaxbeta.regression.groups.likelihood import GroupedLikelihood
from jaxbeta.regression.model.likelihood import RegressionLikelihood
from jaxbeta.regression.model.predictors import Linking, Predictors, layout_of, with_spread
from jaxbeta.regression.model.rows import Rows
from jaxbeta.runtime.arrays import Flags, Floats, Integers, xp


class Covariates(NamedTuple):
    """All that a regression knows of some rows before their responses."""

    predictors: Predictors
    grouping: Grouping | None = None

    @property
    def layout(self) -> Layout:
        layout = layout_of(self.predictors)
        return with_spread(layout, self.grouping.design.shape[1]) if self.grouping else layout

    def take(self, index: Integers | Flags) -> "Covariates":
        return jax.tree.map(lambda leaf: leaf[index], self)


class _Changes(TypedDict, total=False):
    family: Family
    observed: Observed
    weights: Floats
    box: Box
    prior: Prior | None
    predictors: Predictors
    linking: Linking
    grouping: Grouping | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """With no predictors, every row has one law. The box bounds the parameters that users see."""

    family: Family = dataclasses.field(metadata={"static": True})
    observed: Observed
    weights: Floats
    box: Box
    prior: Prior | None = None
    predictors: Predictors = dataclasses.field(default_factory=dict)
    linking: Linking = dataclasses.field(default=BY_SHAPES, metadata={"static": True})
    grouping: Grouping | None = None

    @property
    def is_regression(self) -> bool:
        return bool(self.predictors)

    @property
    def is_profiled(self) -> bool:
        return not self.is_regression and self.observed.as_exact() is not None

    @property
    def layout(self) -> Layout:
        return self.covariates.layout if self.is_regression else ONE_LAW

    @property
    def map_box(self) -> Box:
        return self.box.part(self.layout.map)

    @property
    def work(self) -> int:
        """The cost of one pass over a data set, from which memory use is planned."""
        return self.weights.shape[-1] * self.observed.cost

    @property
    def rows(self) -> Rows:
        """A regression's terms, in its coefficients as they are."""
        return Rows(self.family, self.linking, self.observed, self.predictors)

    @property
    def covariates(self) -> Covariates:
        return Covariates(self.predictors, self.grouping)

    def replace(self, **changes: Unpack[_Changes]) -> "Problem":
        return dataclasses.replace(self, **changes)

    def take(self, index: Integers | Flags) -> "Problem":
        """The problem with these rows."""
        by_row = self.observed, self.weights, self.predictors, self.grouping
        observed, weights, predictors, grouping = jax.tree.map(lambda leaf: leaf[index], by_row)
        return self.replace(
            observed=observed, weights=weights, predictors=predictors, grouping=grouping
        )

    def without_groups(self) -> "Problem":
        return self.replace(grouping=None, box=self.box.part(slice(self.rows.layout.size)))

    def designs(self) -> Designs:
        assert self.grouping is not None
        return self.grouping.designs(self.rows)

    def groups(self, parameters: Floats) -> Groups:
        """The rows by group, at these values of the parameters that users see."""
        assert self.grouping is not None
        factor = factor_of(parameters[self.layout.index(*SPREAD)])
        return Groups.of(self.rows, self.weights, self.grouping, parameters, factor)

    def between_ends(self) -> "Problem":
        """The problem without its rows at exactly 0 and 1."""
        return self.take(self.observed.outcome().between)

    def likelihood(self, profiles: bool = True) -> Likelihood:
        """If it ``profiles``, α and β are solved for where they can be, and are not climbed."""
        if self.grouping:
            return GroupedLikelihood.of(
                self.rows, self.weights, self.box, self.prior, self.grouping
            )
        if self.is_regression:
            return RegressionLikelihood.of(self.rows, self.weights, self.box, self.prior)
        if profiles and (exact := self.observed.as_exact()) is not None:
            return ProfiledLikelihood.of(self.family, exact, self.weights, self.box, self.prior)
        return OneLawLikelihood.of(self.family, self.observed, self.weights, self.box, self.prior)

    def log_likelihood_and_objective(
        self, parameters: Array, stiffness: float
    ) -> tuple[Floats, Floats]:
        """For one law, as plain sums that JAX can differentiate in the data too."""
        terms = walled_terms(self.family.law(*parameters), self.observed, stiffness)
        objective = xp.sum(self.weights * terms.value)
        if self.prior is not None:
            map_ = parameters[self.layout.map]
            objective += self.prior.derivatives(map_, self.map_box.fixed).logs.sum()
        return xp.sum(self.weights * terms.log_likelihood), objective
