"""The delta method for a regression: the error of any function of its predictions."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxbeta.inference.prediction import PredictedRows
from jaxbeta.inputs.scale import MASSES
from jaxbeta.likelihoods.links import LINKS
from jaxbeta.likelihoods.predictors import Linear

if TYPE_CHECKING:
    from jaxbeta.results.regression import Regression

Prediction = Callable[[PredictedRows], np.ndarray]
_STEP = 1e-5


def along_predictor(function: Prediction, index: int, step: float = _STEP) -> Prediction:
    """The function's derivative in one linear predictor, by a central difference."""

    def slope(outlook: PredictedRows) -> np.ndarray:
        up, down = (function(outlook.shifted(index, change)) for change in (step, -step))
        return (up - down) / (2 * step)

    return slope


def with_gradient(
    fit: Regression, predictors: tuple[Linear, ...], function: Prediction
) -> tuple[np.ndarray, np.ndarray]:
    """A function of the rows' outlook, and on a last axis its gradient in the fit's parameters.

    A row depends on a few numbers whatever the design, so a few central differences serve.
    """
    outlook = fit._outlook(predictors)
    value = function(outlook)
    columns = [
        along_predictor(function, index)(outlook)[..., None] * design
        for index, (design, _) in enumerate(predictors)
    ]
    for name in list(fit.params)[fit._coefficients :]:
        slope, at = np.zeros_like(value), fit.params[name]
        if fit.stderr[name] > 0:
            step = _STEP * min(at, 1 - at)
            up, down = (
                function(outlook._replace(shared=outlook.shared | {name: at + h}))
                for h in (step, -step)
            )
            slope = (up - down) / (2 * step)
        columns.append(slope[..., None])
    return value, np.concatenate(columns, axis=-1)


def standard_error(fit: Regression, gradient: np.ndarray) -> np.ndarray:
    """NaN if it needs a coefficient that has none. A map or mass with none counts as known."""
    is_coefficient = np.arange(len(fit.params)) < fit._coefficients
    is_free = is_coefficient & ~np.isin(list(fit.params), fit.fixed)
    is_needed = (gradient[..., is_free & np.isnan(np.diag(fit.cov))] != 0).any(axis=-1)
    variance = np.sum(gradient @ np.nan_to_num(fit.cov) * gradient, axis=-1)
    # Two-way clusters can give a negative variance.
    return np.sqrt(np.where(is_needed | (variance < 0) | (not fit.converged), np.nan, variance))


def band(
    fit: Regression, predictors: tuple[Linear, ...], kind: str, q: ArrayLike | None, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """It is symmetric on a scale where the prediction is unbounded, and so stays in range."""
    target, link = (
        fit._rows.location.target,
        LINKS["logit" if kind in MASSES else fit._rows.location.link],
    )

    def on_unit_scale(outlook: PredictedRows) -> np.ndarray:
        outlook = outlook._replace(bounds=(0, 1))
        return outlook.target if kind == target else outlook.predict(kind, q)

    value, gradient = with_gradient(fit, predictors, on_unit_scale)
    reach = np.multiply.outer([-1, 1], fit._rule.reach(level) * standard_error(fit, gradient))
    with np.errstate(all="ignore"):
        if kind == "link":
            ends = value + reach
        elif kind in ("variance", "concentration"):
            ends = value * np.exp(reach / value)
        else:
            centre = link.forward(value)
            rate = value * (1 - value) * link.logit(centre)[1]
            ends = special.expit(link.logit(centre + reach / rate)[0])
        ends = np.where(reach == 0, value, ends)
    if kind == "variance":
        ends = ends * np.ptp(fit._scale.bounds) ** 2
    elif kind not in ("link", "concentration", *MASSES):
        ends = fit._scale.outward(ends)
    low, high = np.moveaxis(ends, -1, 1)
    return low, high
