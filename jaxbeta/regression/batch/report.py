"""The summary, the table and the plot of a batch of regressions."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxbeta.fitting.inputs.rows import Fault, Tally
from jaxbeta.fitting.report.plots import Panels, draw, label_axes
from jaxbeta.fitting.report.summaries import batch_summary, fault_notes, in_this_process
from jaxbeta.fitting.search.estimate import Status, is_converged
from jaxbeta.messages import Text, counted, table, wrapped
from jaxbeta.regression.batch.design import Design
from jaxbeta.regression.batch.prior import ConcentrationPrior
from jaxbeta.runtime.arrays import Floats, Integers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVELS = 0.1, 0.5, 0.9
_MOST_POINTS = 10_000
_ADVICE = {
    Fault.ON_BOUNDARY: (
        'values are on the boundary. Pass boundary="drop" or "squeeze"; or successes and trials, '
        "if they are rates."
    )
}


class Figures(NamedTuple):
    """Each has the batch axes."""

    params: Mapping[str, Floats]
    stderr: Mapping[str, Floats]
    concentration: Floats
    own_concentration: Floats
    mean: Floats
    status: Integers

    def fitted(self) -> "Figures":
        """Those of the rows that converged, on one axis."""
        keeps = is_converged(in_this_process(self.status).ravel())
        return jax.tree.map(lambda leaf: in_this_process(leaf).ravel()[keeps], self)


def columns(
    by_coefficient: Mapping[str, Mapping[str, Array]], others: Mapping[str, Array]
) -> dict[str, Array]:
    """A coefficient's columns are named by it and an ending, in backticks if that name is taken."""
    named: dict[str, Array] = {}
    for name, own in by_coefficient.items():
        is_taken = any(name + ending in named or name + ending in others for ending in own)
        named |= {(f"`{name}`" if is_taken else name) + ending: own[ending] for ending in own}
    return named | dict(others)


def heading(kind: str, design: Design, link: str) -> str:
    samples = counted(design.kept.sum(), "sample")
    samples += f" ({np.sum(~design.kept)} left out)" * (not design.kept.all())
    return wrapped(f"{kind} regression on {samples}, with the {link} link: {design.formula}")


def of_row(heading: str, row: Figures, tally: Tally) -> Text:
    rows = [(name, float(value), float(row.stderr[name])) for name, value in row.params.items()]
    estimates = table(("", "estimate", "std. error"), rows)
    figures = f"concentration {row.concentration:.5g}   status {Status(int(row.status))}"
    return Text("\n\n".join([f"{heading}\n{figures}", estimates, *_notes(row, tally)]))


def of_batch(heading: str, rows: Figures, tally: Tally, prior: ConcentrationPrior | None) -> Text:
    parts, fitted = [f"{heading}\n{batch_summary('row', rows.status)}"], rows.fitted()
    if fitted.status.size:
        lines = [
            (name, *_spread(fitted.params[name], errors), _spread(errors, errors)[1])
            for name, errors in ((name, fitted.stderr[name]) for name in rows.params)
        ]
        lines.append(("concentration", *_spread(fitted.concentration, fitted.mean), ""))
        parts.append(table(("across the rows", "10%", "median", "90%", "median std. error"), lines))
    if fitted.status.size and prior:
        means = np.unique(_spread(fitted.mean, fitted.mean))
        ends = (np.asarray(prior.quantile(special.logit(means), level), float) for level in _LEVELS)
        trend = zip((f"at a mean of {mean:.3g}" for mean in means), *ends, strict=True)
        parts.append(table(("prior of the concentration", "10%", "median", "90%"), trend))
    return Text("\n\n".join(parts + _notes(rows, tally)))


def _spread(values: Floats, finite: Floats) -> list[float]:
    """Among the rows in which the second is finite."""
    known = np.asarray(values, float)[np.isfinite(finite)]
    return np.quantile(known if known.size else np.nan, _LEVELS).tolist()


def _notes(rows: Figures, tally: Tally) -> list[str]:
    errors = np.array(list(rows.fitted().stderr.values()))
    counts = {
        "a coefficient has no finite estimate, as when a group is all zeros. Its standard error is "
        "infinite, but its test is valid.": np.isinf(errors).any(axis=0),
        "the samples that have data do not determine a coefficient. It is NaN, and a test has "
        "fewer degrees of freedom.": np.isnan(errors).any(axis=0),
        "the search stopped short, so the figures are not estimates.": (
            in_this_process(rows.status) == Status.MAX_STEPS
        ),
    }
    notes = [
        f"In {counted(flags.sum(), 'row')}, {note}" for note, flags in counts.items() if flags.any()
    ]
    return list(map(wrapped, notes + fault_notes(tally, _ADVICE)))


def plot_concentrations(rows: Figures, prior: ConcentrationPrior, ax: Panels) -> "Figure":
    fitted = rows.fitted()
    if not fitted.status.size:
        raise ValueError("No row was fitted, so there is nothing to plot. See the summary.")
    return draw(ax, (7, 4.5), partial(_concentrations, fitted, prior))


def _concentrations(rows: Figures, prior: ConcentrationPrior, axes: "Axes") -> None:
    shown = slice(None, None, -(-len(rows.mean) // _MOST_POINTS))
    means = np.clip(np.asarray(rows.mean, float), 1e-300, 1 - np.finfo(rows.mean.dtype).epsneg)
    logits = np.linspace(special.logit(means.min()) - 0.1, special.logit(means.max()) + 0.1, 200)
    low, trend, high = (np.asarray(prior.quantile(logits, level)) for level in _LEVELS)
    means, own, drawn = means[shown], rows.own_concentration[shown], rows.concentration[shown]
    # A row alone may be as narrow as the binomial, or narrower, and is then put on the edge.
    bottom, top = min(low.min(), drawn.min()) / 3, max(high.max(), drawn.max()) * 3
    dots: dict[str, Any] = {"s": 6 if len(means) > 500 else 14, "linewidths": 0, "rasterized": True}
    inside = (own > bottom) & (own < top)
    axes.scatter(means[inside], own[inside], color="#aaaaaa", label="each row alone", **dots)
    for edge, marker, beyond in (top, "^", own >= top), (bottom, "v", own <= bottom):
        places = means[beyond], np.full(beyond.sum(), edge)
        axes.scatter(*places, color="#aaaaaa", marker=marker, **dots)
    axes.scatter(means, drawn, color="#0072b2", alpha=0.5, label="under the prior", **dots)
    curve = partial(axes.plot, special.expit(logits), color="#d55e00")
    curve(trend, linewidth=1.8, label="the prior's median")
    curve(np.c_[low, high], linewidth=1, linestyle="--", label=["80% of the prior", None])
    axes.set(xscale="logit", yscale="log")
    axes.xaxis.set_major_formatter(lambda mean, _: f"{mean:.10g}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    title = f"{counted(len(rows.mean), 'row')}; a triangle is a row that alone lies off the scale"
    label_axes(axes, "mean", "concentration, α + β", title)
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.14),
        ncols=4,
        frameon=False,
        fontsize="small",
        markerscale=2,
    )
