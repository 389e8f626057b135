"""A model with its data: what was observed, times what moves, times a prior."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxbeta.law import IDENTITY, PARAMETERS, Family
from jaxbeta.likelihoods.covariates import RegressionLikelihood
from jaxbeta.likelihoods.observed import Observed
from jaxbeta.likelihoods.one_law import OneLawLikelihood
from jaxbeta.likelihoods.prior import Prior
from jaxbeta.likelihoods.profiled import ProfiledLikelihood
from jaxbeta.likelihoods.row_kernel import walled_terms
from jaxbeta.likelihoods.rowwise import Rows, RowwiseLikelihood
from jaxbeta.numerics.arrays import xp
from jaxbeta.search.box import Box
from jaxbeta.search.layout import MAP, OTHERS

SMALLEST_SHAPE = 1e-6
_RANGES = {"gamma": (0, 1), "delta": (0, 1)}
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Parameters are (α, β, γ, δ), or with predictors their coefficients and then γ and δ."""

    family: Family = dataclasses.field(metadata=_STATIC)
    observed: Observed
    weights: Any
    box: Box
    prior: Prior | None = None
    predictors: Any = None  # each a Linear: for the location, the concentration, and any ends
    location: Any = dataclasses.field(default=None, metadata=_STATIC)

    @property
    def is_profiled(self) -> bool:
        return self.observed.as_exact() is not None and self.predictors is None

    @property
    def work(self) -> int:
        """The cost of one pass over a data set, from which memory use is planned."""
        return self.weights.shape[-1] * self.observed.cost

    @property
    def rows(self) -> Rows:
        return Rows(self.observed, self.predictors)

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    def take(self, index: Any) -> "Problem":
        """The problem with these rows."""
        rows = self.observed, self.weights, self.predictors
        observed, weights, predictors = jax.tree.map(lambda leaf: leaf[index], rows)
        return self.replace(observed=observed, weights=weights, predictors=predictors)

    def objectives(self, parameters: Any, stiffness: Any) -> tuple[Any, Any]:
        """The log-likelihood and the objective as plain sums, where nothing moves."""
        law = self.family.law(*parameters)
        value, terms, _ = (
            xp.sum(self.weights * t) for t in walled_terms(law, self.observed, stiffness)
        )
        if self.prior is not None:
            value += self.prior.derivatives(parameters[MAP], self.box.fixed[MAP])[0].sum()
        return terms, value

    def unwhitened(self) -> RowwiseLikelihood:
        """A regression's terms, in its coefficients as they are."""
        return RowwiseLikelihood(
            self.family, self.weights, self.box, self.prior, self.rows, self.location
        )

    def likelihood(self) -> Any:
        shared = self.family, self.weights, self.box, self.prior
        if self.location is not None:
            return RegressionLikelihood.of(*shared, self.rows, self.location)
        kind: Any = ProfiledLikelihood if self.is_profiled else OneLawLikelihood
        return kind.of(*shared, self.observed)


def parameter_box(
    family: Family,
    fixed: Mapping[str, Any],
    prior: Prior | None = None,
    coefficients: list[float | None] | None = None,
    dtype: Any = np.float64,
) -> Box:
    """Bounds that hold the fixed parameters, and at the identity those that the family lacks.

    A regression gives the value of each coefficient that is fixed, and None for the others.
    """
    lacking = zip(PARAMETERS[family.degree + 1 :], IDENTITY[family.degree - 1 :], strict=True)
    held = dict(lacking) | dict(fixed)
    ranges = dict.fromkeys(PARAMETERS[:2], (SMALLEST_SHAPE, np.inf))
    ranges |= _RANGES if prior is None else prior.ranges()
    ends = [(held[name],) * 2 if name in held else ends for name, ends in ranges.items()]
    if coefficients is not None:
        ends[OTHERS] = [(-np.inf, np.inf) if at is None else (at, at) for at in coefficients]
    sides = (
        xp.broadcast_arrays(*(xp.asarray(end, dtype) for end in side))
        for side in zip(*ends, strict=True)
    )
    return Box(*(xp.stack(side, -1) for side in sides))
