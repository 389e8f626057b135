"""A likelihood that is a weighted sum over rows, with none of its parameters profiled out."""

import dataclasses
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from jaxbeta.fitting.likelihoods.derivatives import Derivatives
from jaxbeta.fitting.likelihoods.objective import Objective, in_chart
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.row_terms import RowTerms
from jaxbeta.fitting.search.chart import Chart
from jaxbeta.fitting.search.expansion import Expansion
from jaxbeta.fitting.search.grid import LEVELS
from jaxbeta.fitting.search.layout import MAP, Layout
from jaxbeta.fitting.search.protocol import Margins, Span
from jaxbeta.numerics.quantiles import Ranked
from jaxbeta.runtime.arrays import Floats, Integer, xp
from jaxbeta.runtime.chunks import matmul_in_chunks, reduce_chunks

_WIDTH, _WIDTH_OF_VALUES = 16, 2  # numbers in flight for each term, with derivatives and without


class RowModel(Protocol):
    """How the parameters give each row its law. It is a pytree, with rows on every first axis."""

    @property
    def observed(self) -> Observed: ...

    @property
    def layout(self) -> Layout:
        """That of the parameters."""

    def terms(self, parameters: Floats, stiffness: Floats | float) -> RowTerms:
        """The parameters may have leading axes."""

    def expanded(
        self, parameters: Floats, stiffness: Floats | float
    ) -> tuple[RowTerms, Derivatives]:
        """With derivatives in a few numbers of each row's own, the last in any end slopes."""

    def designs(self) -> list[Floats]:
        """For each of those numbers, the matrix that takes the parameters to it."""

    def movement(self, step: Floats) -> Floats:
        """For each entry of a step but the map's, the most that it moves one of those numbers."""


AnyRows = TypeVar("AnyRows", bound=RowModel)


class RowSums(NamedTuple):
    """What some rows give."""

    totals: Floats  # of the value, of the log-likelihood, and of sizes that bound its rounding
    derivatives: Derivatives
    least_log_slope: Floats

    def merged(self) -> "RowSums":
        """From those of several chunks, stacked on a leading axis."""
        derivatives = Derivatives(*(part.sum(axis=0) for part in self.derivatives))
        return RowSums(self.totals.sum(axis=0), derivatives, self.least_log_slope.min())


@dataclasses.dataclass(frozen=True)
class RowwiseLikelihood(Objective, Generic[AnyRows]):
    rows: AnyRows

    has_cusps = False

    @property
    def layout(self) -> Layout:
        return self.rows.layout

    @property
    def inner_weights(self) -> Floats:
        return self.weights * self.rows.observed.outcome().between

    def span(self) -> Span:
        return self.rows.observed.span()

    @property
    def is_long(self) -> bool:
        return False

    @property
    def margins(self) -> Margins:
        return Margins()

    def bin_means(self) -> Floats:
        return Ranked.of(self.span().middle, self.inner_weights).means_between(LEVELS)

    def gaps_near(self, x: Floats, count: int) -> Floats:
        return Ranked.of(self.span().middle, self.inner_weights).gaps_near(x, count)

    def movement(self, step: Floats) -> Floats:
        return self.rows.movement(step)

    def value_of_data(
        self, position: Floats, stiffness: Floats | float, detail: Integer | int
    ) -> Floats:
        return values_at(position[None], self.rows, self.weights, stiffness)[0]

    def expand_data(
        self, position: Floats, chart: Chart, stiffness: Floats | float, detail: Integer | int
    ) -> Expansion:
        return self.expansion_on(self.rows, self.weights, position, chart, stiffness)

    def expansion_on(
        self,
        rows: RowModel,
        weights: Floats,
        position: Floats,
        chart: Chart,
        stiffness: Floats | float,
    ) -> Expansion:
        def of_chunk(rows: RowModel, weights: Floats) -> RowSums:
            terms, by_row = rows.expanded(position, stiffness)
            totals = xp.stack([terms.value, terms.log_likelihood, 1 + xp.abs(terms.log_likelihood)])
            return RowSums(
                _weighted(totals, weights).sum(axis=-1),
                summed(by_row, rows.designs(), weights),
                xp.where(weights > 0, terms.log_slope, 0).min(),
            )

        sums = reduce_chunks(of_chunk, RowSums.merged, rows, weights, _WIDTH * rows.observed.cost)
        return self.expansion_from(sums, position, chart)

    def expansion_from(self, sums: RowSums, position: Floats, chart: Chart) -> Expansion:
        layout, (value, log_likelihood, size) = self.layout, sums.totals
        gradient, hessian = sums.derivatives
        if self.family.degree > 1:
            gradient, hessian = in_chart(Derivatives(gradient, hessian), layout, chart)
        else:
            gradient = layout.embedded(layout.without(*MAP), gradient)
            hessian = layout.embedded(layout.without(*MAP), hessian, axes=2)
        return Expansion(
            layout,
            value=value,
            noise=8 * np.finfo(size.dtype).eps * size,
            log_likelihood=log_likelihood,
            least_log_slope=sums.least_log_slope,
            chart=chart,
            parameters=position,
            information=-hessian,
            gradient=gradient,
            hessian=hessian,
        )


def values_at(
    positions: Floats, rows: RowModel, weights: Floats, stiffness: Floats | float
) -> Floats:
    """The objective on these rows, without the prior, at each position."""

    def of_chunk(rows: RowModel, weights: Floats) -> Floats:
        return _weighted(rows.terms(positions, stiffness).value, weights).sum(axis=-1)

    width = _WIDTH_OF_VALUES * len(positions) * rows.observed.cost
    return reduce_chunks(of_chunk, lambda parts: parts.sum(axis=0), rows, weights, width)


def _weighted(terms: Floats, weights: Floats) -> Floats:
    """A row with no weight adds nothing, even if its term is NaN."""
    return xp.where(weights > 0, weights * terms, 0)


def summed(by_row: Derivatives, designs: list[Floats], weights: Floats) -> Derivatives:
    """Derivatives of the weighted sum in the coefficients, from each row's in its predictors.

    Predictor j is Xⱼ bⱼ. So the gradient in bⱼ is Xⱼ' gⱼ, and the Hessian's block in bⱼ and bₖ is
    Xⱼ' diag(Hⱼₖ) Xₖ.
    """
    gradient, hessian = _weighted(by_row.gradient, weights), _weighted(by_row.hessian, weights)
    columns = xp.concatenate(designs, axis=1).T
    owner = np.repeat(np.arange(len(designs)), [design.shape[1] for design in designs])
    blocks = [matmul_in_chunks(columns * hessian[k][owner], x) for k, x in enumerate(designs)]
    return Derivatives((columns * gradient[owner]).sum(axis=1), xp.concatenate(blocks, axis=1))
