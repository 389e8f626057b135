"""The steps that the entry points share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxbeta.execution.eager import as_cubic, solve
from jaxbeta.execution.padding import tallied
from jaxbeta.execution.progress import working
from jaxbeta.inputs.intervals import check_identified, rounding_cells
from jaxbeta.inputs.options import checked_fixed, checked_optimizer
from jaxbeta.inputs.samples import Sample, checked_rows, checked_sample
from jaxbeta.law import Family, family_named
from jaxbeta.likelihoods.observed import Observed
from jaxbeta.likelihoods.observed.exact import Exact
from jaxbeta.likelihoods.observed.intervals import Intervals
from jaxbeta.likelihoods.prior import Prior, checked_prior
from jaxbeta.likelihoods.problem import Problem, parameter_box
from jaxbeta.results.advice import warn_unless_converged
from jaxbeta.results.fit import Fit
from jaxbeta.results.scale import Scale
from jaxbeta.search.climb import Optimizer
from jaxbeta.search.estimate import Estimate


class Model(NamedTuple):
    """The options that say what is fitted, checked."""

    family: Family
    fixed: dict[str, float]
    prior: Prior | None

    @classmethod
    def of(cls, family: Any, fixed: Mapping[str, float] | None, prior: Any) -> "Model":
        chosen = family_named(family)
        return cls(chosen, checked_fixed(fixed, chosen), checked_prior(prior, chosen))

    @property
    def free(self) -> int:
        return len(self.family.parameters) - len(self.fixed)

    def problem(self, observed: Observed, weights: np.ndarray) -> Problem:
        if isinstance(observed, Intervals):
            check_identified(observed.lower, observed.upper, self.free)
        box = parameter_box(self.family, self.fixed, self.prior)
        return Problem(self.family, *tallied(observed, weights), box, self.prior)

    def of_sample(self, sample: Sample) -> tuple[Problem, Scale]:
        sample.check_fittable(self.free)
        (observed, scale), inside = observations(sample), sample.inside
        observed = type(observed)(*(values[inside] for values in observed))
        return self.problem(observed, sample.weights[inside]), scale

    def fit(
        self, problem: Problem, scale: Scale, optimizer: Optimizer, in_cubic: bool = False
    ) -> Fit:
        fit = Fit._of(problem, scale, searched(problem, optimizer, in_cubic), self.fixed)
        warn_unless_converged(fit, "fit", optimizer)
        return fit


def sample_of(
    x: Any, weights: Any, bounds: Any, boundary: str, nan_policy: str, resolution: Any = None
) -> Sample:
    rows = checked_rows({"x": x}, weights, nan_policy)
    return checked_sample(rows, "x", bounds, boundary, resolution)


def observations(sample: Sample) -> tuple[Observed, Scale]:
    """Every row: as it is, or as its rounding cell."""
    inside = sample.inside
    if sample.resolution is None:
        observed: Observed = Exact(sample.x, sample.rest)
        constant = -sample.weights[inside].sum() * np.log(np.ptp(sample.bounds))
    else:
        lower, upper, constants = rounding_cells(sample)
        observed, constant = Intervals(lower, upper), sample.weights @ constants
    return observed, Scale(sample.bounds, sample.masses, sample.omitted, float(constant))


def searched(problem: Problem, optimizer: Optimizer, in_cubic: bool = False) -> Estimate:
    """``in_cubic`` borrows the cubic family's compiled code."""
    with working(f"Fitting {problem.family.label}"):
        return solve(as_cubic(problem) if in_cubic else problem, checked_optimizer(optimizer))
