"""A response as observations, with its scale. Fitting and scoring read it in the same way."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxbeta.fitting.inputs.columns import label_of
from jaxbeta.fitting.inputs.counts import checked_counts, count_rows
from jaxbeta.fitting.inputs.intervals import cells_around, unit_intervals
from jaxbeta.fitting.inputs.options import checked_bounds
from jaxbeta.fitting.inputs.rounding import coarse_grid
from jaxbeta.fitting.inputs.samples import (
    KeptRows,
    UnitValues,
    check_range,
    checked_rows,
    checked_sample,
)
from jaxbeta.fitting.inputs.types import (
    Boundary,
    Bounds,
    Column,
    ColumnOrNumber,
    NanPolicy,
    Resolution,
)
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.observed.counts import Counts
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.observed.intervals import Intervals

MASSES: tuple[Literal["zero", "one"], ...] = ("zero", "one")


class DataScale(NamedTuple):
    """How a fit inside the unit interval relates to the data as they were given."""

    bounds: tuple[float, float] = (0.0, 1.0)
    masses: tuple[float, float] | None = None  # the weight at each end, if the ends are modelled
    omitted: int = 0
    constant: float = 0.0  # in the log-likelihood
    boundary: Boundary = "raise"
    resolution: float | None = None
    label: str = ""  # the name of the data's column
    nan_policy: NanPolicy = "raise"
    is_resolution_read: bool = False  # from the values, and not given

    @property
    def for_scoring(self) -> "DataScale":
        """New values are never squeezed, since that would move them by their own number."""
        return self._replace(boundary="raise") if self.boundary == "squeeze" else self

    @property
    def to_density(self) -> float:
        """What a score adds to a cell's log-probability, if nobody asked for cells."""
        return -float(np.log(self.resolution)) if self.resolution and self.is_resolution_read else 0

    def on_grid(self, step: float) -> "DataScale":
        """Where the ends have no part of their own, a value on one stands for its cell."""
        return self.for_scoring._replace(resolution=step, is_resolution_read=True)

    def outward(self, unit: ArrayLike) -> np.ndarray:
        (low, high), unit = self.bounds, np.asarray(unit)
        return np.where(unit == 1, high, low + (high - low) * unit)

    @property
    def mass_names(self) -> tuple[str, ...]:
        """Those of the constant masses, if there are any."""
        return MASSES if self.masses else ()

    @property
    def mass_parameters(self) -> int:
        """How many masses are estimated; one that is never observed is not counted."""
        return sum(mass > 0 for mass in self.masses or ())


class Observations(NamedTuple):
    observed: Observed
    weights: np.ndarray
    kept: np.ndarray  # over the rows as given
    scale: DataScale

    @classmethod
    def of_sample(cls, sample: UnitValues, label: str = "") -> "Observations":
        """Each value as it is, or as its rounding cell."""
        width = np.ptp(sample.bounds)
        if sample.resolution is None:
            observed: Observed = Exact(sample.x, sample.rest)
            constant = -sample.weights[sample.inside].sum() * np.log(width)
        else:
            lower, upper, constants = cells_around(sample.x, sample.resolution, ~sample.inside)
            observed, constant = Intervals(lower, upper), sample.weights @ constants
        scale = DataScale(
            bounds=sample.bounds,
            masses=sample.masses,
            omitted=sample.omitted,
            constant=float(constant),
            boundary=sample.boundary,
            resolution=sample.resolution and sample.resolution * width,
            label=label,
            nan_policy=sample.nan_policy,
        )
        return cls(observed, sample.weights, sample.kept, scale)

    @classmethod
    def of_values(
        cls,
        x: Column,
        weights: Column | None,
        bounds: Bounds,
        boundary: Boundary,
        nan_policy: NanPolicy,
        resolution: Resolution = None,
    ) -> "Observations":
        """From the arguments of ``fit``."""
        rows = checked_rows({"x": x}, weights, nan_policy)
        if isinstance(resolution, str) and resolution == "auto":
            return cls._on_any_coarse_grid(rows, checked_bounds(bounds), boundary, label_of(x))
        return cls.of_sample(checked_sample(rows, "x", bounds, boundary, resolution), label_of(x))

    @classmethod
    def _on_any_coarse_grid(
        cls, rows: KeptRows, bounds: tuple[float, float], boundary: Boundary, label: str
    ) -> "Observations":
        """On a grid, a value on a bound stands for its cell, and so needs no squeezing."""
        values, ends_count = rows.columns[0], boundary in ("raise", "squeeze")
        check_range(values, "x", *bounds)
        if (grid := coarse_grid(values, rows.weights, bounds, ends_count)) is None:
            return cls.of_sample(checked_sample(rows, "x", bounds, boundary), label)
        (low, high), points = bounds, grid.nearest(values).clip(*bounds)
        is_reached = np.isin(bounds, np.r_[values.min(), values.max(), points.min(), points.max()])
        if not ends_count:  # then no value may be moved onto a bound, or off one
            points = points + grid.step * np.subtract(points == low, points == high, dtype=float)
            points = np.where(np.isin(values, bounds), values, points)
        rows = rows._replace(columns=[points])
        sample = checked_sample(rows, "x", bounds, "raise" if ends_count else boundary, grid.step)
        data = cls.of_sample(sample, label)
        if not ends_count:
            # A bound took the values of its own cell. Left empty, that would look like a dip.
            (lower, upper), reach = data.observed.span(), 0.75 * grid.step / (high - low)
            lower = np.where(is_reached[0] & (lower < reach), 0, lower)
            upper = np.where(is_reached[1] & (upper > 1 - reach), 1, upper)
            data = data._replace(observed=Intervals(lower, upper))
        return data._replace(scale=data.scale._replace(is_resolution_read=True))

    @classmethod
    def of_intervals(cls, rows: KeptRows, bounds: Bounds, label: str = "") -> "Observations":
        """From rows whose first two columns are the lower and upper ends."""
        bounds = checked_bounds(bounds)
        lower, upper, constants = unit_intervals(rows.columns[0], rows.columns[1], bounds)
        scale = DataScale(
            bounds=bounds,
            omitted=rows.omitted,
            constant=float(rows.weights @ constants),
            label=label,
            nan_policy=rows.nan_policy,
        )
        return cls(Intervals(lower, upper), rows.weights, rows.kept, scale)

    @classmethod
    def of_counts(cls, rows: KeptRows, label: str = "") -> "Observations":
        """From rows whose first two columns are the successes and trials."""
        successes, trials = checked_counts(*rows.columns[:2])
        label = label and f"{label} / trials"
        scale = DataScale(omitted=rows.omitted, label=label, nan_policy=rows.nan_policy)
        return cls(Counts(successes, trials - successes), rows.weights, rows.kept, scale)

    @classmethod
    def of_new(
        cls,
        like: DataScale,
        x: Column,
        upper: Column | None,
        trials: ColumnOrNumber | None,
        weights: Column | None,
    ) -> "Observations":
        """From the arguments of ``Fit.score``, under the options in ``like``."""
        if trials is not None:
            return cls.of_counts(count_rows(x, trials, weights, like.nan_policy))
        if upper is not None:
            rows = checked_rows({"x": x, "upper": upper}, weights, like.nan_policy)
            return cls.of_intervals(rows, like.bounds)
        new = cls.of_values(
            x, weights, like.bounds, like.boundary, like.nan_policy, like.resolution
        )
        if not like.is_resolution_read:
            return new
        in_cells = new.weights @ new.observed.outcome().between
        constant = new.scale.constant + float(in_cells * like.to_density)
        return new._replace(scale=new.scale._replace(constant=constant))
