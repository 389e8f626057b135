"""What is left of log Γ and its derivatives once their leading terms are taken out.

The leading terms cancel in the beta function, and are cancelled there by hand. Each remainder is
its asymptotic series (DLMF 5.11.1), reached from below 8 by the recurrence Γ(z + 1) = z Γ(z).
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta.numerics.elementary import horner, log
from jaxbeta.numerics.fusion import quotient, stored

_SHIFT = 8
_BERNOULLI = {
    2: 1 / 6,
    4: -1 / 30,
    6: 1 / 42,
    8: -1 / 30,
    10: 5 / 66,
    12: -691 / 2730,
    14: 7 / 6,
    16: -3617 / 510,
    18: 43867 / 798,
}


def _shifted(z: Array) -> tuple[Array, Array, Array]:
    """Whether z needs the recurrence, z made safe for it, and 1 over the series' argument."""
    small = z < _SHIFT
    return small, jnp.where(small, z, 1), quotient(1.0, jnp.where(small, z + _SHIFT, z))


def _rising_factorial(z: Array) -> tuple[Array, Array, Array]:
    """z (z + 1) ... (z + 7) and its first two derivatives."""
    u, du = z * (z + 7), 2 * z + 7
    first = horner([720, 504, 84, 4], u)
    return (
        u * (u + 6) * (u + 10) * (u + 12),
        first * du,
        horner([504, 168, 12], u) * du**2 + 2 * first,
    )


@jax.custom_jvp
@jax.jit
def lgamma_remainder(z: Array) -> Array:
    """log Γ(z) − (z − ½) log z + z − ½ log 2π."""
    small, z, w = _shifted(z)
    series = w * horner([b / (n * (n - 1)) for n, b in _BERNOULLI.items()], w * w)
    scaled_product = _rising_factorial(z)[0] * w**_SHIFT
    recurrence = (0.5 - z) * log(z * w) - log(scaled_product) - _SHIFT
    return stored(series + jnp.where(small, recurrence, 0))


@jax.custom_jvp
@jax.jit
def digamma_remainder(z: Array) -> Array:
    """ψ(z) − log z."""
    small, z, w = _shifted(z)
    series = -w * (0.5 + w * horner([b / n for n, b in _BERNOULLI.items()], w * w))
    product, first, _ = _rising_factorial(z)
    return stored(series - jnp.where(small, log(z * w) + first / product, 0))


@jax.jit
def trigamma_remainder(z: Array) -> Array:
    """ψ′(z) − 1/z."""
    small, z, w = _shifted(z)
    series = w * w * (0.5 + w * horner(list(_BERNOULLI.values()), w * w))
    product, first, second = _rising_factorial(z)
    recurrence = (first * first - second * product) / (product * product) - _SHIFT * w / z
    return stored(series + jnp.where(small, recurrence, 0))


lgamma_remainder.defjvps(lambda dz, _, z: dz * (digamma_remainder(z) + 0.5 / z))
digamma_remainder.defjvps(lambda dz, _, z: dz * trigamma_remainder(z))
