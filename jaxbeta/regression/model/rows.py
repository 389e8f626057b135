"""Each row's term and its derivatives, where linear predictors place the rows' laws.

The chain is: coefficients → predictors → (link) → location and concentration → α and β → a term.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxbeta.fitting.likelihoods.derivatives import Derivatives
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.row_terms import RowTerms, row_derivatives, row_terms
from jaxbeta.fitting.search.layout import MAP, Layout
from jaxbeta.law import Family
from jaxbeta.regression.model.ends import OF_ENDS, Predictor, end_derivatives, log_shares
from jaxbeta.regression.model.links import LINKS, Logit
from jaxbeta.regression.model.predictors import (
    Linear,
    Linking,
    Predictors,
    layout_of,
    linear_values,
    shifted,
)
from jaxbeta.regression.model.shapes import (
    LocationConcentration,
    RowLaws,
    in_location_and_concentration,
)
from jaxbeta.runtime.arrays import Floats, Integers, is_traced, xp
from jaxbeta.runtime.trees import Tree

CERTAIN = 33.0  # a logit, just short of those at which the chance rounds to 1
_LEAST_LOG_SHAPE, _LEAST_CERTAIN = (
    -25.0,
    12.0,
)  # a count's probability is NaN below a shape of 1e-12


class _Evaluated(NamedTuple):
    """The rows, at some values of the parameters."""

    linear: dict[Predictor, Floats]
    logit: Logit
    laws: RowLaws
    observed: Observed  # with a harmless value in place of a 0 or 1 that has a predictor


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """A regression's ``RowModel``. Every array has one entry for each row on its first axis."""

    family: Family = dataclasses.field(metadata={"static": True})
    linking: Linking = dataclasses.field(metadata={"static": True})
    observed: Observed
    predictors: Predictors

    @cached_property
    def layout(self) -> Layout:
        """That of the parameters."""
        return layout_of(self.predictors)

    @cached_property
    def row_layout(self) -> Layout:
        """That of a row's derivatives: one for each predictor, and two for any map.

        Those two are in its left and right end slopes, which stand in for γ and δ.
        """
        layout = Layout.of(dict.fromkeys(self.layout.slices, 1))
        return layout if self.family.degree > 1 else layout.without(*MAP)

    def designs(self) -> list[Floats]:
        """For each entry of ``row_layout``, the design that takes the parameters to it."""
        ones = xp.ones_like(self.predictors["location"].offset)[:, None]
        designs = dict.fromkeys(MAP, ones)
        for name, (design, _) in self.predictors.items():
            designs[name] = design
        return [designs[block] for block in self.row_layout.slices]

    def take(self, index: Integers) -> "Rows":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def shifted(self, change: Floats) -> "Rows":
        """With this added to the first predictor."""
        return dataclasses.replace(self, predictors=shifted(self.predictors, change))

    def frozen(self, parameters: Floats) -> "Rows":
        """With each predictor's value as its offset. The only parameters left are the map."""
        linear = linear_values(self.predictors, parameters)
        predictors = {
            name: Linear(values[:, None][:, :0], values) for name, values in linear.items()
        }
        return dataclasses.replace(self, predictors=predictors)

    def movement(self, step: Floats) -> Floats:
        """For each coefficient's entry in a step, the most that it moves a row's predictor."""
        layout = self.layout
        reach = layout.without(*MAP).joined(
            {name: xp.abs(design).max(axis=0) for name, (design, _) in self.predictors.items()}
        )
        return step[layout.others] * reach

    def terms(self, parameters: Floats, stiffness: Floats | float) -> RowTerms:
        """The parameters may have leading axes."""
        return self._terms(self._evaluated(parameters), stiffness)

    def expanded(
        self, parameters: Floats, stiffness: Floats | float
    ) -> tuple[RowTerms, Derivatives]:
        """The terms, and their derivatives with ``row_layout`` on leading axes."""
        at = self._evaluated(parameters)
        return self._terms(at, stiffness), self._derivatives(at, stiffness)

    def _evaluated(self, parameters: Floats) -> _Evaluated:
        layout, linear = self.layout, linear_values(self.predictors, parameters)
        logit = LINKS[self.linking.link].logit(linear["location"])
        logit = self._short_of_certain(logit, linear["concentration"])
        gamma, delta = parameters[..., layout["gamma"]], parameters[..., layout["delta"]]
        located = LocationConcentration(logit.value, linear["concentration"], gamma, delta)
        laws = located.parameters(self.family, self.linking.target)
        return _Evaluated(linear, logit, laws, self._at_ends(self.observed, 0.5))

    def _short_of_certain(self, logit: Logit, log_concentration: Floats) -> Logit:
        """A count of none or all is certain long before a shape underflows, so it is held there."""
        if not self.observed.has_noise or is_traced((self.observed, logit, log_concentration)):
            return logit
        (rates, _), (value, rate, bend) = self.observed.shown(), logit
        farthest = CERTAIN + np.log(np.maximum(self.observed.trials(), 1))
        far = np.clip(log_concentration - _LEAST_LOG_SHAPE, _LEAST_CERTAIN, farthest)
        is_held = ((rates == 0) & (value < -far)) | ((rates == 1) & (value > far))
        if not is_held.any():
            return logit
        held = np.where(is_held, np.copysign(far, value), value)
        return Logit(held, np.where(is_held, 0, rate), np.where(is_held, 0, bend))

    def _at_ends(self, by_row: Tree, value: float) -> Tree:
        """With this value in the rows at 0 and 1, if predictors set the chances of those."""
        if self.linking.ends is None:
            return by_row
        between = self.observed.outcome().between
        return jax.tree.map(lambda leaf: xp.where(between, leaf, value), by_row)

    def _terms(self, at: _Evaluated, stiffness: Floats | float) -> RowTerms:
        terms = self._at_ends(row_terms(self.family, at.laws, at.observed, stiffness), 0)
        if self.linking.ends is None:
            return terms
        share = log_shares(self.linking.ends, at.linear).of(self.observed.outcome())
        return RowTerms(terms.value + share, terms.log_likelihood + share, terms.log_slope)

    def _derivatives(self, at: _Evaluated, stiffness: Floats | float) -> Derivatives:
        whole, own = self.row_layout, location_layout(self.family)
        in_shapes = row_derivatives(self.family, at.laws, at.observed, stiffness)
        between = in_location_and_concentration(
            self.family, self.linking.target, at.laws, in_shapes
        )
        if not LINKS[self.linking.link].is_logit:
            between = _through_link(between, own, at.logit)
        between = _embedded(self._at_ends(between, 0), own, whole)
        if self.linking.ends is None:
            return between
        of_ends = end_derivatives(self.linking.ends, self.observed.outcome(), at.linear)
        of_ends = _embedded(of_ends, OF_ENDS, whole)
        return Derivatives(between.gradient + of_ends.gradient, between.hessian + of_ends.hessian)


def location_layout(family: Family) -> Layout:
    """That of the derivatives that ``in_location_and_concentration`` gives."""
    layout = Layout.of({"location": 1, "concentration": 1, **MAP})
    return layout if family.degree > 1 else layout.without(*MAP)


def _through_link(in_logit: Derivatives, layout: Layout, logit: Logit) -> Derivatives:
    """From the location's logit z to its predictor: f′ = f_z z′, and f″ = f_zz z′² + f_z z″."""
    (gradient, hessian), (_, rate, bend) = in_logit, logit
    is_location = layout.mask("location")[:, None]
    rates = xp.where(is_location, rate, 1)
    curved = xp.where(is_location & is_location[:, None], gradient[layout["location"]] * bend, 0)
    return Derivatives(gradient * rates, hessian * rates * rates[:, None] + curved)


def _embedded(derivatives: Derivatives, part: Layout, whole: Layout) -> Derivatives:
    gradient, hessian = derivatives
    return Derivatives(whole.embedded(part, gradient), whole.embedded(part, hessian, axes=2))
