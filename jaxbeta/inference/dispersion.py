"""Whether a constant concentration should vary with the covariates."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxbeta.inference.influence import RowDerivatives
from jaxbeta.inference.sandwich import Sampling

if TYPE_CHECKING:
    from jaxbeta.results.regression import Regression

_MOST_COLUMNS = 100  # with more, the test has little power, and would slow a summary down


def has_constant_concentration(fit: Regression) -> bool:
    design = fit._rows.predictors[1].design
    return design.shape[1] == 1 and bool(np.all(design == 1))


def concentration_p_value(fit: Regression) -> float:
    """A score test of giving the concentration the first part's terms; NaN where there is none.

    The variance comes from the rows' own scores, so the test holds under any sandwich too.
    """
    first, weights = fit._rows.predictors[0].design, fit._rows.weights
    added = first[:, np.ptp(first, axis=0) > 0]
    has_error = not np.isnan(fit._model_cov[first.shape[1], first.shape[1]])
    if not (has_constant_concentration(fit) and has_error and 0 < added.shape[1] <= _MOST_COLUMNS):
        return math.nan
    rows = RowDerivatives.of(fit)
    added = (added - added.mean(axis=0)) / added.std(axis=0)
    scores = added * rows.gradient[1][:, None]
    # Less what the other parameters take up, when they are fitted.
    crossed = -rows.spread(weights * rows.hessian[1]).T @ added
    variance = (fit._sampling or Sampling()).covariance(scores - rows.moves @ crossed, weights)
    if not np.isfinite(variance).all():
        return math.nan
    sizes, axes = np.linalg.eigh(variance)
    kept = sizes > 1e-10 * abs(sizes).max()
    statistic = np.sum((weights @ scores @ axes)[kept] ** 2 / sizes[kept])
    return float(fit._rule.p_value(statistic, int(kept.sum())))
