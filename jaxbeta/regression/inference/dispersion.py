"""Whether a constant concentration should vary with the covariates."""

import math

import numpy as np

from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.influence import RowDerivatives

_MOST_COLUMNS = 100  # with more, the test has little power, and would slow a summary down


def has_constant_concentration(model: FittedRegression) -> bool:
    design = model.problem.predictors["concentration"].design
    return design.shape[1] == 1 and bool(np.all(design == 1))


def concentration_p_value(model: FittedRegression) -> float:
    """A score test of giving the concentration the first part's terms; NaN where there is none.

    The variance comes from the rows' own scores, so the test holds under any sandwich too.
    """
    if model.groups_vary:  # the rows have no scores of their own
        return math.nan
    design, weights = model.problem.predictors["location"].design, model.problem.weights
    added = design[:, np.ptp(design, axis=0) > 0]
    has_error = not np.isnan(np.diag(model.model_cov)[model.reported_layout["concentration"]]).any()
    if not (
        has_constant_concentration(model) and has_error and 0 < added.shape[1] <= _MOST_COLUMNS
    ):
        return math.nan
    rows = RowDerivatives.of(model)
    own = rows.row_layout["concentration"].start
    added = (added - added.mean(axis=0)) / added.std(axis=0)
    scores = added * rows.gradient[own][:, None]
    # Less what the other parameters take up, when they are fitted.
    crossed = -rows.spread(weights * rows.hessian[own]).T @ added
    variance = model.sampling.covariance(scores - rows.moves @ crossed, weights)
    if not np.isfinite(variance).all():
        return math.nan
    sizes, axes = np.linalg.eigh(variance)
    kept = sizes > 1e-10 * abs(sizes).max()
    statistic = np.sum((weights @ scores @ axes)[kept] ** 2 / sizes[kept])
    return float(model.reference.p_value(statistic, int(kept.sum())))
