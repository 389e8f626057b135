"""Figures for fits, comparisons and regressions. Each function returns a matplotlib figure."""

from typing import Any

import jax
import numpy as np
from scipy import special

from jaxbeta.execution.problem import Picture, Problem, empirical_quantiles
from jaxbeta.law import FAMILIES
from jaxbeta.messages import require
from jaxbeta.results.fit import Fit

pyplot = require("matplotlib.pyplot", "plot")

_STYLES = {
    "beta": {"color": "#333333", "linestyle": "-"},
    "qbeta": {"color": "#e69f00", "linestyle": "--"},
    "sqbeta": {"color": "#009e73", "linestyle": ":"},
    "cbeta": {"color": "#d55e00", "linestyle": "--"},
    "scbeta": {"color": "#0072b2", "linestyle": "-"},
}
_DOTS = {"s": 12, "color": "#0072b2", "alpha": 0.6, "linewidths": 0}
_GUIDE = {"color": "#777777", "linewidth": 1, "zorder": 0}


def plot_fit(fit: Fit, problem: Problem) -> Any:
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    picture = _densities(left, [fit], problem)
    _against(right, picture.expected, picture.observed, "fitted quantile", "observed quantile")
    right.set_title("Q-Q plot")
    return figure


def plot_comparison(fits: list[Any]) -> Any:
    figure, axes = pyplot.subplots(figsize=(7, 4.5), layout="constrained")
    _densities(axes, fits, fits[0]._problem)
    return figure


def plot_regression(
    observed: np.ndarray, fitted: np.ndarray, residuals: np.ndarray, weights: np.ndarray
) -> Any:
    figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    left.scatter(fitted, residuals, **_DOTS)
    left.axhline(0, **_GUIDE)
    left.set(xlabel="fitted mean", ylabel="quantile residual", title="Residuals")
    levels, quantiles = empirical_quantiles(residuals, weights)
    _against(middle, special.ndtri(levels), quantiles, "normal quantile", "quantile residual")
    middle.set_title("Q-Q plot")
    _against(right, fitted, observed, "fitted mean", "observed")
    right.set_title("Responses")
    return figure


def _against(axes: Any, x: np.ndarray, y: np.ndarray, xlabel: str, ylabel: str) -> None:
    axes.scatter(x, y, **_DOTS)
    axes.axline((np.nanmean(x),) * 2, slope=1, **_GUIDE)
    axes.set(xlabel=xlabel, ylabel=ylabel)


def _densities(axes: Any, fits: list[Fit], problem: Problem) -> Picture:
    first, (low, high) = fits[0], problem.scale.bounds
    with jax.enable_x64(True):
        picture = problem.picture(first.distribution)
        edges, heights = _histogram(picture, low, high)
        margin = 0.15 * (edges[-1] - edges[0])
        span = max(low, edges[0] - margin), min(high, edges[-1] + margin)
        grid = np.linspace(*span, 802)[1:-1]
        curves = [np.exp(fit.distribution.log_prob(grid)) for fit in fits]
    heights /= first.n
    axes.stairs(heights, edges, fill=True, color="#d9d9d9", label="data")
    for fit, curve in zip(fits, curves, strict=True):
        label = f"{FAMILIES[fit.family].label}, " + (
            f"AIC {fit.aic:.1f}" if fit.converged else str(fit.status)
        )
        axes.plot(grid, curve, label=label, linewidth=1.8, **_STYLES[fit.family])
    # An unbounded density must not flatten the rest of the picture.
    top = max(heights.max(), min(np.nanmax(curves), 3 * heights.max()))
    axes.set(xlabel="value", ylabel="density", xlim=span, ylim=(0, 1.1 * top))
    if problem.scale.masses:
        axes.set_title(
            f"Not drawn: {first.params['zero']:.1%} at {low:g} and {first.params['one']:.1%} at "
            f"{high:g}"
        )
    axes.legend(frameon=False)
    return picture


def _histogram(picture: Picture, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Bin edges, and weight per unit of width. Grouped data keep their own bins."""
    lower, upper, weights = (values[picture.weights > 0] for values in picture[:3])
    exact, edges = lower == upper, np.unique([lower, upper])
    # Neighbouring bins may disagree about their shared edge in the last digits.
    edges = edges[np.diff(edges, append=np.inf) > 1e-9 * (edges[-1] - edges[0])]
    if exact.any() or len(edges) > 60:
        count = int(np.clip(1.4 * np.sqrt(max(len(weights), weights.sum())), 5, 60))
        start, stop, step = edges[0], edges[-1], np.diff(edges).min(initial=np.inf)
        if (stop - start) / step < 20 * count:
            # Rounded values get bins that hold the same number of grid points each.
            width = step * max(1, round((stop - start) / step / count))
            edges = np.unique(np.clip(np.arange(start - step / 2, stop + width, width), low, high))
        else:
            edges = (
                np.linspace(start, stop, count + 1)
                if stop > start
                else np.linspace(low, high, count + 1)
            )
    widths = (upper - lower)[~exact]
    spread = [weights[~exact] @ np.clip((edge - lower[~exact]) / widths, 0, 1) for edge in edges]
    return edges, (
        np.histogram(lower[exact], edges, weights=weights[exact])[0] + np.diff(spread)
    ) / np.diff(edges)
