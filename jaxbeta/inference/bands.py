"""The delta method for a regression: the error of any function of its predictions."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxbeta.inference.fitted import FittedModel
from jaxbeta.inference.prediction import PLAIN_KINDS, Kind, PredictedRows
from jaxbeta.inputs.scale import MASSES
from jaxbeta.likelihoods.links import LINKS
from jaxbeta.likelihoods.predictors import Predictors
from jaxbeta.search.layout import Predictor

Prediction: TypeAlias = Callable[[PredictedRows], np.ndarray]
_STEP = 1e-5


def along_predictor(function: Prediction, predictor: Predictor, step: float = _STEP) -> Prediction:
    """The function's derivative in one linear predictor, by a central difference."""

    def slope(rows: PredictedRows) -> np.ndarray:
        up, down = (function(rows.shifted(predictor, change)) for change in (step, -step))
        return (up - down) / (2 * step)

    return slope


def _along_shared(function: Prediction, rows: PredictedRows, name: str) -> np.ndarray:
    """Likewise in γ, δ or a constant mass, each of which lies in [0, 1]."""
    at = rows.shared[name]
    step = _STEP * min(at, 1 - at)
    up, down = (function(rows._replace(shared=rows.shared | {name: at + h})) for h in (step, -step))
    return (up - down) / (2 * step)


def with_gradient(
    model: FittedModel, predictors: Predictors, function: Prediction
) -> tuple[np.ndarray, np.ndarray]:
    """A function of the rows, and on a last axis its gradient, laid out as the model's listing.

    A row depends on a few numbers whatever the design, so a few central differences serve.
    """
    rows = model.predicted(predictors)
    value = function(rows)
    gradient = np.zeros((*value.shape, model.listing.size))
    for predictor, (design, _) in predictors.items():
        if design.shape[1]:
            slope = along_predictor(function, predictor)(rows)
            gradient[..., model.listing[predictor]] = slope[..., None] * design
    for name in model.shared:
        if model.stderr[name] > 0:
            gradient[..., model.names.index(name)] = _along_shared(function, rows, name)
    return value, gradient


def standard_error(model: FittedModel, gradient: np.ndarray) -> np.ndarray:
    """NaN if it needs a coefficient that has none. A map or mass with none counts as known."""
    is_free = np.array([name not in (*model.shared, *model.fixed) for name in model.names])
    is_needed = (gradient[..., is_free & np.isnan(np.diag(model.cov))] != 0).any(axis=-1)
    variance = np.sum(gradient @ np.nan_to_num(model.cov) * gradient, axis=-1)
    # Two-way clusters can give a negative variance.
    return np.sqrt(np.where(is_needed | (variance < 0) | (not model.converged), np.nan, variance))


def band(
    model: FittedModel, predictors: Predictors, kind: Kind, q: ArrayLike | None, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """It is symmetric on a scale where the prediction is unbounded, and so stays in range."""
    linking = model.problem.linking
    link = LINKS["logit" if kind in MASSES else linking.link]

    def on_unit_scale(rows: PredictedRows) -> np.ndarray:
        rows = rows.on_unit_scale
        return rows.target if kind == linking.target else rows.predict(kind, q)

    value, gradient = with_gradient(model, predictors, on_unit_scale)
    reach = np.multiply.outer([-1, 1], model.rule.reach(level) * standard_error(model, gradient))
    with np.errstate(all="ignore"):
        if kind == "link":
            ends = value + reach
        elif kind in ("variance", "concentration"):
            ends = value * np.exp(reach / value)
        else:
            linked = link.forward(value)
            rate = value * (1 - value) * link.logit(linked).rate
            ends = special.expit(link.logit(linked + reach / rate).value)
        ends = np.where(reach == 0, value, ends)
    if kind == "variance":
        ends = ends * np.ptp(model.scale.bounds) ** 2
    elif kind not in PLAIN_KINDS:
        ends = model.scale.outward(ends)
    low, high = np.moveaxis(ends, -1, 1)
    return low, high
