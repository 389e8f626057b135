"""``fit_counts``: empirical Bayes for binomial counts."""

from jaxbeta.fitting.inference.shrinkage import Units
from jaxbeta.fitting.inputs.columns import label_of
from jaxbeta.fitting.inputs.counts import count_rows
from jaxbeta.fitting.inputs.observations import Observations
from jaxbeta.fitting.inputs.types import (
    Column,
    ColumnOrNumber,
    FamilyLike,
    Fixed,
    NanPolicy,
    OptimizerLike,
    PriorLike,
)
from jaxbeta.fitting.model import Model
from jaxbeta.fitting.results import CountsFit, with_units


def fit_counts(
    successes: Column,
    trials: ColumnOrNumber,
    family: FamilyLike = "scbeta",
    *,
    weights: Column | None = None,
    nan_policy: NanPolicy = "raise",
    fixed: Fixed = None,
    prior: PriorLike = None,
    optimizer: OptimizerLike = None,
) -> CountsFit:
    """Fit the distribution of the units' probabilities to their counts, by marginal likelihood.

    ``trials`` is a number for each unit, or one for all. The other options are those of ``fit``.
    """
    model = Model.of(family, fixed, prior)
    rows = count_rows(successes, trials, weights, nan_policy)
    data = Observations.of_counts(rows, label_of(successes))
    fit = model.fit(model.problem(data, "The data set"), data.scale, optimizer)
    return with_units(fit, Units.of(rows))
