"""The figure of a regression's residuals, and of its groups' effects."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from jaxbeta.fitting.report.plot_data import order_statistics
from jaxbeta.fitting.report.plots import (
    AS_TEXT,
    GUIDE,
    Panels,
    Quantiles,
    draw,
    draw_against,
    draw_points,
    draw_quantiles,
    label_axes,
)
from jaxbeta.messages import require
from jaxbeta.regression.formula.groups import GroupTerm
from jaxbeta.regression.inference import diagnostics
from jaxbeta.regression.inference.bands import GroupEffects, group_effects
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.prediction import prediction

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BARS: dict[str, Any] = {"color": "#d55e00", "alpha": 0.25, "linewidth": 0.8, "zorder": 0}
_MOST_NAMED = 100  # groups


def plot_regression(model: FittedRegression, term: GroupTerm | None, ax: Panels) -> "Figure":
    residuals = diagnostics.residuals(model, "quantile", seed=0)
    lower, upper = model.scale.outward(np.array(model.problem.observed.span()))
    name, fitted = model.scale.label or "the response", prediction(model.averaged(), "mean")
    is_wide = lower < upper

    def against_fitted(axes: "Axes") -> None:
        draw_points(axes, fitted, residuals, is_wide)
        axes.axhline(0, **GUIDE)
        label_axes(axes, f"fitted mean of {name}", "quantile residual", "Residuals")

    def against_normal(axes: "Axes") -> None:
        levels, seen = order_statistics(residuals, np.asarray(model.problem.weights))
        expected, is_placed = special.ndtri(levels), np.isin(seen, residuals[is_wide])
        labels = "normal quantile", "quantile residual"
        draw_quantiles(Quantiles(expected[0], seen, expected[1:], labels, is_placed), axes)

    def responses(axes: "Axes") -> None:
        draw_against(axes, fitted, diagnostics.responses(model), is_wide)
        if is_wide.any():
            axes.vlines(fitted[is_wide], lower[is_wide], upper[is_wide], **_BARS)
        label_axes(axes, f"fitted mean of {name}", name, "Responses")

    caterpillars = []
    if term is not None:
        effects = group_effects(model, len(term.labels), 0.95)
        caterpillars = [
            partial(_caterpillar, term, effects, i) for i in range(len(term.part.names))
        ]
    if ax is None and caterpillars:  # they get a row each, across the other three
        below = [[f"effect {number}"] * 3 for number in range(len(caterpillars))]
        figure = require("matplotlib.pyplot", "plot").figure(
            figsize=(12, 3.8 + 3.2 * len(below)), layout="constrained"
        )
        ax = list(figure.subplot_mosaic([["left", "middle", "right"], *below]).values())
    return draw(ax, (12, 3.8), against_fitted, against_normal, responses, *caterpillars)


def _caterpillar(term: GroupTerm, effects: GroupEffects, place: int, axes: "Axes") -> None:
    """One random effect, with its interval in each group."""
    order = np.argsort(effects.estimate[:, place])
    (estimate, _, low, high), ranks = (
        (each[order, place] for each in effects),
        np.arange(len(order)),
    )
    axes.vlines(ranks, low, high, color="#8fbfdb", linewidth=1)
    axes.scatter(ranks, estimate, s=12, color="#0072b2", linewidths=0)
    axes.axhline(0, **GUIDE)
    if len(ranks) <= _MOST_NAMED:
        labels = list(map(str, term.labels[order]))
        axes.set_xticks(ranks, labels, rotation=90, fontsize="x-small", **AS_TEXT)
    axes.margins(x=0.01)
    title = "Group effects, with 95% intervals"
    label_axes(axes, f"{term.column}, by rank", term.part.names[place], title)
