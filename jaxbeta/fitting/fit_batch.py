"""``fit_batch``: a fit to each row of an array, in pure JAX."""

import dataclasses
from collections.abc import Mapping
from typing import TypedDict, Unpack, cast, overload

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.fitting.batches import flat_problems, for_each_row
from jaxbeta.fitting.binomial_limit import settled_in_trace
from jaxbeta.fitting.grids import Grids
from jaxbeta.fitting.inputs.batch import Batch
from jaxbeta.fitting.inputs.observations import DataScale
from jaxbeta.fitting.inputs.options import check_fixed_names, checked_optimizer
from jaxbeta.fitting.inputs.rows import Rows
from jaxbeta.fitting.inputs.types import (
    Boundary,
    Bounds,
    Column,
    FamilyLike,
    Matrix,
    NanPolicy,
    OptimizerLike,
    PriorLike,
    Resolution,
)
from jaxbeta.fitting.kept import Kept
from jaxbeta.fitting.likelihoods.observed.intervals import Intervals
from jaxbeta.fitting.likelihoods.prior import Prior, checked_prior, is_auto
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.results import BatchCountsFit, BatchFit, batch_fit, kept_by
from jaxbeta.fitting.search.climb import Optimizer
from jaxbeta.fitting.search.estimate import Estimate
from jaxbeta.fitting.search.implicit import differentiable
from jaxbeta.fitting.solve import estimate_rows, seconds_to_estimate
from jaxbeta.fitting.source import Source
from jaxbeta.law import Family, family_named
from jaxbeta.runtime.arrays import Flags, is_traced
from jaxbeta.runtime.devices import Job
from jaxbeta.runtime.tracing import broadcasting
from jaxbeta.runtime.trees import unflattened


class _Options(TypedDict, total=False):
    weights: Matrix | None
    bounds: Bounds
    boundary: Boundary
    nan_policy: NanPolicy
    fixed: Mapping[str, ArrayLike | Column] | None
    resolution: Resolution
    prior: PriorLike
    optimizer: OptimizerLike


@overload
def fit_batch(
    x: Matrix, family: FamilyLike = ..., *, trials: None = None, **options: Unpack[_Options]
) -> BatchFit: ...
@overload
def fit_batch(
    x: Matrix, family: FamilyLike = ..., *, trials: Matrix, **options: Unpack[_Options]
) -> BatchCountsFit[Array, Array, Array]: ...
@broadcasting
def fit_batch(
    x: Matrix,
    family: FamilyLike = "scbeta",
    *,
    trials: Matrix | None = None,
    weights: Matrix | None = None,
    bounds: Bounds = (0, 1),
    boundary: Boundary = "raise",
    nan_policy: NanPolicy = "raise",
    fixed: Mapping[str, ArrayLike | Column] | None = None,
    resolution: Resolution = None,
    prior: PriorLike = "auto",
    optimizer: OptimizerLike = None,
) -> BatchFit:
    """Fit each row of ``x``, of shape (..., n), as ``fit`` would, or with trials ``fit_counts``.

    This is pure JAX: it runs under ``jit`` and ``vmap``, follows the type and sharding of ``x``,
    and is differentiable in values, ``weights`` and ``fixed``. It never raises on account of
    values: a row that the single call would refuse gets NaN and the status ``INVALID_DATA``, and
    the summary says why. So check ``converged``. The result keeps the data for ``confint``, unless
    ``prior`` is None; and keeps any counts for ``shrunken``.

    Args:
        x: values, or with ``trials`` the successes. A pandas frame's row labels are kept.
        family: "beta", "qbeta", "sqbeta", "cbeta" or "scbeta".
        trials: they broadcast with ``x``. A cell of no trials changes nothing.
        weights: frequency weights that broadcast with ``x``. Zero masks a value, even a NaN.
        fixed: parameters to hold, by name; each broadcasts with the batch axes.
        resolution: the step to which the values of every row were rounded. "auto" reads each
            row's own, as ``fit`` does, from values that are not traced.

    The other options are those of ``fit``, and act on each row by itself.
    """
    chosen, fixed = family_named(family), dict(fixed or {})
    check_fixed_names(fixed, chosen)
    step = None if is_auto(resolution) else cast(float | None, resolution)
    batch = Batch.of(x, weights, fixed, trials, bounds, boundary, nan_policy, step)
    optimizer = checked_optimizer(optimizer)
    seconds = seconds_to_estimate(chosen, batch.work_under(chosen), optimizer)
    # Of the options for reading, only point masses need a program of their own.
    ends = DataScale(boundary="inflate") if boundary == "inflate" else DataScale()
    source = Source(ends, is_corrected=prior is not None, is_auto=is_auto(prior))
    job = Job(_fit, (chosen, optimizer, source), checked_prior(prior, chosen), seconds)
    source = source._replace(scale=batch.scale, labels=batch.labels)
    run = _on_any_grids if is_auto(resolution) and trials is None else for_each_row
    return dataclasses.replace(run(job, batch), _source=source)


def _on_any_grids(job: Job[BatchFit], batch: Batch) -> BatchFit:
    if is_traced((batch.x, batch.weights)):
        raise TypeError(
            'resolution="auto" cannot read traced values. Give the step to which they were rounded.'
        )
    if (grids := Grids.found_in(batch)) is None:
        return for_each_row(job, batch)
    fits = grids.run(job._replace(seconds_per_row=job.seconds_per_row * Intervals.cost))
    if not grids.steps.all():
        exact = for_each_row(job, batch)
        if (own := kept_by(exact)) and (rounded := kept_by(fits)):
            exact = dataclasses.replace(exact, _kept=own.as_intervals(rounded.digits is not None))
        fits = grids.merged(fits, exact)
    return dataclasses.replace(
        fits, _steps=jnp.zeros_like(fits.n) + grids.steps.astype(fits.n.dtype)
    )


def _fit(
    family: Family,
    optimizer: Optimizer,
    source: Source,
    platform: str | None,
    prior: Prior | None,
    rows: Rows,
) -> BatchFit:
    free = len(family.parameters) - len(rows.held)
    problems, tally = flat_problems(family, prior, rows.to_fit(free))
    valid, keeps = tally.is_valid, source.is_corrected or rows.units is not None
    if source.is_auto:
        problems = problems.with_prior_if_small()

    # A start of NaN asks for the default one. An invalid row does not explore, and so costs little.
    def solve(problems: Problem, explores: Flags) -> Estimate:
        return estimate_rows(problems, optimizer, jnp.nan * problems.box.lower, explores, platform)

    searched = differentiable(solve, problems.for_batch(), valid.ravel())
    estimate = unflattened(jax.vmap(settled_in_trace)(problems, searched), valid.shape)
    kept = Kept(unflattened(_without_masked(problems), valid.shape)) if keeps else None
    return batch_fit(
        family, estimate.invalid_unless(valid), rows._replace(tally=tally), source, kept
    )


def _without_masked(problems: Problem) -> Problem:
    """A value of no weight is no part of the data, and is not to be kept with them."""
    is_used = problems.weights > 0
    return problems.replace(
        observed=jax.tree.map(lambda a: jnp.where(is_used, a, 0.5), problems.observed)
    )
