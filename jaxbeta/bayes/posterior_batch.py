"""``posterior_batch``: the posterior of each row of an array, in pure JAX."""

from functools import partial
from typing import Literal, TypedDict, Unpack, cast, overload

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbeta.bayes.batch_sampling.integral import sample_rows, seconds_to_sample
from jaxbeta.bayes.gradients import log_prior_of, with_derivatives
from jaxbeta.bayes.learned.batch import learned_from, updating
from jaxbeta.bayes.learned.prior import LearnedPrior, priors_for
from jaxbeta.bayes.prior import Priors, ShapePrior, checked_shape_prior
from jaxbeta.bayes.quadrature.batch import integrate_rows, seconds_to_integrate
from jaxbeta.bayes.quadrature.integral import Effort
from jaxbeta.bayes.quadrature.map_region import log_prior_mass
from jaxbeta.bayes.results import BatchCountsPosterior, BatchPosterior, batch_posterior, on_scale_of
from jaxbeta.fitting.batches import flat_problems, for_each_row
from jaxbeta.fitting.grids import Grids
from jaxbeta.fitting.inputs.batch import Batch
from jaxbeta.fitting.inputs.rows import Rows
from jaxbeta.fitting.inputs.types import (
    Boundary,
    Bounds,
    FamilyLike,
    NanPolicy,
    PriorLike,
    Resolution,
)
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.prior import Prior, checked_prior, is_auto
from jaxbeta.law import Family, family_named
from jaxbeta.runtime.arrays import is_traced
from jaxbeta.runtime.devices import Job
from jaxbeta.runtime.tracing import broadcasting
from jaxbeta.runtime.trees import unflattened

_IN_BATCH = Effort(0.007, 512, is_hasty=True)


class _Options(TypedDict, total=False):
    prior: PriorLike | Literal["learned"] | LearnedPrior
    weights: ArrayLike | None
    bounds: Bounds
    boundary: Boundary
    nan_policy: NanPolicy
    resolution: Resolution


@overload
def posterior_batch(
    x: ArrayLike, family: FamilyLike = ..., *, trials: None = None, **options: Unpack[_Options]
) -> BatchPosterior: ...
@overload
def posterior_batch(
    x: ArrayLike, family: FamilyLike = ..., *, trials: ArrayLike, **options: Unpack[_Options]
) -> BatchCountsPosterior[Array, Array, Array]: ...
@broadcasting
def posterior_batch(
    x: ArrayLike,
    family: FamilyLike = "scbeta",
    *,
    trials: ArrayLike | None = None,
    prior: PriorLike | Literal["learned"] | LearnedPrior = None,
    weights: ArrayLike | None = None,
    bounds: Bounds = (0, 1),
    boundary: Boundary = "raise",
    nan_policy: NanPolicy = "raise",
    resolution: Resolution = "auto",
) -> BatchPosterior:
    """``posterior`` for each row of ``x``, shaped (..., n); with ``trials``, ``posterior_counts``.

    The options are theirs, and ``trials`` and ``weights`` broadcast as in ``fit_batch``. A row that
    they would refuse gets NaN and the status ``INVALID_DATA``, and the summary says why.

    With ``prior="learned"`` the rows borrow from one another: the distribution of the parameters
    across all of them is estimated, and is each one's prior. The result's ``prior`` is then a
    ``LearnedPrior``, which can be given for new rows.

    This is pure JAX: it runs under ``jit`` and ``vmap``, and follows the type and sharding of
    ``x``. All but ``error`` and ``sample`` are differentiable in ``x``, ``weights`` and a prior's
    parameters. A traced prior that ``posterior`` would refuse gives ``MAX_STEPS``.

    Each row's ``resolution`` is read from its values, as ``posterior`` reads it. Traced values
    cannot be read, and are taken as exact unless it is given.
    """
    chosen, reads_grids = family_named(family), is_auto(resolution)
    step = None if reads_grids else cast(float | None, resolution)
    batch = Batch.of(x, weights, {}, trials, bounds, boundary, nan_policy, step)
    is_to_learn = isinstance(prior, str) and prior == "learned"
    priors = priors_for(chosen, None if is_to_learn else cast(PriorLike | LearnedPrior, prior))
    if not is_traced(priors.of_shapes):
        checked_shape_prior(jax.device_get(priors.of_shapes))
    effort = _IN_BATCH._replace(ends_in_float32=not jax.enable_x64.value)
    # A learned prior starts from the posterior under the default one.
    first = Priors({}) if priors.learned else priors.used_by(chosen)
    shared = first, checked_prior(priors.of_map, chosen)
    seconds = seconds_to_sample(chosen, batch.shape[-1])
    sampling = Job(_of_rows, (chosen, effort), shared, seconds, "Integrating")
    exact = sampling._replace(seconds_per_row=seconds_to_integrate(chosen, batch.work, effort))
    grids = Grids.found_in(batch) if reads_grids and batch.kind is Exact else None

    def of_each_row(
        if_exact: Job[BatchPosterior], if_not: Job[BatchPosterior], *beside: object
    ) -> BatchPosterior:
        if not grids:
            return for_each_row(if_exact if batch.kind is Exact else if_not, batch, *beside)
        found = grids.run(if_not, *beside)
        if grids.steps.all():
            return found
        return grids.merged(found, for_each_row(if_exact, batch, *beside))

    from_runs = partial(of_each_row, exact, sampling)
    result, learned = from_runs(np.zeros(batch.shape[:-1], np.int32)), priors.learned
    if is_to_learn:
        learned = learned_from(result, from_runs if grids or batch.kind is not Exact else None)
    if learned:
        job = updating(learned, batch.work)
        result = of_each_row(job, job, result)
    return on_scale_of(batch, result, grids.steps if grids else None)


def _of_rows(
    family: Family,
    effort: Effort,
    platform: str | None,
    shared: tuple[Priors, Prior | None],
    rows: Rows,
    runs: Array,
) -> BatchPosterior:
    """A sampler takes each row's run of seeds. A row whose run is negative is left out."""
    (priors, of_map), dtype = shared, rows.weights.dtype
    problems, tally = flat_problems(family, of_map, rows.to_integrate(len(family.parameters)))
    valid = (tally.is_valid & (runs >= 0)).ravel()
    of_shapes = ShapePrior.of(priors.of_shapes, dtype)
    log_mass = log_prior_mass(family, of_map, dtype)
    integrate = integrate_rows if problems.is_profiled else partial(sample_rows, runs=runs.ravel())
    constants = lax.stop_gradient((problems, of_shapes, log_mass))
    log_prior = log_prior_of(family, priors.given, of_shapes, of_map, log_mass)
    integral = with_derivatives(integrate(*constants, valid, effort, platform), problems, log_prior)
    integral = unflattened(integral.where(valid), tally.n.shape)
    return batch_posterior(family, priors, integral, rows._replace(tally=tally))
