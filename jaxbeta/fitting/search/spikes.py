"""The wall: a penalty that keeps C-beta's slope from falling to zero on top of an observation."""

import math

import jax.numpy as jnp
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.law import Family

SPIKE_SLOPE = 0.01
# The wall starts a hair early, so that a fit which leans on it still has J ≥ SPIKE_SLOPE.
WALL = math.log(SPIKE_SLOPE) + 5e-4
# Its stiffness while there is far to go, and once the best end is known.
SOFT, STIFF = 30.0, 1e6


def wall_depth(log_slope: Array, cubic: Cubic) -> Array:
    """How far an observation has gone into spike territory. The wall is half its square."""
    return jnp.where(cubic.dips & (log_slope < WALL), WALL - log_slope, 0)


def can_spike(family: Family) -> bool:
    return family.jacobian and family.degree == 3
