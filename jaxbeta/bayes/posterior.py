"""``posterior`` and ``posterior_counts``: the posterior from one data set, in float64."""

import dataclasses

import jax.numpy as jnp

from jaxbeta.bayes.learned.prior import LearnedPrior, priors_for
from jaxbeta.bayes.learned.updating import of_one_data_set
from jaxbeta.bayes.prior import Priors, checked_shape_prior
from jaxbeta.bayes.quadrature.integral import of_exact_values
from jaxbeta.bayes.report import VERDICTS
from jaxbeta.bayes.results import (
    CountsPosterior,
    OnePosterior,
    counts_posterior,
    one_posterior,
)
from jaxbeta.bayes.sampling.integral import of_inexact_values
from jaxbeta.fitting.inference.shrinkage import Units
from jaxbeta.fitting.inputs.columns import label_of
from jaxbeta.fitting.inputs.counts import count_rows
from jaxbeta.fitting.inputs.observations import DataScale, Observations
from jaxbeta.fitting.inputs.types import (
    Boundary,
    Bounds,
    Column,
    ColumnOrNumber,
    FamilyLike,
    NanPolicy,
    PriorLike,
    Resolution,
)
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.specification import Specification, constants
from jaxbeta.law import family_named
from jaxbeta.messages import warn
from jaxbeta.runtime.arrays import is_traced
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.progress import working


def posterior(
    x: Column,
    family: FamilyLike = "scbeta",
    *,
    prior: PriorLike | LearnedPrior = None,
    weights: Column | None = None,
    bounds: Bounds = (0, 1),
    boundary: Boundary = "raise",
    nan_policy: NanPolicy = "raise",
    resolution: Resolution = "auto",
) -> OnePosterior:
    """The posterior of one family's parameters, with its predictive distribution and evidence.

    By default log(α / β) is twice Student's t with 3 degrees of freedom, and the log of
    αβ / (α + β) is Normal(1.5, 2²), with 0.2% of Normal(7, 3²). That suits rare rates as well as
    common ones. γ and δ are uniform, less C-beta's spikes.

    ``prior`` may give NumPyro distributions for any of "mean", which is α / (α + β);
    "concentration", which is α + β; "gamma" and "delta". Or it may be "weak", for γ and δ; or
    a prior that ``posterior_batch`` has learned.

    A cubic can fit the heaps of coarsely rounded values, so their ``resolution`` is read from them,
    unless it is None. The integral is then sampled, as in ``posterior_counts``. The other options
    are those of ``fit``.
    """
    priors = _constant_priors(family, prior)
    specification = Specification.of(family, None, priors.of_map)
    data = Observations.of_values(x, weights, bounds, boundary, nan_policy, resolution)
    problem = specification.problem_to_integrate(data, has_learned_prior=bool(priors.learned))
    scale = data.scale
    del data  # a second copy, which the quadrature would otherwise hold on to
    return _integrated(problem, scale, priors)


def posterior_counts(
    successes: Column,
    trials: ColumnOrNumber,
    family: FamilyLike = "scbeta",
    *,
    prior: PriorLike | LearnedPrior = None,
    weights: Column | None = None,
    nan_policy: NanPolicy = "raise",
) -> CountsPosterior:
    """``posterior`` for the distribution of the units' rates, from their binomial counts.

    Its ``distribution`` is that of a new unit's rate. ``trials`` is a number for each unit, or one
    for all. Any counts will do, even one unit's, or all zeros.

    The integral is sampled on fixed points. So the same call gives the same result, but the same
    model in another form, such as its mirror image, may differ by 0.02 in the log evidence.
    """
    priors = _constant_priors(family, prior)
    specification = Specification.of(family, None, priors.of_map)
    rows = count_rows(successes, trials, weights, nan_policy)
    data = Observations.of_counts(rows, label_of(successes))
    problem = specification.problem_to_integrate(data, "The data set")
    return counts_posterior(_integrated(problem, data.scale, priors), Units.of(rows))


def _constant_priors(family: FamilyLike, prior: PriorLike | LearnedPrior) -> Priors:
    priors = priors_for(family_named(family), prior)
    if is_traced(priors.learned):
        raise TypeError("This learned prior is traced. Use posterior_batch, which takes that.")
    return dataclasses.replace(priors, given=constants(priors.given))


def _integrated(problem: Problem, scale: DataScale, priors: Priors) -> OnePosterior:
    label, prior = problem.family.label, checked_shape_prior(priors.of_shapes)
    with host_scope(), working(f"Integrating {label}"):
        integrate = of_inexact_values if problem.observed.as_exact() is None else of_exact_values
        if priors.learned:
            weights, free = jnp.asarray(problem.weights), len(problem.family.parameters)
            has_default = problem.observed.can_integrate(weights, free)
            default = integrate(problem, prior) if has_default else None
            integral = of_one_data_set(priors.learned, problem, default)
        else:
            integral = integrate(problem, prior)
        result = one_posterior(problem, scale, priors, integral)
    if not result.converged:
        verdict = VERDICTS[result.status]
        warn(f"The {label} posterior has the status {result.status}. {verdict}")
    return result
