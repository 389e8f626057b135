"""A sum whose rounding does not depend on how many others are computed beside it.

On a CPU, XLA hands a sum to a library once its array has 4,096 elements, batch axes included, and
the library adds in another order. In float32 that is enough to send a search to another maximum.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.numerics.arrays import on_host


def steady_sum(values: Any) -> Any:
    """Over the last axis."""
    return np.sum(values, axis=-1) if on_host([values]) else _steady_sum(values)


@jax.custom_jvp
def _steady_sum(values: Array) -> Array:
    # XLA keeps this reduction to itself, since it does not know it for a sum.
    return lax.reduce(values, np.zeros((), values.dtype), _minus_negative, (values.ndim - 1,))


def _minus_negative(left: Array, right: Array) -> Array:
    return lax.sub(left, lax.neg(right))


_steady_sum.defjvps(lambda change, _, values: jnp.sum(change, axis=-1))
