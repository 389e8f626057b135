"""``fit_batch``: the traceable layer."""

from jaxbeta.numerics.tracing import broadcasting
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.execution.devices import where_the_rows_are
from jaxbeta.execution.pure import estimate_rows
from jaxbeta.inputs.options import check_fixed_names, checked_optimizer
from jaxbeta.law import Family, family_named
from jaxbeta.likelihoods.observed.exact import Exact
from jaxbeta.likelihoods.prior import Prior
from jaxbeta.likelihoods.problem import Problem, parameter_box
from jaxbeta.numerics.trees import as_floats
from jaxbeta.results.fit import Fit
from jaxbeta.search.climb import Optimizer
from jaxbeta.search.estimate import Estimate
from jaxbeta.search.implicit import differentiable


@broadcasting
def fit_batch(
    x: ArrayLike,
    family: str = "scbeta",
    *,
    weights: ArrayLike | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    optimizer: Optimizer = None,
) -> Fit:
    """Fit each row of ``x``, of shape (..., n), by maximum likelihood.

    This is pure JAX: it runs under ``jit`` and ``vmap``, follows the type and sharding of ``x``,
    and is differentiable in ``x``, ``weights`` and ``fixed``. It never raises on account of values:
    a row that cannot be fitted gets NaN and the status ``INVALID_DATA``, so check ``converged``.

    Args:
        x: values strictly inside (0, 1).
        family: "beta", "qbeta", "sqbeta", "cbeta" or "scbeta".
        weights: frequency weights that broadcast with ``x``. Zero masks a value, even a NaN.
        fixed: parameters to hold, by name; each broadcasts with the batch axes.
        optimizer: an optax transformation to use in place of Newton's method.
    """
    chosen, fixed = family_named(family), dict(fixed or {})
    check_fixed_names(fixed, chosen)
    (x,) = as_floats(x)
    if x.ndim == 0 or x.size == 0:
        raise ValueError(f"x has shape {x.shape}, but needs observations along a last axis.")
    weights = jnp.asarray(1 if weights is None else weights, x.dtype)
    held = {name: jnp.asarray(value, x.dtype) for name, value in fixed.items()}
    try:
        shape = jnp.broadcast_shapes(
            x.shape, weights.shape, *((*v.shape, 1) for v in held.values())
        )
    except ValueError:
        shapes = {"weights": weights.shape} | {name: value.shape for name, value in held.items()}
        raise ValueError(
            f"The shapes {shapes} do not suit x, of shape {x.shape}. Weights must broadcast with "
            "x, and fixed values with all of its axes but the last."
        ) from None
    arrays = (
        jnp.broadcast_to(x, shape),
        jnp.broadcast_to(weights, shape),
        {name: jnp.broadcast_to(value, shape[:-1]) for name, value in held.items()},
    )
    return where_the_rows_are(_fit, (chosen, checked_optimizer(optimizer)), None, x, arrays)


def _fit(
    family: Family,
    optimizer: Optimizer,
    prior: Prior | None,
    x: Array,
    weights: Array,
    held: dict[str, Array],
) -> Fit:
    batch, length = x.shape[:-1], x.shape[-1]
    valid = _is_valid(x, weights, held, len(family.parameters) - len(held))
    n = jnp.sum(weights, axis=-1)

    # Harmless data stand in for bad rows and padding, so that no NaN reaches a loop or a gradient.
    spread = (jnp.arange(length, dtype=x.dtype) + 1) / (length + 1)
    x = jnp.where(valid[..., None] & (x > 0) & (x < 1), x, spread)
    weights = jnp.where(valid[..., None], weights, 1)
    held = {name: jnp.where(valid, value, 0.5) for name, value in held.items()}
    box = jax.tree.map(
        lambda side: jnp.broadcast_to(side, (*batch, 4)), parameter_box(family, held, dtype=x.dtype)
    )
    prior = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch + jnp.shape(leaf)), prior)
    problems = Problem(family, Exact(x, 1 - x), weights, box, prior)
    problems = jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :]), problems
    )

    def solve(problems: Problem, explores: Array) -> Estimate:
        return estimate_rows(problems, optimizer, jnp.nan * problems.box.lower, explores)

    found = differentiable(solve, problems, valid.ravel())
    found = jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), found)
    return Fit._of_batch(family, found.invalid_unless(valid), n, fixed=tuple(held))


def _is_valid(x: Array, weights: Array, held: dict[str, Array], free_parameters: int) -> Array:
    used = weights > 0
    sound = jnp.isfinite(weights) & (weights >= 0) & (~used | ((x > 0) & (x < 1)))
    varied = jnp.max(jnp.where(used, x, 0), axis=-1) > jnp.min(jnp.where(used, x, 1), axis=-1)
    enough = jnp.maximum(jnp.sum(used, axis=-1), jnp.sum(weights, axis=-1)) > free_parameters
    valid = jnp.all(sound, axis=-1) & varied & enough
    for name, value in held.items():
        is_shape = name in ("alpha", "beta")
        valid &= (value > 0) & (value < jnp.inf) if is_shape else (value >= 0) & (value <= 1)
    return valid
