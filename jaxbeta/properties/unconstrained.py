"""Parameters from any real numbers, kept to where every method and its gradient is finite."""

import math

import jax.numpy as jnp
from jax import Array

from jaxbeta.law import IDENTITY, Family
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.runtime.trees import promote

_LOG_SHAPES = math.log(1e-2), math.log(1e6)
_MAPS = 0.01, 0.99  # on an edge the slope has a zero, where some derivatives are infinite


@jit_with_static(0)
def constrained(family: Family, outputs: Array) -> list[Array]:
    """The family's parameters, from the entries on the last axis."""
    names = family.parameters
    if outputs.shape[-1:] != (len(names),):
        raise ValueError(
            f"{family.label} needs a last axis of {len(names)} outputs, for {', '.join(names)}, "
            f"but the shape is {outputs.shape}. Reshape them to (..., {len(names)})."
        )
    columns = jnp.unstack(promote(outputs), axis=-1)
    shapes = [jnp.exp(_levelled(column, 0, *_LOG_SHAPES)) for column in columns[:2]]
    maps = zip(columns[2:], IDENTITY, strict=False)
    return shapes + [_levelled(column / 4, start, *_MAPS) for column, start in maps]


def _levelled(change: Array, start: float, low: float, high: float) -> Array:
    """start + change, bent so as to stay between low and high. It has two derivatives at 0."""
    room = jnp.where(change < 0, start - low, high - start).astype(change.dtype)
    return start + room * jnp.tanh(change / room)
