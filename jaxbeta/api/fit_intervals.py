"""``fit_intervals``: censored, rounded and grouped observations."""

from collections.abc import Mapping
from typing import Any

from jaxbeta.api.steps import Model
from jaxbeta.inputs.reading import Observations
from jaxbeta.inputs.samples import checked_rows
from jaxbeta.results.fit import Fit
from jaxbeta.search.climb import Optimizer


def fit_intervals(
    lower: Any,
    upper: Any,
    family: str = "scbeta",
    *,
    weights: Any = None,
    bounds: tuple[float, float] = (0, 1),
    nan_policy: str = "raise",
    fixed: Mapping[str, float] | None = None,
    prior: Any = None,
    optimizer: Optimizer = None,
) -> Fit:
    """Fit values that are known only to lie between ``lower`` and ``upper``.

    An exact value has the two equal. A left-censored one has ``lower`` at the lower bound (or
    −inf), and a right-censored one has ``upper`` at the upper bound (or inf). For a histogram,
    give the bin edges, with the counts as ``weights``. The other options are those of ``fit``.
    """
    model = Model.of(family, fixed, prior)
    rows = checked_rows({"lower": lower, "upper": upper}, weights, nan_policy)
    return model.fit(
        *model.of_reading(Observations.of_intervals(rows, bounds), "The data set"), optimizer
    )
