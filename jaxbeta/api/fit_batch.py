"""``fit_batch``: the traceable layer."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jaxbeta.execution.threads import across_cores
from jaxbeta.inputs.options import check_fixed_names, chosen_optimizer, parameter_box
from jaxbeta.law import Family, family_named
from jaxbeta.likelihoods.profiled import PointLikelihood
from jaxbeta.numerics.tracing import jit
from jaxbeta.numerics.trees import as_floats
from jaxbeta.results.fit import Fit
from jaxbeta.search.implicit import differentiable_rows
from jaxbeta.search.status import Status


def fit_batch(
    x: ArrayLike,
    family: str = "scbeta",
    *,
    weights: ArrayLike | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    optimizer: optax.GradientTransformation | None = None,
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
    fit = partial(_fit_on_devices, chosen, chosen_optimizer(optimizer), _batch_sharding(x, shape))
    return across_cores(fit, *arrays) if len(shape) > 1 else fit(*arrays)


def _batch_sharding(x: Array, shape: tuple[int, ...]) -> NamedSharding | None:
    """How the batch axes are split over devices, if they are and that can be seen from here."""
    sharding = jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
    if not isinstance(sharding, NamedSharding) or x.shape != shape or not any(sharding.spec):
        return None
    spec = [*sharding.spec, *[None] * x.ndim][: x.ndim - 1]
    return NamedSharding(sharding.mesh, PartitionSpec(*spec))


@partial(jit, static_argnums=(0, 1, 2))
def _fit_on_devices(
    family: Family,
    optimizer: optax.GradientTransformation,
    sharding: NamedSharding | None,
    *arrays: Any,
) -> Fit:
    fit = partial(_fit, family, optimizer)
    if sharding is None:
        return fit(*arrays)
    # Each device works through its own rows, and never waits for another inside a loop.
    mesh, spec = sharding.mesh, sharding.spec
    if mesh.explicit_axes:
        arrays = jax.sharding.reshard(arrays, sharding)
    return jax.shard_map(fit, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(*arrays)


def _fit(
    family: Family,
    optimizer: optax.GradientTransformation,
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
    likelihood = PointLikelihood.of(
        family, x, 1 - x, weights, parameter_box(family, held, batch, x.dtype, jnp)
    )

    rows = jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :]), likelihood
    )
    found = differentiable_rows(optimizer, rows, valid.ravel())
    found = jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), found)
    found = found._replace(
        parameters=jnp.where(valid[..., None], found.parameters, jnp.nan),
        log_likelihood=jnp.where(valid, found.log_likelihood, jnp.nan),
        status=jnp.where(valid, found.status, int(Status.INVALID_DATA)),
    )
    return Fit._of_batch(family, found, n, fixed=tuple(held))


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
