"""``fit_counts``: empirical Bayes for binomial counts."""

from collections.abc import Mapping
from typing import Any

from jaxbeta.api.steps import Model
from jaxbeta.inputs.columns import label_of
from jaxbeta.inputs.counts import count_rows, whole
from jaxbeta.inputs.reading import Observations
from jaxbeta.results.fit import CountsFit, Units
from jaxbeta.search.climb import Optimizer


def fit_counts(
    successes: Any,
    trials: Any,
    family: str = "scbeta",
    *,
    weights: Any = None,
    nan_policy: str = "raise",
    fixed: Mapping[str, float] | None = None,
    prior: Any = None,
    optimizer: Optimizer = None,
) -> CountsFit:
    """Fit the distribution of the units' probabilities to their counts, by marginal likelihood.

    ``trials`` is a number for each unit, or one for all. The other options are those of ``fit``.
    """
    model = Model.of(family, fixed, prior)
    rows = count_rows(successes, trials, weights, nan_policy)
    reading = Observations.of_counts(rows, label_of(successes))
    fit = model.fit(*model.of_reading(reading, "The data set"), optimizer)
    successes, trials = rows.given
    return CountsFit(**vars(fit), _units=Units(whole(trials, trials), whole(successes, trials)))
