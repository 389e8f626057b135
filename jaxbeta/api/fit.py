"""``fit``: one checked data set of exact observations."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import optax

from jaxbeta.execution.problem import Problem, Scale, tallied
from jaxbeta.inputs.options import checked_fixed, chosen_optimizer, parameter_box
from jaxbeta.inputs.samples import Sample, checked_rows, checked_sample, column
from jaxbeta.law import FAMILIES, Family, family_named
from jaxbeta.likelihoods.profiled import PointLikelihood
from jaxbeta.results.fit import Fit
from jaxbeta.search.status import warn_unless_converged

# Shorter data are padded to this length, which costs milliseconds and saves compiling again.
SINGLE_WIDTH = 2**10


def fit(
    x: Any,
    family: str = "scbeta",
    *,
    weights: Any = None,
    bounds: tuple[float, float] = (0, 1),
    boundary: str = "raise",
    nan_policy: str = "raise",
    fixed: Mapping[str, float] | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> Fit:
    """Fit one family to one data set by maximum likelihood, in float64.

    It searches for the best maximum, and warns if the fit did not converge.

    Args:
        x: a list, array, or pandas or polars column.
        family: "beta", "qbeta", "sqbeta", "cbeta" or "scbeta".
        weights: frequency weights.
        bounds: the interval on which the data lie, such as (0, 100) for percentages.
        boundary: for values on a bound: "raise", "inflate" (model them as point masses), "drop",
            or "squeeze" (move every value to (x (n − 1) + ½) / n, if any is on a bound).
        nan_policy: for missing values: "raise" or "omit".
        fixed: parameters to hold, by name.
        optimizer: an optax transformation to use for γ and δ in place of Newton's method.
    """
    chosen = family_named(family)
    held = checked_fixed(fixed, chosen)
    problem = point_problem(sample_of(x, weights, bounds, boundary, nan_policy), chosen, held)
    return solved(problem, chosen, held, optimizer)


def solved(
    problem: Problem,
    family: Family,
    fixed: dict[str, float],
    optimizer: optax.GradientTransformation | None,
    result: type[Fit] = Fit,
) -> Any:
    found = result._of_problem(family, problem, problem.solve(chosen_optimizer(optimizer)), fixed)
    warn_unless_converged(found.status, family.label)
    return found


def sample_of(x: Any, weights: Any, bounds: Any, boundary: str, nan_policy: str) -> Sample:
    return checked_sample(
        checked_rows({"x": column(x, "x")}, weights, nan_policy), "x", bounds, boundary
    )


def scale_of(sample: Sample) -> Scale:
    width = sample.bounds[1] - sample.bounds[0]
    return Scale(
        sample.bounds,
        sample.masses,
        sample.omitted,
        -float(sample.weights[sample.inside].sum()) * math.log(width),
    )


def cubic_relative(family: Family) -> Family:
    """The cubic family whose compiled search serves this one too, with δ held at ⅓."""
    return FAMILIES["cbeta" if family.jacobian else "scbeta"]


def point_problem(
    sample: Sample,
    family: Family,
    fixed: dict[str, float],
    *,
    as_cubic: bool | None = None,
    smallest: int = SINGLE_WIDTH,
) -> Problem:
    sample.check_fittable(len(family.parameters) - len(fixed))
    inside = sample.inside
    # The nearer end's distance, signed, tells values apart even where x has rounded to 1.
    signed = np.where(sample.x <= sample.rest, sample.x, -sample.rest)[inside]
    (signed,), weights = tallied([signed], sample.weights[inside], smallest)
    x, rest = np.where(signed > 0, signed, 1 + signed), np.where(signed > 0, 1 - signed, -signed)
    searched = (
        cubic_relative(family) if (family.degree > 1 if as_cubic is None else as_cubic) else family
    )
    return Problem(
        PointLikelihood.of(searched, x, rest, weights, parameter_box(family, fixed)),
        scale_of(sample),
    )
