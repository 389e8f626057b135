"""Two identities that steer XLA's loop fusion. Neither changes a result.

On CPU, XLA ends a fused loop at any division whose result is used twice, and repeats all cheaper
work for each consumer. Left alone, that runs the cubic solver's set-up six times over.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.custom_jvp
def quotient(numerator: Array | float, denominator: Array) -> Array:
    """A division that does not end the loop: behind a harmless maximum it is used only once."""
    ratio = numerator / denominator
    return jnp.maximum(ratio, jnp.finfo(ratio.dtype).min)


@quotient.defjvp
def _quotient_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    ratio = quotient(*primals)
    return ratio, (tangents[0] - ratio * tangents[1]) * quotient(1.0, primals[1])


def stored(value: Array) -> Array:
    """The value, and any derivative of it, computed just once: it is divided by a hidden 1."""
    return value / lax.optimization_barrier(jnp.ones((), value.dtype))
