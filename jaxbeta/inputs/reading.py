"""Columns of a response as observations. Fitting and scoring read them in the same way."""

from typing import Any, NamedTuple

import numpy as np

from jaxbeta.inference.laws import FittedLaws
from jaxbeta.inputs.counts import checked_counts, count_rows
from jaxbeta.inputs.intervals import rounding_cells, unit_intervals
from jaxbeta.inputs.options import checked_bounds
from jaxbeta.inputs.samples import KeptRows, UnitValues, checked_rows, checked_sample
from jaxbeta.inputs.scale import DataScale
from jaxbeta.law import IDENTITY
from jaxbeta.likelihoods.observed import Observed
from jaxbeta.likelihoods.observed.counts import Counts
from jaxbeta.likelihoods.observed.exact import Exact
from jaxbeta.likelihoods.observed.intervals import Intervals
from jaxbeta.likelihoods.row_kernel import row_terms
from jaxbeta.numerics.host import host_scope


class Observations(NamedTuple):
    observed: Observed
    weights: np.ndarray
    kept: np.ndarray  # over the rows as given
    scale: DataScale

    @classmethod
    def of_sample(cls, sample: UnitValues, label: str = "") -> "Observations":
        """Each value as it is, or as its rounding cell."""
        if sample.resolution is None:
            observed: Observed = Exact(sample.x, sample.rest)
            constant = -sample.weights[sample.inside].sum() * np.log(np.ptp(sample.bounds))
        else:
            lower, upper, constants = rounding_cells(sample)
            observed, constant = Intervals(lower, upper), sample.weights @ constants
        options = sample.boundary, sample.resolution and sample.resolution * np.ptp(sample.bounds)
        scale = DataScale(sample.bounds, sample.masses, sample.omitted, float(constant), *options)
        scale = scale._replace(label=label, nan_policy=sample.nan_policy)
        return cls(observed, sample.weights, sample.kept, scale)

    @classmethod
    def of_intervals(cls, rows: KeptRows, bounds: Any, label: str = "") -> "Observations":
        bounds = checked_bounds(bounds)
        lower, upper, constants = unit_intervals(rows.columns[0], rows.columns[1], bounds)
        scale = DataScale(bounds, None, rows.omitted, float(rows.weights @ constants))
        scale = scale._replace(label=label, nan_policy=rows.nan_policy)
        return cls(Intervals(lower, upper), rows.weights, rows.kept, scale)

    @classmethod
    def of_counts(cls, rows: KeptRows, label: str = "") -> "Observations":
        successes, trials = checked_counts(*rows.columns[:2])
        label = label and f"{label} / trials"
        scale = DataScale(omitted=rows.omitted, label=label, nan_policy=rows.nan_policy)
        return cls(Counts(successes, trials - successes), rows.weights, rows.kept, scale)

    @classmethod
    def of_new(
        cls, like: DataScale, x: Any, upper: Any, trials: Any, weights: Any
    ) -> "Observations":
        if trials is not None:
            return cls.of_counts(count_rows(x, trials, weights, like.nan_policy))
        if upper is not None:
            return cls.of_intervals(
                checked_rows({"x": x, "upper": upper}, weights, like.nan_policy), like.bounds
            )
        rows = checked_rows({"x": x}, weights, like.nan_policy)
        return cls.of_sample(checked_sample(rows, "x", like.bounds, like.boundary, like.resolution))

    @host_scope()
    def mean_log_likelihood(self, laws: FittedLaws) -> float:
        """Under one law."""
        parameters = *map(float, laws.parameters), *IDENTITY[laws.family.degree - 1 :]
        terms = row_terms(laws.family, parameters, self.observed, 0.0)[1]
        if laws.masses:
            terms = with_masses(terms, self.observed, *laws.masses)
        return float((self.weights @ terms + self.scale.constant) / self.weights.sum())


def with_masses(terms: np.ndarray, observed: Observed, zero: float, one: float) -> np.ndarray:
    """Log-likelihoods, once the ends have these probabilities."""
    return np.select(
        observed.outcome(), [np.log(zero), np.log(one), np.log(1 - zero - one) + terms]
    )
