"""A sum whose rounding does not depend on how many others are computed beside it.

On a CPU, XLA hands a sum to a library once its array has 4,096 elements, batch axes included, and
the library adds in another order. In float32 that is enough to send a search to another maximum.
"""

from typing import overload

import jax
import numpy as np
from jax import Array, lax

from jaxbeta.runtime.arrays import Floats, on_host

_LIBRARY_SIZE = 4096


@overload
def steady_sum(values: Array) -> Array: ...
@overload
def steady_sum(values: Floats) -> Floats: ...
def steady_sum(values: Floats) -> Floats:
    """Over the last axis. Where the order is fixed anyway, or cannot matter, it is a plain sum."""
    is_at_risk = values.dtype == np.float32 and values.shape[-1] < _LIBRARY_SIZE
    if is_at_risk and not on_host([values]) and _is_on_one_device():
        return _disguised_sum(values)
    return values.sum(axis=-1)


def _is_on_one_device() -> bool:
    """Devices can finish only a plain sum between them, and a trace may hide that they must."""
    return jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual


@jax.custom_jvp
def _disguised_sum(values: Array) -> Array:
    """XLA keeps this reduction to itself, as long as it does not know it for a sum."""
    return lax.reduce(values, np.zeros((), values.dtype), _minus_negative, (values.ndim - 1,))


def _minus_negative(left: Array, right: Array) -> Array:
    return lax.sub(left, lax.neg(right))


# A sum is linear, so it changes by the sum of the changes.
_disguised_sum.defjvps(lambda change, _, values: change.sum(axis=-1))
