"""The linear model that stands in for a regression, to say how its clusters share the work."""

import numpy as np
from scipy import linalg

from jaxbeta.fitting.search.layout import Block
from jaxbeta.regression.groups.covariance import factor_of
from jaxbeta.regression.groups.grouping import Grouping
from jaxbeta.regression.inference.diagnostics import working_weights
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.small_sample.linear import inverse
from jaxbeta.regression.model.predictors import SD_COR
from jaxbeta.runtime.arrays import Floats


def working_design(model: FittedRegression, factors: Floats) -> np.ndarray:
    """Its design, for errors of variance 1, with the rows' weights times these factors.

    Each predictor, and each other parameter, has its own columns and its own copy of the rows.
    """
    cov, is_free = np.nan_to_num(model.model_cov), ~np.isin(model.names, model.fixed)
    layout, designs = model.reported_layout, []
    for block in layout.slices:
        if block == "cor":  # it goes with the deviations, since the origin of a slope mixes them
            continue
        places = layout.places(*(SD_COR if block == "sd" else [block]))
        own = cov[np.ix_(places, places)]
        design = np.nan_to_num(_design(model, block, own)) * is_free[places]
        design *= np.resize(np.sqrt(factors), len(design))[:, None]
        # On average, it has the model's own variances.
        variance, known = np.sum(design.T @ design * own), np.sum(np.diag(own) > 0)
        designs.append(design * np.sqrt(known / variance) if variance > 0 else 0 * design)
    return np.asarray(linalg.block_diag(*designs))


def _design(model: FittedRegression, block: Block, cov: np.ndarray) -> Floats:
    problem, weights = model.problem, model.problem.weights
    if block == "location":
        roots = np.sqrt(working_weights(model))[:, None]
        design = problem.predictors["location"].design * roots
        if problem.grouping and model.groups_vary:
            loadings = problem.grouping.design @ factor_of(model.sd_cor) * roots
            design = _decorrelated(design, Grouping(problem.grouping.codes, loadings))
        return design
    if block == "sd" and problem.grouping:  # each group tells as much of these
        weights = weights / np.bincount(problem.grouping.codes, weights)[problem.grouping.codes]
    elif block not in ("zero", "one", "masses"):
        weights = weights * problem.observed.outcome().between
    roots = np.sqrt(weights)[:, None]
    for predictor, (design, _) in problem.predictors.items():
        if predictor == block:
            return design * roots
    sizes, axes = np.linalg.eigh(inverse(cov))
    return np.kron((axes * np.sqrt(sizes.clip(0))).T, roots)


def _decorrelated(design: Floats, grouping: Grouping) -> np.ndarray:
    """A group's rows have the covariance I + AA', whose inverse root is I − A f(A'A) A'."""
    codes, loadings = grouping
    effects = loadings.shape[1]
    products = np.zeros((codes.max() + 1, effects, effects + design.shape[1]))
    np.add.at(products, codes, loadings[:, :, None] * np.c_[loadings, design][:, None])
    sizes, axes = np.linalg.eigh(np.nan_to_num(products[..., :effects]))
    roots = np.sqrt(1 + sizes)[:, None]
    taken = axes / (roots * (1 + roots)) @ axes.mT @ products[..., effects:]
    return np.asarray(design - np.einsum("nd,ndp->np", loadings, taken[codes]))
