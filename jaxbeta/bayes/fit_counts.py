"""``fit_counts``: empirical Bayes, in which the prior of each unit's rate is fitted."""

import dataclasses
from functools import cached_property

import jax
import numpy as np

from jaxbeta.bayes.particles import Particles
from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.bayes.quadrature.integral import MOST_ERROR
from jaxbeta.bayes.sampling.integral import of_inexact_values
from jaxbeta.bayes.sampling.with_fixed import of_free_parameters
from jaxbeta.bayes.shrinkage import OwnRates
from jaxbeta.fitting.binomial_limit import common_rate
from jaxbeta.fitting.inference import shrinkage
from jaxbeta.fitting.inference.fitted import FittedModel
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
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.results import Fit, model_of
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.fitting.source import source_of
from jaxbeta.fitting.specification import Specification
from jaxbeta.messages import warn
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.progress import working

# From this many units for each free parameter, the doubt costs a 95% interval under 1% in coverage.
_ENOUGH_UNITS = 50
_FEW_UNITS, _PARTICLES = 32, 128  # with more units, so few particles span the doubt


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CountsFit(Fit[float, Status, bool]):
    """A ``Fit`` whose ``distribution`` is the prior of each unit's probability."""

    @property
    def shrunken(self) -> np.ndarray:
        """Each unit's posterior mean, in the order given; NaN where a count is missing."""
        self._check_concrete("shrunken rates", "CompoundBinomial.posterior_mean")
        return shrinkage.means(self._laws, self._given)

    def shrunken_quantile(self, q: float) -> np.ndarray:
        """Each unit's posterior quantile, which allows for the doubt about the fitted prior.

        A fit with ``prior=None`` takes that as known. At the binomial limit all its units then have
        one rate, and this is its quantile (Jeffreys's).
        """
        self._check_concrete("shrunken quantiles", "CompoundBinomial.posterior_quantile")
        model = model_of(self)
        if model.is_corrected and _is_in_doubt(model):
            return self._own_rates.quantiles(q)
        return shrinkage.quantiles(model, self._given, q)

    @cached_property
    def _own_rates(self) -> OwnRates:
        particles, is_few = _posterior_of(model_of(self)), len(self._given.trials) <= _FEW_UNITS
        return OwnRates(particles if is_few else particles.thinned(_PARTICLES), self._given)

    @property
    def _given(self) -> Units:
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


def _is_in_doubt(model: FittedModel) -> bool:
    """A unit tells of the rates' spread as the square of the weight that its own count gets."""
    enough = _ENOUGH_UNITS * model.n_parameters
    if model.n < enough or not model.converged:
        return enough > 0
    return bool(model.problem.weights @ (1 - _pooling_factors(model)) ** 2 < enough)


@host_scope()
def _pooling_factors(model: FittedModel) -> np.ndarray:
    """The weight that each row's estimate gives the prior, in Bühlmann's linear shrinkage."""
    prior = model.laws.distribution()
    mean, variance = float(prior.mean), float(prior.variance)
    within = mean * (1 - mean) - variance  # the variance of one trial, given its unit's rate
    return within / (within + variance * model.problem.observed.trials())


def _posterior_of(model: FittedModel) -> Particles:
    """γ and δ keep the fit's own prior."""
    problem, prior = model.problem, ShapePrior.for_own_rates(*_rate_and_trials(model.problem))
    with host_scope(), working(f"Integrating {model.family.label}"):
        if model.fixed:
            integral = of_free_parameters(problem, prior, model.vector)
        else:
            integral = of_inexact_values(problem, prior, seeks_peaks=False)
    if not integral.error < MOST_ERROR:
        warn("These quantiles are rough, since the integral over the prior did not converge.")
    return Particles(model.family, integral.particles, integral.log_weights, None)


def _rate_and_trials(problem: Problem) -> tuple[float, float]:
    """Of a typical unit."""
    log_trials = np.average(np.log(problem.observed.trials()), weights=problem.weights)
    return float(common_rate(problem)[0]), float(np.exp(log_trials))
