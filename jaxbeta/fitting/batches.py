"""From the arrays of a batch to its ``Problem``s, for ``fit_batch`` and ``posterior_batch``."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.fitting.inputs.batch import Batch
from jaxbeta.fitting.inputs.labels import is_column_for
from jaxbeta.fitting.inputs.rows import Fault, Rows, Tally, stand_ins
from jaxbeta.fitting.kept import Kept
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW, Parameters
from jaxbeta.fitting.likelihoods.prior import Prior
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.fitting.source import OfOneLaw, check_trials, source_of, tally_of
from jaxbeta.law import Family
from jaxbeta.runtime.arrays import is_traced, xp
from jaxbeta.runtime.devices import Job, where_the_rows_are
from jaxbeta.runtime.float64 import in_float64_unless_traced
from jaxbeta.runtime.threads import Result
from jaxbeta.runtime.trees import flattened, select, with_floats_in


def for_each_row(job: Job[Result], batch: Batch, *beside: object) -> Result:
    """The job's function is given ``Rows``, and then any other trees that have the batch axes."""

    def work(rows: Rows) -> Result:
        trees = rows, *with_floats_in(rows.weights.dtype, beside)
        return where_the_rows_are(job, trees, batch.shape[:-1])

    return with_enough_digits(work, batch, (job.shared, beside))


def with_enough_digits(work: Callable[[Rows], Result], batch: Batch, uses: object = None) -> Result:
    """The result is in JAX's type, even if the work needed a wider one.

    ``uses`` are any other arrays that the work takes, and that may be traced.
    """
    with jax.debug_nans(False):  # NaN is a missing value
        if is_traced(uses) or not batch.needs_float64():
            return work(batch.rows())
        # Within a trace it runs at once, since that would be compiled after this scope has ended.
        with jax.core.eval_context(), jax.enable_x64(True):
            return _in_float32(work(batch.rows(np.float64)))


def for_each_result(job: Job[Result], rows: tuple[object, ...], batch: tuple[int, ...]) -> Result:
    """For work on a batch of results, whose parameters may lie past float32's limits."""
    return in_float64_unless_traced(lambda rows: where_the_rows_are(job, rows, batch), rows)


@jax.jit
def _in_float32(result: Result) -> Result:
    def narrowed(leaf: Array) -> Array:
        return leaf.astype({"f": jnp.float32, "i": jnp.int32}.get(leaf.dtype.kind, leaf.dtype))

    def is_kept(node: object) -> bool:
        return isinstance(node, Kept)

    result = jax.tree.map(lambda n: n.with_digits() if is_kept(n) else n, result, is_leaf=is_kept)
    result = jax.tree.map(narrowed, result)
    if not isinstance(result, OfOneLaw):
        return result
    numbers = vars(result)
    overflows = jnp.isinf(numbers["params"]["alpha"] + numbers["params"]["beta"])
    status = jnp.where(overflows, int(Status.MAX_STEPS), numbers["status"])
    return cast(Result, type(result)(**numbers | {"status": status}))


def new_batch(result: OfOneLaw, x: object, weights: object, trials: object) -> Batch:
    """New data for each row of a batch of results, to be read as its own were."""
    source, tally, shape = source_of(result), tally_of(result), np.shape(vars(result)["status"])
    check_trials(result, trials)
    like = source.scale.for_scoring
    new = Batch.of(
        x, weights, {}, trials, like.bounds, like.boundary, like.nan_policy, like.resolution
    )
    own = new.shape[:-1]
    if len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1])):  # noqa: B905
        raise ValueError(
            f"The new data have shape {new.shape}, but the batch has shape {shape}. Give a row of "
            "observations for each of its rows, or one for all."
        )
    labels = tally.labels_among(source.labels) if tally and len(shape) == 1 else None
    if labels is not None:
        if len(labels) > 1 and is_column_for(labels, x):
            raise ValueError(
                "A series with the labels of the batch's rows would be read as one row of new data "
                "for all of them. For one observation in each row, pass its .to_frame()."
            )
        new = new.in_order_of(labels) if new.labels else new
    length = new.weights.shape[-1:] or (1,)
    return new._replace(weights=xp.broadcast_to(new.weights, shape + length))


def flat_problems(family: Family, prior: Prior | None, rows: Rows) -> tuple[Problem, Tally]:
    """The problems on one leading axis, and the tally with the faults of any fixed values."""
    (observed, weights, held, tally, _), batch = rows, rows.weights.shape[:-1]
    for name, value in held.items():
        is_shape = name in ("alpha", "beta")
        is_allowed = (value > 0) & (value < jnp.inf) if is_shape else (value >= 0) & (value <= 1)
        tally = tally.with_fault(Fault.BAD_FIXED, ~is_allowed)

    valid = tally.is_valid
    observed = select(valid[..., None], observed, stand_ins(observed))
    weights = jnp.where(valid[..., None], weights, 1)
    held = {name: jnp.where(valid, value, 0.5) for name, value in held.items()}
    box = Parameters.of_one_law(family).box(held, prior, weights.dtype)
    box = jax.tree.map(lambda side: jnp.broadcast_to(side, (*batch, ONE_LAW.size)), box)
    prior = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch + jnp.shape(leaf)), prior)
    return flattened(Problem(family, observed, weights, box, prior), batch), tally
