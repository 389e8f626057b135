"""``fit_intervals``: censored, rounded and grouped observations."""

from jaxbeta.fitting.inputs.observations import Observations
from jaxbeta.fitting.inputs.samples import checked_rows
from jaxbeta.fitting.inputs.types import (
    Bounds,
    Column,
    FamilyLike,
    Fixed,
    NanPolicy,
    OptimizerLike,
    PriorLike,
)
from jaxbeta.fitting.model import Model
from jaxbeta.fitting.results import OneFit


def fit_intervals(
    lower: Column,
    upper: Column,
    family: FamilyLike = "scbeta",
    *,
    weights: Column | None = None,
    bounds: Bounds = (0, 1),
    nan_policy: NanPolicy = "raise",
    fixed: Fixed = None,
    prior: PriorLike = None,
    optimizer: OptimizerLike = None,
) -> OneFit:
    """Fit values that are known only to lie between ``lower`` and ``upper``.

    An exact value has the two equal. A left-censored one has ``lower`` at the lower bound (or
    −inf), and a right-censored one has ``upper`` at the upper bound (or inf). For a histogram,
    give the bin edges, with the counts as ``weights``. The other options are those of ``fit``.
    """
    model = Model.of(family, fixed, prior)
    rows = checked_rows({"lower": lower, "upper": upper}, weights, nan_policy)
    data = Observations.of_intervals(rows, bounds)
    problem, scale = model.problem(data, "The data set"), data.scale
    del data  # a second copy, which the search would otherwise hold on to
    return model.fit(problem, scale, optimizer)
