"""``posterior_batch``: the posterior of each row of an array, in pure JAX."""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.bayes.prior import Priors, ShapePrior, checked_shape_prior
from jaxbeta.bayes.quadrature.batch import integrate_rows, seconds_to_integrate
from jaxbeta.bayes.quadrature.integral import Effort
from jaxbeta.bayes.quadrature.map_region import log_prior_mass
from jaxbeta.bayes.results import (
    BatchPosterior,
    batch_posterior,
)
from jaxbeta.fitting.batches import flat_problems, for_each_row
from jaxbeta.fitting.inputs.batch import Batch
from jaxbeta.fitting.inputs.rounding import coarse_rows
from jaxbeta.fitting.inputs.rows import Rows
from jaxbeta.fitting.inputs.types import (
    FamilyLike,
    PriorLike,
)
from jaxbeta.fitting.likelihoods.prior import Prior, checked_prior
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.law import Family, family_named
from jaxbeta.messages import counted, warn
from jaxbeta.runtime.arrays import is_traced
from jaxbeta.runtime.devices import Job
from jaxbeta.runtime.tracing import broadcasting
from jaxbeta.runtime.trees import unflattened

_IN_BATCH = Effort(0.007, 512, is_hasty=True)


@broadcasting
def posterior_batch(
    x: ArrayLike,
    family: FamilyLike = "scbeta",
    *,
    prior: PriorLike = None,
    weights: ArrayLike | None = None,
    resolution: Literal["auto"] | None = "auto",
) -> BatchPosterior:
    """``posterior`` for each row of ``x``, of shape (..., n), with ``weights`` as in ``fit_batch``.

    This is pure JAX: it runs under ``jit``, ``vmap`` and ``jvp``, and follows the type and sharding
    of ``x``. A row that cannot be used gets NaN and the status ``INVALID_DATA``. A prior's
    parameters may be traced. One that ``posterior`` would refuse then gives ``MAX_STEPS``.

    It takes all values as exact. So a row in which ``posterior`` would read a coarse grid gets no
    ``log_evidence`` but a beta's, unless ``resolution`` is None. Traced rows cannot be checked.
    """
    if resolution not in ("auto", None):
        raise ValueError(
            f'resolution must be "auto" or None, not {resolution!r}. To model rounding, use '
            "posterior."
        )
    chosen, batch = family_named(family), Batch.of(x, weights, {})
    seconds = seconds_to_integrate(chosen, batch.shape[-1], _IN_BATCH)
    effort = _IN_BATCH._replace(ends_in_float32=not jax.enable_x64.value)
    priors = Priors.of(prior)
    if not is_traced(priors.of_shapes):
        checked_shape_prior(jax.device_get(priors.of_shapes))
    shared = priors.used_by(chosen), checked_prior(priors.of_map, chosen)
    job = Job(_of_rows, (chosen, effort), shared, seconds)
    result = for_each_row(job, batch)
    return _unless_rounded(result, batch) if resolution and chosen.degree > 1 else result


def _unless_rounded(result: BatchPosterior, batch: Batch) -> BatchPosterior:
    data = batch.x, batch.weights
    if is_traced(data) or not all(getattr(each, "is_fully_addressable", True) for each in data):
        return result
    if not (is_coarse := coarse_rows(*jax.device_get(data))).any():
        return result
    warn(
        f"The values lie on a coarse grid in {counted(is_coarse.sum(), 'row')}. This family can "
        "fit the heaps, so log_evidence is NaN there. Use posterior, which reads their resolution; "
        "or pass resolution=None if they are exact."
    )
    evidence = jnp.where(is_coarse, jnp.nan, result.log_evidence)
    return dataclasses.replace(result, log_evidence=evidence)


def _of_rows(
    family: Family,
    effort: Effort,
    platform: str | None,
    shared: tuple[Priors, Prior | None],
    rows: Rows,
) -> BatchPosterior:
    (priors, of_map), dtype = shared, rows.weights.dtype
    problems, tally = flat_problems(family, of_map, rows, to_integrate=True)
    valid = tally.is_valid
    of_shapes = ShapePrior.of(priors.of_shapes, dtype)
    log_mass = log_prior_mass(family, of_map, dtype)
    integral = integrate_rows(problems, of_shapes, log_mass, effort, platform)

    def masked(leaf: Array) -> Array:
        blank = jnp.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else int(Status.INVALID_DATA)
        return jnp.where(valid.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, blank)

    integral = unflattened(jax.tree.map(masked, integral), valid.shape)
    return batch_posterior(family, priors, integral, tally.n)
