"""The chance that two variables are both too near a shared end to resolve, and A is further in.

There each member's tail is a power of the distance. Of two members with powers j and k, the first
is further in with the chance j / (j + k), which is ∫ j exp(−jt) exp(−kt) dt. In that form the sum
over all pairs of members is a product of two sums.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

DISTANCES = np.array([1, 4, 16])  # from the end, in units of the nearest that can be resolved
_STEP = 0.4  # of the trapezoid rule in log t
_DEPTHS = np.exp(np.arange(-24, 30, _STEP))
_MOST_DOUBT = {"float32": 1e-4, "float64": 1e-8}


def corner(of_a: Array, of_b: Array) -> Array:
    """From log tails at the ``DISTANCES`` on a first axis, with the members on a last.

    It is NaN if the powers that the two steps show lead to different answers.
    """
    (masses_a, j), (masses_b, k) = _masses_and_powers(of_a), _masses_and_powers(of_b)

    @jax.checkpoint
    def at(t: Array) -> Array:
        leaving = jnp.sum(masses_a * (j * t) * jnp.exp(-j * t), axis=-1)
        return leaving * jnp.sum(masses_b * jnp.exp(-k * t), axis=-1)

    nearer, further = _STEP * jnp.sum(lax.map(at, _DEPTHS.astype(of_a.dtype)), axis=0)
    return jnp.where(jnp.abs(nearer - further) > _MOST_DOUBT[of_a.dtype.name], jnp.nan, nearer)


def _masses_and_powers(logs: Array) -> tuple[Array, Array]:
    powers = jnp.diff(jnp.where(logs[0] == -jnp.inf, 0, logs), axis=0)
    return jnp.exp(logs[0]), jnp.maximum(powers, 0)
