"""The delta method for a regression: bands for predictions, and average marginal effects."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from jaxbeta.inputs import formulas
from jaxbeta.inputs.frames import Frame
from jaxbeta.likelihoods.links import LINKS
from jaxbeta.likelihoods.rowwise import Linear
from jaxbeta.messages import require
from jaxbeta.results.intervals import deviate
from jaxbeta.results.prediction import Outlook
from jaxbeta.results.scale import MASSES

_STEP = 1e-5


def _with_gradient(
    fit: Any, predictors: tuple[Linear, ...], function: Callable[[Outlook], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """A function of the rows' outlook, and on a last axis its gradient in the fit's parameters.

    A row depends on a few numbers whatever the design, so a few central differences serve.
    """
    outlook = fit._outlook(predictors)
    value, columns = function(outlook), []
    for index, (design, _) in enumerate(predictors):
        step = _STEP * (np.arange(len(predictors)) == index)
        up, down = (
            function(outlook._replace(linear=list(np.add(outlook.linear, h[:, None]))))
            for h in (step, -step)
        )
        columns.append((up - down)[..., None] / (2 * _STEP) * design)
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


def _stderr(fit: Any, gradient: np.ndarray) -> np.ndarray:
    """A fixed parameter is known, and so is taken a map or mass that has no standard error."""
    is_shared = np.arange(len(fit.params)) >= fit._coefficients
    known = np.isin(list(fit.params), fit.fixed) | (is_shared & np.isnan(np.diag(fit.cov)))
    cov = np.where(known | known[:, None], 0, fit.cov)
    return np.sqrt(np.maximum(np.sum(gradient @ cov * gradient, axis=-1), 0))


def band(fit: Any, predictors: tuple[Linear, ...], kind: str, q: Any, level: float) -> tuple:
    """It is symmetric on a scale where the prediction is unbounded, and so stays in range."""
    target, link, _ = fit._rows.location
    (low, high), link = (0, 1) if kind in MASSES else fit._scale.bounds, LINKS[link]
    value, gradient = _with_gradient(
        fit,
        predictors,
        lambda outlook: outlook.target if kind == target else outlook.predict(kind, q),
    )
    reach = deviate(level) * _stderr(fit, gradient) * np.reshape([-1, 1], (2, *[1] * value.ndim))
    with np.errstate(all="ignore"):
        if kind == "link":
            ends = value + reach
        elif kind in ("variance", "concentration"):
            ends = value * np.exp(reach / value)
        else:
            unit = (value - low) / (high - low)
            centre = link.forward(unit)
            rate = (high - low) * unit * (1 - unit) * link.logit(centre)[1]
            ends = low + (high - low) * special.expit(link.logit(centre + reach / rate)[0])
        ends = np.where(reach == 0, value, ends)
    return tuple(np.moveaxis(ends, -1, 1))


def marginal_effects(fit: Any, frame: Frame, shift: np.ndarray, weights: Any, level: float) -> Any:
    def target_at(name: str, values: Any) -> tuple[np.ndarray, np.ndarray]:
        changed = frame.table(fit._recipe.columns)
        changed[name] = values
        predictors = fit._recipe.predictors(Frame(changed), shift)
        return _with_gradient(fit, predictors, lambda outlook: outlook.target)

    rows = {}
    for label, name, after, before, distance in _comparisons(fit._recipe, frame):
        (up, dup), (down, ddown) = target_at(name, after), target_at(name, before)
        mean = partial(np.average, axis=0, weights=weights)
        rows[label] = (
            mean((up - down) / distance),
            _stderr(fit, mean(((dup - ddown).T / distance).T)),
        )
    estimate, stderr = np.reshape(list(rows.values()), (-1, 2)).T
    reach = deviate(level) * stderr
    with np.errstate(all="ignore"):
        p_values = 2 * special.ndtr(-abs(estimate / stderr))
    return as_frame(list(rows), estimate, stderr, estimate - reach, estimate + reach, p_values)


def as_frame(names: list[str], *columns: Any) -> Any:
    titles = ("estimate", "stderr", "low", "high", "p_value")
    return require("pandas", "formula").DataFrame(dict(zip(titles, columns, strict=True)), names)


def _comparisons(recipe: Any, frame: Frame) -> Iterator[tuple[str, str, Any, Any, Any]]:
    """For each effect its label, its column, two settings of that, and how far apart they are."""
    parts = [part for part in recipe.parts if part]
    for name in recipe.columns:
        fitted = next(part.fitted[name] for part in parts if name in part.fitted).dropna()
        is_factor = any(name in formulas.columns_in(part.text, [name], ["C"]) for part in parts)
        if len(fitted) and (is_factor or fitted.dtype.kind not in "if"):
            first, *others = fitted.drop_duplicates().sort_values().tolist()
            yield from ((f"{name}[T.{level}]", name, level, first, 1) for level in others)
            continue
        values = frame[name].to_numpy(float)
        step = _STEP * (values.std() or max(abs(values[0]), 1))
        # A spline or a logarithm may not exist just past the data.
        after, before = values + step, values - step
        if np.ptp(values):
            step = np.minimum(step, 10 * _STEP * values) if values.min() > 0 else step
            after = np.where(values + step > values.max(), values, values + step)
            before = np.where(values - step < values.min(), values, values - step)
        yield name, name, after, before, after - before
