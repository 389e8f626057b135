"""``posterior`` and ``posterior_counts``: the posterior from one data set, in float64."""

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
)
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.specification import Specification
from jaxbeta.messages import warn
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.progress import working


def posterior(
    x: Column,
    family: FamilyLike = "scbeta",
    *,
    prior: PriorLike = None,
    weights: Column | None = None,
    bounds: Bounds = (0, 1),
    boundary: Boundary = "raise",
    nan_policy: NanPolicy = "raise",
    resolution: float | None = None,
) -> OnePosterior:
    """The posterior of one family's parameters, with its predictive distribution and evidence.

    α / (α + β) is uniform and log(α + β) is Normal(3, 3²). γ and δ are uniform, less C-beta's
    spikes, unless ``prior`` is "weak" or gives NumPyro distributions by name. The other options are
    those of ``fit``.
    With ``resolution`` the integral is sampled, as in ``posterior_counts``.
    """
    specification = Specification.of(family, None, prior)
    data = Observations.of_values(x, weights, bounds, boundary, nan_policy, resolution)
    problem, scale = specification.problem_to_integrate(data), data.scale
    del data  # a second copy, which the quadrature would otherwise hold on to
    return _integrated(problem, scale)


def posterior_counts(
    successes: Column,
    trials: ColumnOrNumber,
    family: FamilyLike = "scbeta",
    *,
    prior: PriorLike = None,
    weights: Column | None = None,
    nan_policy: NanPolicy = "raise",
) -> CountsPosterior:
    """``posterior`` for the distribution of the units' rates, from their binomial counts.

    Its ``distribution`` is that of a new unit's rate. ``trials`` is a number for each unit, or one
    for all. Any counts will do, even one unit's, or all zeros.

    The integral is sampled on fixed points. So the same call gives the same result, but the same
    model in another form, such as its mirror image, may differ by 0.02 in the log evidence.
    """
    specification = Specification.of(family, None, prior)
    rows = count_rows(successes, trials, weights, nan_policy)
    data = Observations.of_counts(rows, label_of(successes))
    result = _integrated(specification.problem_to_integrate(data, "The data set"), data.scale)
    return counts_posterior(result, Units.of(rows))


def _integrated(problem: Problem, scale: DataScale) -> OnePosterior:
    label = problem.family.label
    with host_scope(), working(f"Integrating {label}"):
        is_exact = problem.observed.as_exact() is not None
        integral = (of_exact_values if is_exact else of_inexact_values)(problem)
        result = one_posterior(problem, scale, integral)
    if not result.converged:
        verdict = VERDICTS[result.status]
        warn(f"The {label} posterior has the status {result.status}. {verdict}")
    return result
