"""From the arrays of a batch to its ``Problem``s, for ``fit_batch`` and ``posterior_batch``."""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta.fitting.inputs.batch import Batch
from jaxbeta.fitting.kept import Kept
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW, Parameters
from jaxbeta.fitting.likelihoods.prior import Prior
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.fitting.source import OfOneLaw
from jaxbeta.law import Family
from jaxbeta.runtime.arrays import is_traced
from jaxbeta.runtime.devices import Job, where_the_rows_are
from jaxbeta.runtime.trees import flattened, select

Result = TypeVar("Result", bound=OfOneLaw)


def for_each_row(job: Job[Result], batch: Batch) -> Result:
    """The result is in JAX's type, even if the work needed a wider one."""
    if is_traced(job.shared) or not batch.needs_float64():
        return where_the_rows_are(job, batch.in_jax(), batch.shape[:-1])
    # Within a trace it runs at once, since that would be compiled after this scope has ended.
    with jax.core.eval_context(), jax.enable_x64(True), jax.debug_nans(False):
        return _in_float32(where_the_rows_are(job, batch.in_jax(), batch.shape[:-1]))


@jax.jit
def _in_float32(result: Result) -> Result:
    def narrowed(leaf: Array) -> Array:
        return leaf.astype({"f": jnp.float32, "i": jnp.int32}.get(leaf.dtype.kind, leaf.dtype))

    def is_kept(node: object) -> bool:
        return isinstance(node, Kept)

    result = jax.tree.map(lambda n: n.with_digits() if is_kept(n) else n, result, is_leaf=is_kept)
    result = jax.tree.map(narrowed, result)
    overflows = jnp.isinf(result.params["alpha"] + result.params["beta"])
    status = jnp.where(overflows, int(Status.MAX_STEPS), result.status)
    return dataclasses.replace(result, status=status)


def flat_problems(
    family: Family, prior: Prior | None, values: Exact, weights: Array, held: dict[str, Array]
) -> tuple[Problem, Array]:
    """The problems on one leading axis, and which of the batch are valid."""
    batch, length, dtype = weights.shape[:-1], weights.shape[-1], weights.dtype
    valid = _is_valid(values, weights, held, len(family.parameters) - len(held))

    # Harmless data stand in for bad rows and padding, so that no NaN reaches a loop or a gradient.
    spread = (jnp.arange(length, dtype=dtype) + 1) / (length + 1)
    values = select(valid[..., None] & values.is_inside, values, Exact(spread, 1 - spread))
    weights = jnp.where(valid[..., None], weights, 1)
    held = {name: jnp.where(valid, value, 0.5) for name, value in held.items()}
    box = Parameters.of_one_law(family).box(held, prior, dtype)
    box = jax.tree.map(lambda side: jnp.broadcast_to(side, (*batch, ONE_LAW.size)), box)
    prior = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch + jnp.shape(leaf)), prior)
    problems = Problem(family, values, weights, box, prior)

    return flattened(problems, batch), valid


def _is_valid(values: Exact, weights: Array, held: dict[str, Array], free_parameters: int) -> Array:
    used = weights > 0
    sound = jnp.isfinite(weights) & (weights >= 0) & (~used | values.is_inside)
    nearer = jnp.where(values.x < values.rest, values.x, -values.rest)  # it has all the digits
    varied = nearer.max(-1, where=used, initial=-1) > nearer.min(-1, where=used, initial=1)
    enough = jnp.maximum(jnp.sum(used, axis=-1), jnp.sum(weights, axis=-1)) > free_parameters
    valid = jnp.all(sound, axis=-1) & varied & enough
    for name, value in held.items():
        is_shape = name in ("alpha", "beta")
        valid &= (value > 0) & (value < jnp.inf) if is_shape else (value >= 0) & (value <= 1)
    return valid
