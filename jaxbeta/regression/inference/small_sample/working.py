"""The linear model that a regression resembles near its estimates (Breslow and Clayton 1993)."""

import numpy as np

from jaxbeta.regression.groups.covariance import factor_of
from jaxbeta.regression.groups.peaks import Peaks
from jaxbeta.regression.inference.diagnostics import working_weights
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.prediction import PredictedRows
from jaxbeta.regression.inference.small_sample.linear import LinearModel, inverse
from jaxbeta.regression.model.predictors import SD_COR, shifted
from jaxbeta.runtime.host import host_scope

_MOST_NUMBERS = 10**7  # in one array
# Those of Σ that go with each deviation, and with the correlation.
_ENTRIES = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]], float)


@host_scope()
def working_model(model: FittedRegression) -> LinearModel:
    """For the free coefficients of the first predictor.

    Its response is the row's effect and score, so its coefficients are changes in the fit's own.
    """
    problem, layout, is_searched = model.evaluated, model.layout, model.is_searched
    effects = np.zeros(len(model.problem.weights))
    effects[is_searched] = _likeliest_effects(model)
    predicted = model.predicted(shifted(model.problem.predictors, effects))
    effects, weights = effects[is_searched], np.asarray(problem.weights)
    expected = working_weights(model, predicted)[is_searched] / weights
    rows = problem.rows.shifted(effects)
    _, (gradient, hessian) = rows.expanded(model.vector, 0.0)
    own = rows.row_layout["location"].start

    # An interval tells less than the value in it would, by an amount that its curvature shows.
    observed = problem.observed
    is_between = observed.outcome().between
    is_interval = is_between & ~observed.is_density() & (not observed.has_noise)
    information = np.where(is_interval, np.clip(-hessian[own, own], 0, expected), expected)
    is_used = (information > 0) & np.isfinite(gradient[own])
    if model.separation:
        is_used &= ~model.separation.is_certain
    information = np.where(is_used, information, 1)
    shares = _shares(model, predicted) * np.where(is_interval, information / expected, is_between)
    shares = np.where(is_used, shares, 0)

    is_free, roots = ~model.problem.box.fixed, is_used * np.sqrt(weights * information)
    location, concentration = (
        np.asarray(problem.predictors[name].design)[:, is_free[layout[name]]]
        for name in ("location", "concentration")
    )
    codes, design = problem.grouping or (np.zeros(len(weights), int), location[:, :0])
    size = design.shape[1]
    varied = np.flatnonzero(is_free[layout.index(*SD_COR)]) if size else np.arange(0)
    factor = factor_of(model.sd_cor) if size else np.zeros((0, 0))
    return LinearModel(
        design=location * roots[:, None],
        response=np.where(is_used, effects + gradient[own] / information, 0) * roots,
        scales=roots,
        # A row counts at least once on average, so weights that sum to 1 make no sample small.
        counts=is_used * weights * max(1, len(weights) / weights.sum()),
        shares=shares,
        spread_design=concentration @ spread_basis(model),
        codes=codes,
        groups=int(model.problem.grouping.codes.max()) + 1 if model.problem.grouping else 1,
        effects_design=design * roots[:, None],
        covariance=factor @ factor.T,
        entries=_ENTRIES[varied, :size, :size],
    )


def spread_basis(model: FittedRegression) -> np.ndarray:
    """How each of its components lowers the concentration's free coefficients.

    Each has its own, unless a large model has so many that one scale must stand for them all.
    """
    is_free = ~model.problem.box.fixed[model.layout["concentration"]]
    location, design = (model.searched.predictors[p].design for p in ("location", "concentration"))
    design, size = np.asarray(design)[:, is_free], int(is_free.sum())
    if size < 2 or design.size * max(location.shape[1], size) <= _MOST_NUMBERS:
        return np.eye(size)
    return np.asarray(inverse(design.T @ design) @ design.sum(axis=0))[:, None]


def _likeliest_effects(model: FittedRegression) -> np.ndarray:
    """What they add to each searched row. They cost far less than the posterior means."""
    effects = np.zeros(len(model.searched.weights))
    if model.groups_vary:
        groups = model.evaluated.groups(model.vector)
        effects[groups.index] = groups.shifts(Peaks.of(groups).centres[None])[0]
    return effects


def _shares(model: FittedRegression, predicted: PredictedRows) -> np.ndarray:
    """The share of each searched row's variance that is its law's, and not binomial noise."""
    if not model.problem.observed.has_noise:
        return np.ones(1)
    mean, variance = predicted.predict("mean"), predicted.predict("variance")
    excess = variance * (model.problem.observed.trials() - 1)
    shares = np.nan_to_num(excess / (excess + mean * (1 - mean)))
    return np.where(model.binomial_rows, 0, shares[model.is_searched])
