"""Drawing, from plain arrays. Each function returns a matplotlib figure.

``ax`` is None for a new figure, or the axes to draw on. With too few, later panels are left out.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from jaxbeta.messages import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panels: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"

# Keyword arguments for matplotlib.
_STYLES: dict[str, dict[str, Any]] = {
    "beta": {"color": "#333333", "linestyle": "-"},
    "qbeta": {"color": "#e69f00", "linestyle": "--"},
    "sqbeta": {"color": "#009e73", "linestyle": ":"},
    "cbeta": {"color": "#d55e00", "linestyle": "--"},
    "scbeta": {"color": "#0072b2", "linestyle": "-"},
}
_DOTS: dict[str, Any] = {"s": 12, "color": "#0072b2", "alpha": 0.6, "linewidths": 0}
_RINGS: dict[str, Any] = {"s": 14, "facecolors": "none", "edgecolors": "#d55e00", "linewidths": 0.7}
GUIDE: dict[str, Any] = {"color": "#777777", "linewidth": 1, "zorder": 0}
# A column's name is text, even with dollar signs in it.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


class Histogram(NamedTuple):
    edges: np.ndarray
    heights: np.ndarray
    name: str
    title: str


class Curve(NamedTuple):
    family: str
    label: str
    x: np.ndarray
    density: np.ndarray
    band: np.ndarray | None = None


class Quantiles(NamedTuple):
    expected: np.ndarray
    observed: np.ndarray
    envelope: np.ndarray  # holds each observed one with probability 0.95, if the fit is the truth
    labels: tuple[str, str]
    is_placed: np.ndarray  # within an interval, by the fit


def plot_densities(histogram: Histogram, curves: list[Curve], ax: Panels) -> Figure:
    return draw(ax, (7, 4.5), partial(_densities, histogram, curves))


def plot_fit(histogram: Histogram, curves: list[Curve], quantiles: Quantiles, ax: Panels) -> Figure:
    return draw(
        ax, (10, 4), partial(_densities, histogram, curves), partial(draw_quantiles, quantiles)
    )


def draw(ax: Panels, size: tuple[float, float], *panels: Callable[[Axes], None]) -> Figure:
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(1, len(panels), figsize=size, layout="constrained")
    every = np.asarray(ax).ravel()
    for panel, axes in zip(panels, every, strict=False):
        panel(axes)
    return every[0].figure


def label_axes(axes: Axes, x: str, y: str, title: str) -> None:
    axes.set_xlabel(x, **AS_TEXT)
    axes.set_ylabel(y, **AS_TEXT)
    axes.set_title(title, **AS_TEXT)


def draw_points(axes: Axes, x: np.ndarray, y: np.ndarray, is_placed: np.ndarray) -> None:
    axes.scatter(x[~is_placed], y[~is_placed], **_DOTS)
    if is_placed.any():
        axes.scatter(x[is_placed], y[is_placed], label="placed within an interval", **_RINGS)
        axes.legend(loc="upper left", fontsize="small", handletextpad=0)


def draw_against(axes: Axes, x: np.ndarray, y: np.ndarray, is_placed: np.ndarray) -> None:
    draw_points(axes, x, y, is_placed)
    middle = float(np.nanmean(x))
    axes.axline((middle, middle), slope=1, **GUIDE)


def draw_quantiles(quantiles: Quantiles, axes: Axes) -> None:
    draw_against(axes, quantiles.expected, quantiles.observed, quantiles.is_placed)
    low, high = quantiles.envelope
    axes.fill_between(quantiles.expected, low, high, color="#e6e6e6", zorder=-1)
    label_axes(axes, *quantiles.labels, "Q-Q plot, with a 95% envelope")


def _densities(histogram: Histogram, curves: list[Curve], axes: Axes) -> None:
    edges, heights, name, title = histogram
    axes.stairs(heights, edges, fill=True, color="#d9d9d9", label="data")
    for family, label, x, density, band in curves:
        axes.plot(x, density, label=label, linewidth=1.8, **_STYLES[family])
        if band is not None:
            (low, high), color = band, _STYLES[family]["color"]
            name_of_band = "95% of the posterior"
            axes.fill_between(x, low, high, label=name_of_band, color=color, alpha=0.2, linewidth=0)
    # An unbounded density must not flatten the rest of the picture.
    peak = max(np.nanmax(c.density if c.band is None else c.band, initial=0) for c in curves)
    top = 1.1 * np.clip(peak, heights.max(), 3 * heights.max())
    axes.set(xlim=curves[0].x[[0, -1]], ylim=(0, top))
    label_axes(axes, name, "density", title)
    axes.legend(frameon=False)
