"""The functions that every formula may call: Python's, formulaic's, and a few of our own."""

import builtins
import inspect
from collections.abc import Callable, Collection, Hashable, Iterable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from jaxbeta.messages import require
from jaxbeta.regression.formula.frames import check_labels


@cache
def built_in() -> dict[str, object]:
    theirs = require("formulaic.transforms", "formula")
    own = {"C": _categorical, "ns": theirs.stateful_transform(_natural_spline)}
    binners = {name: keeping for name, (_, keeping) in binning().items()}
    return vars(builtins) | theirs.TRANSFORMS | own | binners


@cache
def binning() -> dict[str, tuple[object, object]]:
    """pandas' functions that choose bins, each with one that keeps the bins that it first chose."""
    pandas = require("pandas", "formula")
    return {
        f"pd.{each.__name__}": (each, _keeping_bins(each)) for each in (pandas.cut, pandas.qcut)
    }


def _keeping_bins(function: Callable[..., tuple[object, object]]) -> Callable[..., object]:
    pandas = require("pandas", "formula")

    def binned(*arguments: object, _state: dict[str, object], **named: object) -> object:
        options = inspect.signature(function).bind(*arguments, **named).arguments
        if function is pandas.cut and np.iterable(options["bins"]):
            return function(**options)
        if "bins" not in _state:
            _state["bins"] = function(**options | {"retbins": True})[1]
        if options.pop("q", None) is not None:  # qcut is cut, with its first bin closed
            options["include_lowest"] = True
        return pandas.cut(**options | _state)

    return binned


def _categorical(
    data: Iterable[Hashable],
    contrasts: object = None,
    *,
    levels: Collection[Hashable] | None = None,
    **options: object,
) -> object:
    """formulaic's C, which would put a value outside ``levels`` in the reference level."""
    values = require("pandas", "formula").Series(data)
    check_labels(values, "It")
    if levels is not None:
        present = values.dropna().tolist()
        if outside := sorted(set(present) - set(levels), key=str):
            raise ValueError(f"{outside} are not among its levels. List them, or drop those rows.")
    return require("formulaic.transforms", "formula").C(data, contrasts, levels=levels, **options)


def _natural_spline(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    *,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    _state: dict[str, np.ndarray],
) -> dict[int, np.ndarray]:
    """The basis of R's ``ns``: cubic between the knots, and straight past the two bounds.

    With ``df``, the knots are df − 1 evenly spaced quantiles.
    """
    from scipy.interpolate import BSpline  # slow to import, and seldom needed

    x = np.asarray(x, float)
    if "knots" not in _state:
        _state["knots"] = _all_knots(x, df, knots, lower_bound, upper_bound)
    padded = np.pad(_state["knots"], 3, mode="edge")
    # The first B-spline is left to the intercept. Of the others' combinations, keep those that do
    # not bend at a bound.
    splines = BSpline(padded, np.eye(len(padded) - 4)[:, 1:], 3)
    bounds = padded[[0, -1]]
    unbent = np.linalg.qr(splines(bounds, 2).T, mode="complete")[0][:, 2:]
    nearest = x.clip(*bounds)
    basis = (splines(nearest) + (x - nearest)[:, None] * splines(nearest, 1)) @ unbent
    return dict(enumerate(basis.T, start=1))


def _all_knots(
    x: np.ndarray, df: int | None, knots: ArrayLike | None, low: float | None, high: float | None
) -> np.ndarray:
    if (df is None) == (knots is None) or (df is not None and (df < 1 or df % 1)):
        raise ValueError("Give ns either a whole number of columns, as in ns(x, 3), or knots=.")
    low = np.nanmin(x) if low is None else low
    high = np.nanmax(x) if high is None else high
    if df is not None:
        knots = np.quantile(x[(x >= low) & (x <= high)], np.arange(1, df) / df)
    inner = np.sort(np.asarray(knots, float).ravel())
    if not (low < high and np.all((low < inner) & (inner < high))):
        raise ValueError(
            f"The knots {inner.tolist()} must lie strictly between {low:g} and {high:g}. If values "
            "are heaped at an end, use fewer columns, or give knots=."
        )
    return np.r_[low, inner, high]
