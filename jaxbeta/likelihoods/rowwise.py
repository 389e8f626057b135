"""A likelihood that is a weighted sum over rows, each placed by linear predictors."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbeta.likelihoods.ends import end_derivatives, log_shares
from jaxbeta.likelihoods.links import LINKS
from jaxbeta.likelihoods.objective import Objective
from jaxbeta.likelihoods.observed import Observed
from jaxbeta.likelihoods.placement import Placement, in_placement
from jaxbeta.likelihoods.predictors import Linear, Linking
from jaxbeta.likelihoods.row_kernel import row_derivatives, row_terms
from jaxbeta.numerics.arrays import matmul, xp
from jaxbeta.numerics.blocks import over_chunks
from jaxbeta.search.chart import Chart
from jaxbeta.search.layout import DELTA, GAMMA, OTHERS

_CHUNK_WORK = 2**14


class RowTerms(NamedTuple):
    """Each row's. Derivatives are in its predictors and the end slopes, on leading axes."""

    value: Any  # the log-likelihood, less the wall
    log_likelihood: Any
    log_slope: Any
    gradient: Any = None
    hessian: Any = None


class Rows(NamedTuple):
    observed: Observed
    predictors: tuple[Linear, ...]

    def linear(self, parameters: Any) -> list[Any]:
        """Each predictor's values. The parameters may have leading axes."""
        values, start = [], 0
        for design, offset in self.predictors:
            stop = start + design.shape[-1]
            values.append(matmul(parameters[..., start:stop], design.T) + offset)
            start = stop
        return values


@dataclasses.dataclass(frozen=True)
class RowwiseLikelihood(Objective):
    """Parameters are the predictors' coefficients, then γ and δ. None is profiled out."""

    rows: Rows
    location: Linking = dataclasses.field(metadata={"static": True})

    @property
    def position_size(self) -> int:
        return self.box.lower.shape[-1]

    def span(self) -> tuple[Any, Any, Any]:
        return *self.rows.observed.span(), self.weights * self.rows.observed.outcome().between

    def movement(self, step: Any) -> Any:
        reach = xp.concatenate([abs(design).max(axis=0) for design, _ in self.rows.predictors])
        return step[OTHERS] * reach

    def terms(self, rows: Rows, parameters: Any, stiffness: Any, order: int) -> RowTerms:
        """With derivatives if the order is 2, and none if it is 0."""
        first, second, *of_ends = rows.linear(parameters)
        if self.location.ends is None:
            return self._between(rows.observed, first, second, parameters, stiffness, order)
        flags = rows.observed.outcome()
        observed = jax.tree.map(lambda leaf: xp.where(flags.between, leaf, 0.5), rows.observed)
        found = self._between(observed, first, second, parameters, stiffness, order)
        found = jax.tree.map(lambda part: xp.where(flags.between, part, 0), found)
        zero, one, between = log_shares(self.location.ends, first, *of_ends)
        share = xp.where(flags.zero, zero, xp.where(flags.one, one, between))
        found = found._replace(
            value=found.value + share, log_likelihood=found.log_likelihood + share
        )
        if not order:
            return found
        # The two more predictors come before the slopes.
        own, size = end_derivatives(self.location.ends, flags, first, *of_ends), len(found.gradient)
        index, extra = np.r_[:2, size, size + 1, 2:size], (0, size - 2)
        gradient = xp.pad(found.gradient, ((0, 2), (0, 0)))[index] + xp.pad(
            own.gradient, (extra, (0, 0))
        )
        hessian = xp.pad(found.hessian, ((0, 2), (0, 2), (0, 0)))[index][:, index]
        return found._replace(
            gradient=gradient, hessian=hessian + xp.pad(own.hessian, (extra, extra, (0, 0)))
        )

    def _between(
        self,
        observed: Observed,
        first: Any,
        second: Any,
        parameters: Any,
        stiffness: Any,
        order: int,
    ) -> RowTerms:
        logit, rate, bend = LINKS[self.location.link].logit(first)
        at = Placement(logit, second, parameters[..., GAMMA, None], parameters[..., DELTA, None])
        members = at.parameters(self.family, self.location.target)
        found = RowTerms(*row_terms(self.family, members, observed, stiffness))
        if not order:
            return found
        own = row_derivatives(self.family, members, observed, stiffness)
        gradient, hessian = in_placement(self.family, self.location.target, members, own)
        if LINKS[self.location.link].logs is not None:
            is_first = (np.arange(len(gradient)) == 0)[:, None]
            rates = xp.where(is_first, rate, 1)
            curved = xp.where(is_first & is_first[:, None], gradient[0] * bend, 0)
            gradient, hessian = gradient * rates, hessian * rates * rates[:, None] + curved
        return found._replace(gradient=gradient, hessian=hessian)

    def values(self, rows: Rows, weights: Any, positions: Any, stiffness: Any) -> Any:
        """The objective on these rows, without the prior, at each position."""

        def of_chunk(rows: Rows, weights: Any) -> Any:
            return _weighted(self.terms(rows, positions, stiffness, 0).value, weights).sum(axis=-1)

        most = max(1, 8 * _CHUNK_WORK // (len(positions) * rows.observed.cost))
        return over_chunks(of_chunk, rows, weights, most).sum(axis=0)

    def expand_data(self, position: Any, chart: Chart, stiffness: Any) -> dict[str, Any]:
        def of_chunk(rows: Rows, weights: Any) -> tuple[Any, list[Any]]:
            found = self.terms(rows, position, stiffness, 2)
            totals = xp.stack([found.value, found.log_likelihood, 1 + abs(found.log_likelihood)])
            slopes = [np.ones((len(weights), 1), weights.dtype)] * (
                len(found.gradient) - len(rows.predictors)
            )
            designs = [*(predictor.design for predictor in rows.predictors), *slopes]
            sums = summed(designs, weights, found.gradient, found.hessian)
            least = xp.where(weights > 0, found.log_slope, 0).min()
            return least, [_weighted(totals, weights).sum(axis=-1), *sums]

        most = max(1, _CHUNK_WORK // self.rows.observed.cost)
        least, parts = over_chunks(of_chunk, self.rows, self.weights, most)
        (value, log_likelihood, size), gradient, hessian = (part.sum(axis=0) for part in parts)
        if self.family.degree > 1:
            gradient, hessian = chart.of_end_slopes().chain(gradient, hessian)
        else:
            gradient, hessian = xp.pad(gradient, (0, 2)), xp.pad(hessian, (0, 2))
        return {
            "value": value,
            "log_likelihood": log_likelihood,
            "noise": 8 * np.finfo(size.dtype).eps * size,
            "least_log_slope": least.min(),
            "parameters": position,
            "information": -hessian,
            "gradient": gradient,
            "hessian": hessian,
        }


def _weighted(terms: Any, weights: Any) -> Any:
    """A row with no weight adds nothing, even if its term is NaN."""
    return xp.where(weights > 0, weights * terms, 0)


def summed(designs: list[Any], weights: Any, gradient: Any, hessian: Any) -> tuple[Any, Any]:
    """Derivatives of the weighted sum in the coefficients, from each row's in its predictors."""
    gradient, hessian = _weighted(gradient, weights), _weighted(hessian, weights)
    joined = xp.concatenate(designs, axis=1).T
    owner = np.repeat(np.arange(len(designs)), [design.shape[1] for design in designs])
    blocks = [matmul(joined * hessian[k][owner], design) for k, design in enumerate(designs)]
    return (joined * gradient[owner]).sum(axis=1), xp.concatenate(blocks, axis=1)
