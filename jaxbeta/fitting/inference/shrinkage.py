"""Each unit's own rate, given its counts and a fitted prior."""

import dataclasses

import numpy as np
from jax import Array
from scipy import special

from jaxbeta.distributions.counts.compound import CompoundBinomial
from jaxbeta.fitting.binomial_limit import common_rate
from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.inference.laws import FittedLaws
from jaxbeta.fitting.inputs.counts import whole
from jaxbeta.fitting.inputs.samples import KeptRows
from jaxbeta.fitting.likelihoods.observed.counts import Counts
from jaxbeta.law import Family
from jaxbeta.runtime.float64 import at_least_in_float64


@dataclasses.dataclass(frozen=True, eq=False)
class Units:
    """Every unit as it was given, with NaN where a count is missing."""

    trials: np.ndarray
    successes: np.ndarray

    @classmethod
    def of(cls, rows: KeptRows) -> "Units":
        successes, trials = rows.given
        return cls(whole(trials, trials), whole(successes, trials))


def check_level(q: float) -> None:
    if not 0 <= q <= 1:
        raise ValueError(f"q must lie in [0, 1], not be {q!r}.")


def means(prior: FittedLaws, units: Units) -> np.ndarray:
    return prior.posterior("posterior_mean", units.trials, units.successes)


def batch_means(
    family: Family, platform: str | None, shared: None, counts: Counts, params: dict[str, Array]
) -> Array:
    """A ``Job``'s function: ``means`` for each row of a batch."""

    def of(laws: FittedLaws, counts: Counts) -> Array:
        compound = CompoundBinomial(laws.distribution(), counts.trials(), validate_args=False)
        return compound.posterior_mean(counts.successes)

    laws = FittedLaws(family, tuple(params[name][..., None] for name in family.parameters))
    return at_least_in_float64(of, laws, counts)  # the binomial limit is beyond float32


def quantiles(model: FittedModel, units: Units, q: float) -> np.ndarray:
    check_level(q)
    if not model.binomial_rows.all():
        return model.laws.posterior("posterior_quantile", units.trials, units.successes, q)
    rate, trials = common_rate(model.searched)
    common = special.betaincinv(trials * rate + 0.5, trials * (1 - rate) + 0.5, q)
    return np.where(np.isnan(units.trials + units.successes), np.nan, common)
