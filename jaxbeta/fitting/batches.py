"""From the arrays of a batch to its ``Problem``s, for ``fit_batch`` and ``posterior_batch``."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW, Parameters
from jaxbeta.fitting.likelihoods.prior import Prior
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.law import Family
from jaxbeta.runtime.trees import as_floats, flattened


def batch_arrays(
    x: ArrayLike, weights: ArrayLike | None, fixed: Mapping[str, ArrayLike]
) -> tuple[Array, Array, dict[str, Array]]:
    """x, the weights and the fixed values, broadcast to one batch."""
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
    return (
        jnp.broadcast_to(x, shape),
        jnp.broadcast_to(weights, shape),
        {name: jnp.broadcast_to(value, shape[:-1]) for name, value in held.items()},
    )


def flat_problems(
    family: Family, prior: Prior | None, x: Array, weights: Array, held: dict[str, Array]
) -> tuple[Problem, Array]:
    """The problems on one leading axis, and which of the batch are valid."""
    batch, length = x.shape[:-1], x.shape[-1]
    valid = _is_valid(x, weights, held, len(family.parameters) - len(held))

    # Harmless data stand in for bad rows and padding, so that no NaN reaches a loop or a gradient.
    spread = (jnp.arange(length, dtype=x.dtype) + 1) / (length + 1)
    x = jnp.where(valid[..., None] & (x > 0) & (x < 1), x, spread)
    weights = jnp.where(valid[..., None], weights, 1)
    held = {name: jnp.where(valid, value, 0.5) for name, value in held.items()}
    box = Parameters.of_one_law(family).box(held, prior, x.dtype)
    box = jax.tree.map(lambda side: jnp.broadcast_to(side, (*batch, ONE_LAW.size)), box)
    prior = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch + jnp.shape(leaf)), prior)
    problems = Problem(family, Exact(x, 1 - x), weights, box, prior)

    return flattened(problems, batch), valid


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
