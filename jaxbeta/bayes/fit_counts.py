"""``fit_counts``: empirical Bayes, in which the prior of each unit's rate is fitted."""

import dataclasses

import jax
import numpy as np

from jaxbeta.fitting.inference import shrinkage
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
from jaxbeta.fitting.results import Fit, model_of
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.fitting.source import source_of
from jaxbeta.fitting.specification import Specification


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CountsFit(Fit[float, Status, bool]):
    """A ``Fit`` whose ``distribution`` is the prior of each unit's probability."""

    @property
    def shrunken(self) -> np.ndarray:
        """Each unit's posterior mean, in the order given; NaN where a count is missing."""
        self._check_concrete("shrunken rates", "CompoundBinomial.posterior_mean")
        return shrinkage.means(self._laws, self._units)

    def shrunken_quantile(self, q: float) -> np.ndarray:
        """Each unit's posterior quantile, taking the fitted prior as known.

        At the binomial limit all units have one rate, and this is its quantile (Jeffreys's).
        """
        self._check_concrete("shrunken quantiles", "CompoundBinomial.posterior_quantile")
        return shrinkage.quantiles(model_of(self), self._units, q)

    @property
    def _units(self) -> Units:
        assert self._source.units is not None
        return self._source.units


def fit_counts(
    successes: Column,
    trials: ColumnOrNumber,
    family: FamilyLike = "scbeta",
    *,
    weights: Column | None = None,
    nan_policy: NanPolicy = "raise",
    fixed: Fixed = None,
    prior: PriorLike = "auto",
    optimizer: OptimizerLike = None,
) -> CountsFit:
    """Fit the distribution of the units' probabilities to their counts, by marginal likelihood.

    ``trials`` is a number for each unit, or one for all. The other options are those of ``fit``.
    """
    specification = Specification.of(family, fixed, prior)
    rows = count_rows(successes, trials, weights, nan_policy)
    data = Observations.of_counts(rows, label_of(successes))
    fit = specification.fit(specification.problem(data, "The data set"), data.scale, optimizer)
    source = source_of(fit)._replace(units=Units.of(rows))
    return dataclasses.replace(CountsFit(**vars(fit)), _source=source)
