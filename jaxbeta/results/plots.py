"""Drawing, from plain arrays. Each function returns a matplotlib figure."""

from typing import Any, NamedTuple

import numpy as np

from jaxbeta.messages import require

_STYLES = {
    "beta": {"color": "#333333", "linestyle": "-"},
    "qbeta": {"color": "#e69f00", "linestyle": "--"},
    "sqbeta": {"color": "#009e73", "linestyle": ":"},
    "cbeta": {"color": "#d55e00", "linestyle": "--"},
    "scbeta": {"color": "#0072b2", "linestyle": "-"},
}
_DOTS = {"s": 12, "color": "#0072b2", "alpha": 0.6, "linewidths": 0}
_GUIDE = {"color": "#777777", "linewidth": 1, "zorder": 0}


class Histogram(NamedTuple):
    edges: np.ndarray
    heights: np.ndarray
    title: str


class Curve(NamedTuple):
    family: str
    label: str
    x: np.ndarray
    density: np.ndarray


def _panels(count: int, size: tuple[float, float]) -> tuple[Any, Any]:
    return require("matplotlib.pyplot", "plot").subplots(
        1, count, figsize=size, layout="constrained"
    )


def plot_fit(histogram: Histogram, curves: list[Curve], quantiles: tuple) -> Any:
    figure, (left, right) = _panels(2, (10, 4))
    _densities(left, histogram, curves)
    _against(right, *quantiles, "fitted quantile", "observed quantile", "Q-Q plot")
    return figure


def plot_comparison(histogram: Histogram, curves: list[Curve]) -> Any:
    figure, axes = _panels(1, (7, 4.5))
    _densities(axes, histogram, curves)
    return figure


def plot_regression(
    observed: np.ndarray, fitted: np.ndarray, residuals: np.ndarray, quantiles: tuple
) -> Any:
    figure, (left, middle, right) = _panels(3, (12, 3.8))
    left.scatter(fitted, residuals, **_DOTS)
    left.axhline(0, **_GUIDE)
    left.set(xlabel="fitted mean", ylabel="quantile residual", title="Residuals")
    _against(middle, *quantiles, "normal quantile", "quantile residual", "Q-Q plot")
    _against(right, fitted, observed, "fitted mean", "observed", "Responses")
    return figure


def _against(axes: Any, x: np.ndarray, y: np.ndarray, xlabel: str, ylabel: str, title: str) -> None:
    axes.scatter(x, y, **_DOTS)
    axes.axline((np.nanmean(x),) * 2, slope=1, **_GUIDE)
    axes.set(xlabel=xlabel, ylabel=ylabel, title=title)


def _densities(axes: Any, histogram: Histogram, curves: list[Curve]) -> None:
    edges, heights, title = histogram
    axes.stairs(heights, edges, fill=True, color="#d9d9d9", label="data")
    for curve in curves:
        axes.plot(curve.x, curve.density, label=curve.label, linewidth=1.8, **_STYLES[curve.family])
    # An unbounded density must not flatten the rest of the picture.
    peak = np.nanmax([curve.density for curve in curves], initial=0)
    top = max(heights.max(), min(peak, 3 * heights.max()))
    span = curves[0].x[[0, -1]]
    axes.set(xlabel="value", ylabel="density", xlim=span, ylim=(0, 1.1 * top), title=title)
    axes.legend(frameon=False)
