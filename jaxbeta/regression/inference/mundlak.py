"""Whether the groups' effects are correlated with a covariate (Mundlak 1978)."""

import numpy as np
from scipy import sparse, special

from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.small_sample.linear import quadratic_form
from jaxbeta.regression.inference.small_sample.working import working_model

_NEGLIGIBLE = 1e-8  # a share of a variance


def group_mean_p_values(model: FittedRegression) -> np.ndarray:
    """Tests of adding each group's mean of a column, for each column of the first predictor.

    They are score tests in the working linear model, with the variance between groups estimated
    anew, and have Bonferroni's correction. A mean that would add nothing to the model has p = 1.
    """
    working, means = working_model(model.centred), _group_means(model)
    rows = np.arange(len(working.codes))
    totals = sparse.csr_array((working.scales, (working.codes, rows)), (len(means), len(rows)))

    # For a shift of one group's predictor: its score and information, and what the fit shares.
    scores = totals @ working.residuals
    solved = totals @ working.solved(np.c_[working.scales, working.design])
    seen = solved[:, 0] > 0
    scores, means, sizes, overlaps = scores[seen], means[seen], solved[seen, 0], solved[seen, 1:]

    moves = sizes[:, None] * means - overlaps @ working.cov @ (overlaps.T @ means)
    variance = np.sum(means * moves, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes, between = scores @ means / variance, 1 / sizes @ moves**2
        df = np.sum(1 - quadratic_form(overlaps, working.cov) / sizes) - between / variance
        scale = 1 / sizes @ (scores[:, None] - moves * slopes) ** 2 / df
        p = special.fdtrc(1, df, (slopes * variance) ** 2 / (variance + (scale - 1) * between))
    is_tested = (variance > _NEGLIGIBLE * (sizes @ means**2)) & (df > 1 / 2)
    return np.where(is_tested, np.minimum(p * is_tested.sum(), 1), 1)


def _group_means(model: FittedRegression) -> np.ndarray:
    """About the mean of all rows. They are 0 if they differ only by rounding."""
    problem = model.problem
    assert problem.grouping is not None
    codes, weights = problem.grouping.codes, np.asarray(problem.weights)
    design = np.asarray(problem.predictors["location"].design)
    design = design - design[0]
    design = design - np.average(design, axis=0, weights=weights)
    shares = weights / np.bincount(codes, weights)[codes]
    means = np.asarray(sparse.csr_array((shares, (codes, np.arange(len(codes))))) @ design)
    return np.asarray(means * (means.var(axis=0) > _NEGLIGIBLE * design.var(axis=0)))
