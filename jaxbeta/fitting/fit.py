"""``fit`` and ``fit_intervals``: one data set, checked and fitted in float64."""

from jaxbeta.fitting.inputs.observations import Observations
from jaxbeta.fitting.inputs.samples import checked_rows
from jaxbeta.fitting.inputs.types import (
    Boundary,
    Bounds,
    Column,
    FamilyLike,
    Fixed,
    NanPolicy,
    OptimizerLike,
    PriorLike,
    Resolution,
)
from jaxbeta.fitting.results import OneFit
from jaxbeta.fitting.specification import Specification


def fit(
    x: Column,
    family: FamilyLike = "scbeta",
    *,
    weights: Column | None = None,
    bounds: Bounds = (0, 1),
    boundary: Boundary = "raise",
    nan_policy: NanPolicy = "raise",
    fixed: Fixed = None,
    resolution: Resolution = None,
    prior: PriorLike = "auto",
    optimizer: OptimizerLike = None,
) -> OneFit:
    """Fit one family to one data set, in float64.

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
        resolution: the step to which the values were rounded. Each then stands for its cell.
            "auto" reads a coarse one from the values, as ``compare`` does.
        prior: on γ and δ, which makes the estimate the posterior's mode. "auto" is "weak" up to 50
            observations for each free parameter, and no prior beyond. NumPyro distributions go by
            name. None is plain maximum likelihood, with large-sample intervals and tests.
        optimizer: an optax transformation; ``newton()`` by default. It climbs γ and δ, or the
            plain beta's α and β.
    """
    specification = Specification.of(family, fixed, prior)
    data = Observations.of_values(x, weights, bounds, boundary, nan_policy, resolution)
    problem, scale = specification.problem(data), data.scale
    del data  # a second copy, which the search would otherwise hold on to
    return specification.fit(problem, scale, optimizer)


def fit_intervals(
    lower: Column,
    upper: Column,
    family: FamilyLike = "scbeta",
    *,
    weights: Column | None = None,
    bounds: Bounds = (0, 1),
    nan_policy: NanPolicy = "raise",
    fixed: Fixed = None,
    prior: PriorLike = "auto",
    optimizer: OptimizerLike = None,
) -> OneFit:
    """Fit values that are known only to lie between ``lower`` and ``upper``.

    An exact value has the two equal. A left-censored one has ``lower`` at the lower bound (or
    −inf), and a right-censored one has ``upper`` at the upper bound (or inf). For a histogram,
    give the bin edges, with the counts as ``weights``. The other options are those of ``fit``.
    """
    specification = Specification.of(family, fixed, prior)
    rows = checked_rows({"lower": lower, "upper": upper}, weights, nan_policy)
    data = Observations.of_intervals(rows, bounds)
    problem, scale = specification.problem(data, "The data set"), data.scale
    del data  # a second copy, which the search would otherwise hold on to
    return specification.fit(problem, scale, optimizer)
