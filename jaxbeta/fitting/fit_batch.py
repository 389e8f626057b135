"""``fit_batch``: a fit to each row of an array, in pure JAX."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxbeta.fitting.batches import flat_problems, for_each_row
from jaxbeta.fitting.inputs.batch import Batch
from jaxbeta.fitting.inputs.options import check_fixed_names, checked_optimizer
from jaxbeta.fitting.inputs.rows import Rows
from jaxbeta.fitting.inputs.types import FamilyLike, OptimizerLike, PriorLike
from jaxbeta.fitting.kept import Kept
from jaxbeta.fitting.likelihoods.prior import Prior, checked_prior, is_auto
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.results import BatchFit, batch_fit
from jaxbeta.fitting.search.climb import Optimizer
from jaxbeta.fitting.search.estimate import Estimate
from jaxbeta.fitting.search.implicit import differentiable
from jaxbeta.fitting.solve import estimate_rows, seconds_to_estimate
from jaxbeta.fitting.source import Source
from jaxbeta.law import Family, family_named
from jaxbeta.runtime.arrays import Flags
from jaxbeta.runtime.devices import Job
from jaxbeta.runtime.tracing import broadcasting
from jaxbeta.runtime.trees import unflattened


@broadcasting
def fit_batch(
    x: ArrayLike,
    family: FamilyLike = "scbeta",
    *,
    weights: ArrayLike | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    prior: PriorLike = "auto",
    optimizer: OptimizerLike = None,
) -> BatchFit:
    """Fit each row of ``x``, of shape (..., n), as ``fit`` would.

    This is pure JAX: it runs under ``jit`` and ``vmap``, follows the type and sharding of ``x``,
    and is differentiable in ``x``, ``weights`` and ``fixed``. It never raises on account of values:
    a row that cannot be fitted gets NaN and the status ``INVALID_DATA``, so check ``converged``.
    The result keeps the data for ``confint``, unless ``prior`` is None.

    Args:
        x: values strictly inside (0, 1).
        family: "beta", "qbeta", "sqbeta", "cbeta" or "scbeta".
        weights: frequency weights that broadcast with ``x``. Zero masks a value, even a NaN.
        fixed: parameters to hold, by name; each broadcasts with the batch axes.
        prior: on γ and δ, as in ``fit``.
        optimizer: an optax transformation, as in ``fit``; ``newton()`` by default.
    """
    chosen, fixed = family_named(family), dict(fixed or {})
    check_fixed_names(fixed, chosen)
    batch, optimizer = Batch.of(x, weights, fixed), checked_optimizer(optimizer)
    seconds = seconds_to_estimate(chosen, batch.shape[-1], optimizer)
    source = Source(is_corrected=prior is not None, is_auto=is_auto(prior))
    job = Job(_fit, (chosen, optimizer, source), checked_prior(prior, chosen), seconds)
    return for_each_row(job, batch)


def _fit(
    family: Family,
    optimizer: Optimizer,
    source: Source,
    platform: str | None,
    prior: Prior | None,
    rows: Rows,
) -> BatchFit:
    problems, tally = flat_problems(family, prior, rows)
    valid = tally.is_valid
    if source.is_auto:
        problems = problems.with_prior_if_small()

    # A start of NaN asks for the default one. An invalid row does not explore, and so costs little.
    def solve(problems: Problem, explores: Flags) -> Estimate:
        return estimate_rows(problems, optimizer, jnp.nan * problems.box.lower, explores, platform)

    estimate = unflattened(differentiable(solve, problems, valid.ravel()), valid.shape)
    kept = (
        Kept(unflattened(_without_masked(problems), valid.shape)) if source.is_corrected else None
    )
    estimate = estimate.invalid_unless(valid)
    return batch_fit(family, estimate, tally.n, tuple(rows.held), source, kept)


def _without_masked(problems: Problem) -> Problem:
    """A value of no weight is no part of the data, and is not to be kept with them."""
    is_used = problems.weights > 0
    return problems.replace(
        observed=jax.tree.map(lambda a: jnp.where(is_used, a, 0.5), problems.observed)
    )
