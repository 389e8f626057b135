"""The steps that the entry points share."""

from typing import Any

import numpy as np

from jaxbeta.execution.eager import as_cubic, solve
from jaxbeta.execution.padding import tallied
from jaxbeta.execution.progress import working
from jaxbeta.inputs.options import checked_optimizer
from jaxbeta.inputs.samples import Sample, checked_rows, checked_sample
from jaxbeta.law import Family
from jaxbeta.likelihoods.observed import Observed
from jaxbeta.likelihoods.observed.exact import Exact
from jaxbeta.likelihoods.problem import Problem, parameter_box
from jaxbeta.results.fit import Fit
from jaxbeta.results.scale import Scale
from jaxbeta.search.climb import Optimizer
from jaxbeta.search.estimate import Estimate
from jaxbeta.search.status import Status, warn_unless_converged


def sample_of(x: Any, weights: Any, bounds: Any, boundary: str, nan_policy: str) -> Sample:
    return checked_sample(checked_rows({"x": x}, weights, nan_policy), "x", bounds, boundary)


def problem_of(
    observed: Observed, weights: np.ndarray, family: Family, fixed: dict[str, float]
) -> Problem:
    return Problem(family, *tallied(observed, weights), parameter_box(family, fixed))


def exact_problem(sample: Sample, family: Family, fixed: dict[str, float]) -> Problem:
    sample.check_fittable(len(family.parameters) - len(fixed))
    inside = sample.inside
    observed = Exact(sample.x[inside], sample.rest[inside])
    return problem_of(observed, sample.weights[inside], family, fixed)


def searched(problem: Problem, optimizer: Optimizer, noun: str, in_cubic: bool = False) -> Estimate:
    """The estimate, with a warning if it is none. ``in_cubic`` borrows the cubic family's code."""
    label = f"{problem.family.label} {noun}"
    with working(label):
        found = solve(as_cubic(problem) if in_cubic else problem, checked_optimizer(optimizer))
    warn_unless_converged(Status(int(found.status)), label)
    return found


def fitted(
    problem: Problem,
    scale: Scale,
    fixed: dict[str, float],
    optimizer: Optimizer,
    in_cubic: bool = False,
) -> Fit:
    return Fit._of(problem, scale, searched(problem, optimizer, "fit", in_cubic), fixed)
