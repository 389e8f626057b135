"""Covariates move the law. The parameters are the predictors' coefficients and the map."""

import dataclasses
import math
from functools import partial

import jax
import numpy as np

from jaxbeta.fitting.likelihoods.prior import Prior
from jaxbeta.fitting.likelihoods.rowwise import RowwiseLikelihood, values_at
from jaxbeta.fitting.search.chart import Chart
from jaxbeta.fitting.search.expansion import Expansion, Packed
from jaxbeta.fitting.search.layout import MAP, Block, Box
from jaxbeta.fitting.search.protocol import Detail, Margins, Screened
from jaxbeta.law import IDENTITY
from jaxbeta.regression.model.coreset import sampled
from jaxbeta.regression.model.ends import first_guess
from jaxbeta.regression.model.links import LINKS
from jaxbeta.regression.model.predictors import Linear, Predictors, linear_values
from jaxbeta.regression.model.rows import Rows
from jaxbeta.runtime.arrays import (
    Flags,
    Floats,
    Integer,
    Integers,
    collinearity_limit,
    inverse,
    matmul,
    triangular_factor,
    with_entries,
    xp,
)
from jaxbeta.runtime.loops import cond, fori_loop

_FEWEST_SAMPLED, _SAMPLED_PER_PARAMETER = 1024, 40
_ROWS_PER_SAMPLED = 16  # at the least
_SCREENED_WORK, _FEWEST_SCREENED = 2048, 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RegressionLikelihood(RowwiseLikelihood[Rows]):
    """Its designs are orthonormal, so that the search is blind to units and correlations.

    The coefficients as given are ``origin + basis @ parameters``, and ``projection`` goes back.
    """

    origin: Floats
    basis: Floats  # NaN if a design's columns are collinear
    projection: Floats
    coreset: tuple[Rows, Floats] | None = None  # a weighted sample, if there are many rows

    is_one_law = False

    @classmethod
    def of(
        cls, rows: Rows, weights: Floats, box: Box, prior: Prior | None, samples: bool = True
    ) -> "RegressionLikelihood":
        """A coefficient that is fixed moves into the offset."""
        layout, between = rows.layout, weights * rows.observed.outcome().between
        held = box.fixed & ~layout.mask(*MAP)
        origin = xp.where(held, box.lower, 0)
        offsets = linear_values(rows.predictors, origin)

        basis: Floats = np.diag(layout.mask(*MAP)).astype(weights.dtype)
        projection = basis
        whitened: Predictors = {}
        for name, (design, _) in rows.predictors.items():
            informing = weights if rows.linking.sees_ends(name) else between
            shares = informing / informing.sum()
            whitener = _whitener(design, shares, held[layout[name]])
            whitened[name] = Linear(matmul(design, whitener), offsets[name])
            back = matmul(whitened[name].design.T * shares, design)
            basis = basis + layout.embedded(layout.only(name), whitener, axes=2)
            projection = projection + layout.embedded(layout.only(name), back, axes=2)

        rows = dataclasses.replace(rows, predictors=whitened)
        box = box.holding(held, 0)
        whole = cls(rows.family, weights, box, prior, rows, origin, basis, projection)
        size = max(_FEWEST_SAMPLED, _SAMPLED_PER_PARAMETER * layout.size)
        if not samples or rows.family.degree == 1 or len(weights) < _ROWS_PER_SAMPLED * size:
            return whole
        return dataclasses.replace(whole, coreset=sampled(rows, weights, whole.start(), size))

    @property
    def is_long(self) -> bool:
        return self.coreset is not None

    @property
    def margins(self) -> Margins:
        if self.coreset is None:
            return super().margins
        total = self.weights.sum()
        return Margins(coreset=2 + 0.3 * total / len(self.coreset[1]), sharp=5.0)

    def value_of_data(
        self, position: Floats, stiffness: Floats | float, detail: Integer | int
    ) -> Floats:
        on_all = partial(values_at, position[None], self.rows, self.weights, stiffness)
        if self.coreset is None:
            return on_all()[0]
        on_sample = partial(values_at, position[None], *self.coreset, stiffness)
        return cond(detail == int(Detail.CORESET), on_sample, on_all)[0]

    def expand_data(
        self, position: Floats, chart: Chart, stiffness: Floats | float, detail: Integer | int
    ) -> Expansion:
        on_all = partial(self.expansion_on, self.rows, self.weights, position, chart, stiffness)
        if self.coreset is None:
            return on_all()
        on_sample = partial(self.expansion_on, *self.coreset, position, chart, stiffness)
        is_coreset = detail == int(Detail.CORESET)
        return cond(
            is_coreset, lambda: Packed.of(on_sample()), lambda: Packed.of(on_all())
        ).unpacked()

    def natural(self, parameters: Floats) -> tuple[Floats, Floats]:
        return self.origin + matmul(self.basis, parameters), self.basis

    def internal(self, parameters: Floats) -> Floats:
        """The nearest parameters, once any fixed coefficient has its value."""
        return matmul(self.projection, parameters - self.origin)

    def start(self) -> Floats:
        """Least squares on the link's scale, and a constant concentration from the residuals."""
        predictors, linking, inner = self.rows.predictors, self.rows.linking, self.inner_weights
        location, link, span = predictors["location"], LINKS[linking.link], self.span()
        y = span.middle
        # Extreme responses are drawn in, for this guess only, so that they do not dominate it.
        linked = link.forward(0.9 * y + 0.1 * xp.average(y, weights=inner))
        informing = self.weights if linking.sees_ends("location") else inner
        guesses: dict[Block, Floats] = {"location": _nearest(location, informing, linked)}

        linear = matmul(location.design, guesses["location"]) + location.offset
        mean = 1 / (1 + xp.exp(-link.logit(linear).value))
        squares = (y - mean) ** 2 + (span.upper - span.lower) ** 2 / 12
        total = (inner * mean * (1 - mean)).sum() / (inner * squares).sum() - 1
        total = xp.clip(total, 3 if linking.target == "mode" else 0.5, 1e8)
        guesses["concentration"] = _nearest(predictors["concentration"], inner, xp.log(total))

        if linking.ends:
            outcome, typical = self.rows.observed.outcome(), xp.average(linear, weights=inner)
            zero = xp.average(outcome.zero, weights=self.weights)
            one = xp.average(outcome.one, weights=self.weights)
            for end, constant in first_guess(linking.ends, zero, one, typical).items():
                guesses[end] = _nearest(predictors[end], self.weights, constant)

        coefficients = self.layout.without(*MAP).joined(guesses)
        return self.layout.with_map(coefficients, np.array(IDENTITY, coefficients.dtype))

    def screen(self, maps: Floats, parameters: Floats, stiffness: Floats | float) -> Screened:
        """The objective on some of the rows, with the concentration rescaled to suit.

        In the log s of that scale it is close to n s / 2 − C eˢ. Its values f₀ and f₁ at s = 0 and
        1 give C = (n / 2 + f₀ − f₁) / (e − 1), and the third probe is at the peak, log(n / 2C).
        """
        rows, weights = self.coreset or self._thinned()
        half = (weights * rows.observed.outcome().between).sum() / 2

        layout, coefficients = self.layout, parameters[self.layout.others]
        base = layout.with_map(xp.broadcast_to(coefficients, (len(maps), len(coefficients))), maps)
        direction = self.concentrating

        def probe(index: Integers, table: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
            values, scales = table
            peak = xp.log(half * (np.e - 1) / (half + values[0] - values[1]))
            scale = xp.where(index < 2, index, xp.clip(xp.nan_to_num(peak, nan=1), -4, 4))
            value = values_at(base + scale[:, None] * direction, rows, weights, stiffness)
            value = xp.where(xp.isnan(value), -np.inf, value)
            return with_entries(values, index, value), with_entries(scales, index, scale)

        zeros = xp.zeros_like(maps, shape=(3, len(maps)))
        values, scales = fori_loop(0, 3, probe, (zeros, zeros))
        best = xp.take_along_axis(scales, values.argmax(axis=0)[None], axis=0)[0]
        share = weights.sum() / self.weights.sum()
        return Screened(values.max(axis=0) / share, base + best[:, None] * direction)

    @property
    def concentrating(self) -> Floats:
        """The step that comes nearest to adding 1 to every row's log concentration."""
        constant = _project(self.rows.predictors["concentration"], self.inner_weights, 1.0)
        return self.layout.embedded(self.layout.only("concentration"), constant)

    def _thinned(self) -> tuple[Rows, Floats]:
        most = max(_SCREENED_WORK // self.rows.observed.cost, _FEWEST_SCREENED)
        stride = math.ceil(len(self.weights) / most)
        return jax.tree.map(lambda leaf: leaf[::stride], (self.rows, self.weights))


def _nearest(predictor: Linear, weights: Floats, values: Floats) -> Floats:
    """The coefficients that bring the predictor, with its offset, nearest to these values."""
    return _project(predictor, weights, values - predictor.offset)


def _project(predictor: Linear, weights: Floats, values: Floats | float) -> Floats:
    """Least squares, under the weights for which the design is orthonormal."""
    return matmul(weights * values, predictor.design) / weights.sum()


def _whitener(design: Floats, weights: Floats, held: Flags) -> Floats:
    """The matrix that makes the columns orthonormal, less those held; NaN if they are collinear."""
    scale = xp.where(held, np.inf, xp.abs(design).max(axis=0))
    weighted = design / scale * xp.sqrt(weights / weights.sum())[:, None]
    weighted = xp.concatenate([xp.diag(held.astype(design.dtype)), weighted])
    factor, identity = triangular_factor(weighted), np.eye(len(scale), dtype=design.dtype)
    limit = collinearity_limit(design.dtype) * xp.sqrt((weighted**2).sum(axis=0))
    independent = (xp.abs(xp.diagonal(factor)) > limit).all()
    whitener = inverse(xp.where(independent, factor, identity)) / scale[:, None]
    return xp.where(independent, whitener, np.nan)
