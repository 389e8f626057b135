"""``fit_counts``: empirical Bayes for binomial counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbeta.api.steps import Model
from jaxbeta.inputs.columns import column
from jaxbeta.inputs.counts import check_counts
from jaxbeta.inputs.samples import check_enough, checked_rows
from jaxbeta.likelihoods.observed.counts import Counts
from jaxbeta.results.fit import CountsFit, Units
from jaxbeta.results.scale import Scale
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
    if np.ndim(trials) == 0:
        trials = np.full(len(column(successes, "successes")), trials)
    rows = checked_rows({"successes": successes, "trials": trials}, weights, nan_policy)
    k, n = rows.columns
    check_counts(k, n, model.free)
    check_enough(rows.weights[n > 0], model.free, "The data set")

    problem = model.problem(Counts(k, n - k), rows.weights)
    fit = model.fit(problem, Scale(omitted=rows.omitted), optimizer)
    return CountsFit(**vars(fit), _units=Units(*np.array(rows.given[::-1])))
