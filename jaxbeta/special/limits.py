"""The shapes for which each kind of result is right. Past them it is NaN."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Limits(NamedTuple):
    """The least and greatest shape in each floating type."""

    float64: tuple[float, float]
    float32: tuple[float, float]

    def hold(self, *shapes: Array) -> Array:
        least, greatest = getattr(self, shapes[0].dtype.name)
        inside = [(shape > least) & (shape <= greatest) for shape in shapes]
        return jnp.all(jnp.stack(jnp.broadcast_arrays(*inside)), axis=0)

    def guard(self, value: Array, *shapes: Array) -> Array:
        return jnp.where(self.hold(*shapes), value, jnp.nan)


DENSITIES = Limits((0, 1e300), (0, 1e34))
TAILS = Limits((0, 1e15), (0, 1e15))
MOMENTS = Limits((1e-30, 1e30), (1e-8, 1e8))
INTEGRALS = Limits((1e-12, 1e15), (1e-8, 1e8))
FLATTEST_END = {"float64": 1e-6, "float32": 1e-3}


def outweighs_flat_end(total: Array, left: Array, right: Array) -> Array:
    """Whether a tilt by J leaves the moments their digits, given α + β and the two end slopes.

    With a minute α + β the parent sits at the ends, and a zero slope there cancels that mass.
    """
    return total + jnp.minimum(left, right) > FLATTEST_END[total.dtype.name]


def is_blurred(a: Array, b: Array, log_p: Array, log_q: Array) -> Array:
    """Whether a point is in a peak too narrow for its type, given its logs over the centre."""
    reach = 1e-9 if a.dtype == jnp.float64 else 1e-4
    return (jnp.minimum(a, b) > reach**-2) & (jnp.abs(log_p - log_q) < reach)
