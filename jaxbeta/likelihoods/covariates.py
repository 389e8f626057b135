"""Covariates move the law. Parameters are the predictors' coefficients, then γ and δ."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxbeta.law import IDENTITY, Family
from jaxbeta.likelihoods.ends import first_guess
from jaxbeta.likelihoods.links import LINKS
from jaxbeta.likelihoods.predictors import Linear, Linking
from jaxbeta.likelihoods.prior import Prior
from jaxbeta.likelihoods.rowwise import Rows, RowwiseLikelihood
from jaxbeta.numerics.arrays import collinearity_limit, fori_loop, lapack, matmul, with_entries, xp
from jaxbeta.search.box import Box
from jaxbeta.search.layout import OTHERS

_SCREENED_WORK, _FEWEST_SCREENED = 2048, 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RegressionLikelihood(RowwiseLikelihood):
    """Its designs are orthonormal, so that the search is blind to units and correlations.

    The coefficients as given are ``origin + basis @ parameters``.
    """

    origin: Any
    basis: Any
    projection: Any

    is_one_law = False

    @classmethod
    def of(
        cls, family: Family, weights: Any, box: Box, prior: Prior | None, rows: Rows, at: Linking
    ) -> "RegressionLikelihood":
        """A coefficient that is fixed moves into the offset."""
        is_coefficient = np.arange(len(box.lower)) < len(box.lower) - 2
        held = box.fixed & is_coefficient
        origin, between = xp.where(held, box.lower, 0), weights * rows.observed.outcome().between
        basis = projection = np.diag(~is_coefficient).astype(weights.dtype)
        predictors, start = list[Linear](), 0
        for (design, _), offset in zip(rows.predictors, rows.linear(origin), strict=True):
            informing = weights if at.sees_ends(len(predictors)) else between
            shares = informing / informing.sum()
            stop = start + design.shape[1]
            whitener = _whitener(design, shares, held[start:stop])
            predictors.append(Linear(matmul(design, whitener), offset))
            margins, start = (start, len(basis) - stop), stop
            basis = basis + xp.pad(whitener, margins)
            projection = projection + xp.pad(
                matmul(predictors[-1].design.T * shares, design), margins
            )
        rows = rows._replace(predictors=tuple(predictors))
        return cls(
            family, weights, box.holding(held, 0), prior, rows, at, origin, basis, projection
        )

    def natural(self, parameters: Any) -> tuple[Any, Any]:
        return self.origin + matmul(self.basis, parameters), self.basis

    def internal(self, parameters: Any) -> Any:
        """The nearest parameters, once any fixed coefficient has its value."""
        return matmul(self.projection, parameters - self.origin)

    def start(self) -> Any:
        (first, second, *of_ends), link = self.rows.predictors, LINKS[self.location.link]
        lower, upper, weights = self.span()
        y = (lower + upper) / 2
        # Extreme responses are drawn in, for this guess only, so that they do not dominate it.
        mean = xp.average(y, weights=weights)
        linked = link.forward(0.9 * y + 0.1 * mean) - first.offset
        location = _project(first, self.weights if self.location.sees_ends(0) else weights, linked)
        linear = matmul(first.design, location) + first.offset
        p = 1 / (1 + xp.exp(-link.logit(linear)[0]))
        squares = (y - p) ** 2 + (upper - lower) ** 2 / 12
        total = (weights * p * (1 - p)).sum() / (weights * squares).sum() - 1
        total = xp.clip(total, 3 if self.location.target == "mode" else 0.5, 1e8)
        parts = [location, _project(second, weights, xp.log(total) - second.offset)]
        if self.location.ends:
            shares = xp.average(
                xp.stack(self.rows.observed.outcome()[:2]), axis=1, weights=self.weights
            )
            guesses = first_guess(self.location.ends, shares, xp.average(linear, weights=weights))
            parts += [
                _project(part, self.weights, guess - part.offset)
                for part, guess in zip(of_ends, guesses, strict=True)
            ]
        return xp.concatenate([*parts, np.array(IDENTITY, location.dtype)])

    def screen_data(self, maps: Any, parameters: Any, stiffness: Any) -> tuple[Any, Any]:
        """The objective on a thinned sample, with the concentration rescaled to suit.

        In the log s of that scale it is close to n s / 2 − C eˢ, which two values determine.
        """
        most = max(_SCREENED_WORK // self.rows.observed.cost, _FEWEST_SCREENED)
        stride = -(-len(self.weights) // most)
        rows, weights = jax.tree.map(lambda leaf: leaf[::stride], (self.rows, self.weights))
        others = xp.broadcast_to(parameters[OTHERS], (len(maps), len(parameters) - 2))
        base, (first, second, *_) = xp.concatenate([others, maps], axis=1), self.rows.predictors
        before, direction = first.design.shape[1], _project(second, self.span()[2], 1.0)
        direction = xp.pad(direction, (before, len(parameters) - before - len(direction)))
        half = (weights * rows.observed.outcome().between).sum() / 2

        def probe(index: Any, table: tuple[Any, Any]) -> tuple[Any, Any]:
            values, scales = table
            best = xp.log(half * (np.e - 1) / (half + values[0] - values[1]))
            scale = xp.where(index < 2, index, xp.clip(xp.nan_to_num(best, nan=1), -4, 4))
            found = self.values(rows, weights, base + scale[:, None] * direction, stiffness)
            found = xp.where(xp.isnan(found), -np.inf, found)
            return with_entries(values, index, found), with_entries(scales, index, scale)

        values, scales = fori_loop(0, 3, probe, (xp.zeros_like(maps, shape=(3, len(maps))),) * 2)
        scale = xp.take_along_axis(scales, values.argmax(axis=0)[None], axis=0)[0]
        share = weights.sum() / self.weights.sum()
        return values.max(axis=0) / share, base + scale[:, None] * direction


def _project(predictor: Linear, weights: Any, values: Any) -> Any:
    """Least squares, under the weights for which the design is orthonormal."""
    return matmul(weights * values, predictor.design) / weights.sum()


def _whitener(design: Any, weights: Any, held: Any) -> Any:
    """The matrix that makes the columns orthonormal, less those held; NaN if they are collinear."""
    scale = xp.where(held, np.inf, abs(design).max(axis=0))
    weighted = design / scale * xp.sqrt(weights / weights.sum())[:, None]
    weighted = xp.concatenate([xp.diag(held.astype(design.dtype)), weighted])
    factor, identity = lapack("qr", weighted, mode="r"), np.eye(len(scale), dtype=design.dtype)
    limit = collinearity_limit(design.dtype) * xp.sqrt((weighted**2).sum(axis=0))
    independent = (abs(xp.diagonal(factor)) > limit).all()
    inverse = lapack("inv", xp.where(independent, factor, identity))
    return xp.where(independent, inverse / scale[:, None], np.nan)
