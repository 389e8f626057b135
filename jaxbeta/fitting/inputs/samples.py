"""Which rows are fitted, and what becomes of values on the bounds."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar, get_args

import numpy as np

from jaxbeta.fitting.inputs.columns import as_columns
from jaxbeta.fitting.inputs.options import check_choice, checked_bounds, checked_resolution
from jaxbeta.fitting.inputs.types import Boundary, Bounds, Column, NanPolicy, Resolution
from jaxbeta.messages import counted, in_full
from jaxbeta.runtime.arrays import Flags, Floats, xp

BOUNDARIES: tuple[Boundary, ...] = get_args(Boundary)
NAN_POLICIES: tuple[NanPolicy, ...] = get_args(NanPolicy)
Values = TypeVar("Values", np.ndarray, Floats)


class KeptRows(NamedTuple):
    """Columns of equal length, less the rows that are missing or have no weight."""

    columns: list[np.ndarray]
    given: list[np.ndarray]  # with every row
    weights: np.ndarray
    kept: np.ndarray  # over the rows as given
    omitted: int
    nan_policy: NanPolicy


def checked_rows(
    given: Mapping[str, Column],
    weights: Column | None,
    nan_policy: NanPolicy,
    *,
    are_counts: bool = False,
) -> KeptRows:
    """Counts have the successes and trials first. A row of no trials is one of no weight."""
    check_choice("nan_policy", nan_policy, NAN_POLICIES)
    columns = as_columns({**given, "weights": weights})
    first, length = next((name, len(values)) for name, values in columns.items())
    if length == 0:
        raise ValueError(f"{first} is empty, so there is nothing to fit.")
    weights = columns.setdefault("weights", np.ones(length))
    for name, values in columns.items():
        if len(values) != length:
            raise ValueError(f"{name} has length {len(values)}, but {first} has length {length}.")
    for fault, where in {"negative": weights < 0, "infinite": np.isinf(weights)}.items():
        if where.any():
            raise ValueError(
                f"weights has {counted(where.sum(), fault + ' value')}. They are frequencies: "
                "finite, and 0 or more."
            )
    whole = [columns[name] for name in given]
    if are_counts:
        weights = np.where(has_no_trials(*whole[:2]), 0, weights)

    missing = np.zeros(length, bool)
    for name, values in columns.items():
        gaps = np.isnan(values) & (weights != 0)
        if gaps.any() and nan_policy == "raise":
            raise ValueError(
                f"{name} has {counted(gaps.sum(), 'missing value')} (NaN), the first at position "
                f'{gaps.argmax()}. Pass nan_policy="omit" to leave them out.'
            )
        missing |= gaps
    kept = ~missing & (weights != 0)
    if not kept.any():
        raise ValueError(
            f"Nothing is left to fit: {first} has no usable values. Each is missing or has zero "
            f"weight{' or no trials' if are_counts else ''}."
        )
    weights, *chosen = (values if kept.all() else values[kept] for values in (weights, *whole))
    return KeptRows(chosen, whole, weights, kept, int(missing.sum()), nan_policy)


def has_no_trials(successes: Floats, trials: Floats) -> Flags:
    """Any successes in no trials are a fault, and not an empty unit."""
    return (trials == 0) & ~(xp.abs(successes) > 0)


def on_unit_scale(values: Values, low: float, high: float) -> tuple[Values, Values]:
    """x and 1 − x, each with its own digits."""
    return (values - low) / (high - low), (high - values) / (high - low)


def squeezed(x: Values, n: Values) -> Values:
    """Smithson and Verkuilen's move inwards, in a sample of size n."""
    return (x * (n - 1) + 0.5) / n


def check_range(values: np.ndarray, name: str, low: float, high: float) -> None:
    if np.isinf(values).any():
        raise ValueError(
            f"{name} has {counted(np.isinf(values).sum(), 'infinite value')}. Correct or remove "
            "them."
        )
    outside = np.sum((values < low) | (values > high))
    if outside:
        percentages = (low, high) == (0, 1) and values.min() >= 0 and values.max() <= 100
        advice = (
            "If these are percentages, pass bounds=(0, 100)"
            if percentages
            else "Pass bounds=(low, high) to suit"
        )
        raise ValueError(
            f"{name} has {counted(outside, 'value')} outside the range [{low:g}, {high:g}]: it "
            f"runs from {in_full(values.min())} to {in_full(values.max())}. {advice}."
        )


class UnitValues(NamedTuple):
    """Values on the unit scale. It has 0s and 1s only if inflated or rounded."""

    x: np.ndarray
    rest: np.ndarray  # 1 − x
    weights: np.ndarray
    kept: np.ndarray
    omitted: int
    bounds: tuple[float, float]
    boundary: Boundary
    name: str
    resolution: float | None  # as a share of the range
    nan_policy: NanPolicy

    @property
    def inside(self) -> np.ndarray:
        """Which rows are not on a point mass."""
        return ((self.x > 0) & (self.rest > 0)) | (self.boundary != "inflate")

    @property
    def masses(self) -> tuple[float, float] | None:
        """The weight at each end, if the ends are modelled."""
        at_ends = float(self.weights[self.x == 0].sum()), float(self.weights[self.rest == 0].sum())
        return at_ends if self.boundary == "inflate" else None


def checked_sample(
    rows: KeptRows, name: str, bounds: Bounds, boundary: Boundary, resolution: Resolution = None
) -> UnitValues:
    """The first column of the rows as a sample, under this policy for values on the bounds."""
    check_choice("boundary", boundary, BOUNDARIES)
    low, high = checked_bounds(bounds)
    step = checked_resolution(resolution, high - low, boundary)
    values, weights, kept, omitted = rows.columns[0], rows.weights, rows.kept, rows.omitted
    check_range(values, name, low, high)
    x, rest = on_unit_scale(values, low, high)
    # On a CPU, XLA reads a subnormal number as 0.
    if np.any((np.minimum(x, rest) < np.finfo(float).tiny) & (values > low) & (values < high)):
        raise ValueError(
            f"{name} has values within 2e-308 of a bound. Round them to it, and choose a boundary "
            "policy."
        )
    at_end = (x == 0) | (rest == 0)
    if at_end.any() and boundary == "raise" and step is None:
        raise ValueError(
            f"{name} has {counted(at_end.sum(), 'value')} on the boundary ({np.sum(x == 0)} equal "
            f"to {low:g} and {np.sum(rest == 0)} equal to {high:g}), where the density is 0 or "
            'infinite. Pass boundary="inflate" to model them as point masses, boundary="drop" to '
            'leave them out, or boundary="squeeze" to move all values slightly inwards (Smithson '
            "and Verkuilen). If the values are rounded, pass their resolution instead."
        )
    if at_end.any() and boundary == "squeeze":
        n = weights.sum()
        if n <= 1:
            raise ValueError(
                'boundary="squeeze" takes the sum of the weights as the sample size, but it is '
                f"{n:g}."
            )
        x, rest = squeezed(x, n), squeezed(rest, n)
    if at_end.any() and boundary == "drop":
        kept = kept.copy()
        kept[kept] = ~at_end
        x = x[~at_end]
        rest = rest[~at_end]
        weights = weights[~at_end]
        omitted = omitted + int(at_end.sum())
    return UnitValues(
        x, rest, weights, kept, omitted, (low, high), boundary, name, step, rows.nan_policy
    )
