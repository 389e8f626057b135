"""Drawing a covariate's effect on the mean."""

from __future__ import annotations

import textwrap
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxbeta.fitting.report.plots import AS_TEXT, Panels, draw, label_axes
from jaxbeta.messages import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLORS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333"
_MOST_TICKS, _MOST_HELD, _MOST_NAMED = 60, 6, 20
_ACROSS = 70  # characters


class EffectCurve(NamedTuple):
    label: str
    x: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    data_x: np.ndarray  # of the rows that go with it
    data_y: np.ndarray


class EffectPicture(NamedTuple):
    curves: list[EffectCurve]
    x_name: str
    y_name: str
    by: str | None
    ticks: list[str] | None  # the levels, if x is a factor
    scope: str  # which groups it describes, to end the title
    conditions: list[str]  # what is held


def plot_effect(picture: EffectPicture, ax: Panels) -> Figure:
    curves, x_name, y_name, by, ticks, scope, conditions = picture

    def panel(axes: Axes) -> None:
        rows = sum(len(curve.data_x) for curve in curves)
        dots = partial(axes.scatter, s=12, alpha=np.clip(10 / np.sqrt(rows), 0.05, 0.45), lw=0)
        handles, colors = [], _colors(len(curves))
        for number, curve in enumerate(curves):
            color, width = colors[number], 0.6 / len(curves)
            if ticks is None:
                dots(curve.data_x, curve.data_y, color=color)
                handles += axes.plot(curve.x, curve.mean, color=color, linewidth=1.8)
                axes.fill_between(curve.x, curve.low, curve.high, color=color, alpha=0.2, lw=0)
                continue
            beside = width * (number - (len(curves) - 1) / 2)
            jitter = 0.6 * width * np.random.default_rng(0).uniform(-0.5, 0.5, len(curve.data_x))
            dots(curve.data_x + beside + jitter, curve.data_y, color=color)
            axes.vlines(curve.x + beside, curve.low, curve.high, color="black", linewidth=1.5)
            handles += axes.plot(curve.x + beside, curve.mean, "o", color=color, mec="black", ms=5)
        if ticks is not None:
            _name_levels(axes, ticks)
        if by is not None and len(curves) <= _MOST_NAMED:
            legend = axes.legend(
                handles, [curve.label for curve in curves], title=by, ncols=1 + len(curves) // 8
            )
            for text in (*legend.get_texts(), legend.get_title()):
                text.set(**AS_TEXT)
        label_axes(
            axes, x_name, y_name, f"Predicted mean with its 95% band{scope}{_at(conditions)}"
        )

    return draw(ax, (7, 4.5), panel)


def _colors(count: int) -> list[str]:
    if count <= len(_COLORS):
        return list(_COLORS)
    matplotlib = require("matplotlib", "plot")
    return [*map(matplotlib.colors.to_hex, matplotlib.colormaps["turbo"](np.linspace(0, 1, count)))]


def _name_levels(axes: Axes, levels: list[str]) -> None:
    step = -(-len(levels) // _MOST_TICKS)
    axes.set_xticks(range(0, len(levels), step), levels[::step], **AS_TEXT)
    if len(levels) * max(map(len, levels)) > _ACROSS:
        axes.tick_params("x", labelrotation=90, labelsize="x-small")


def _at(conditions: list[str]) -> str:
    if len(conditions) > _MOST_HELD:
        return "\nat the medians and commonest levels of the other columns"
    return "\n" + textwrap.fill(f"at {', '.join(conditions)}", _ACROSS) if conditions else ""
