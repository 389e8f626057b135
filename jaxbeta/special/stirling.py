"""The pieces of log Γ and its derivatives that are left once their logarithms are taken out.

Each is Stirling's series (DLMF 5.11.1) at z + n, brought back to z by Γ(z + 1) = z Γ(z). The
logarithms cancel in the beta function, and are cancelled there by hand.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta.numerics.elementary import horner
from jaxbeta.runtime.fusion import quotient, stored
from jaxbeta.runtime.tracing import broadcasting, jit, jit_with_static

SHIFT = 8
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


def lgamma_series(w: Array) -> Array:
    """log Γ(z) − (z − ½) log z + z − ½ log 2π at z = 1 / w, for z ≥ SHIFT."""
    return w * horner([b / (n * (n - 1)) for n, b in _BERNOULLI.items()], w * w)


def _paired_factors(z: Array, n: int) -> tuple[Array, Array, list[Array]]:
    """w = 1 / (z + n), u = z w, and (z + k)(z + n − k) w² for 0 < k < n/2. None can overflow."""
    w, u = quotient(1.0, z + n), quotient(z, z + n)
    return w, u, [u + k * (n - k) * (w * w) for k in range(1, n // 2)]


def scaled_rise(z: Array, n: int) -> Array:
    """The product of (z + k) / (z + n) over 0 < k < n, for an even n."""
    w, u, factors = _paired_factors(z, n)
    product = u + n // 2 * w
    for factor in factors:
        product *= factor
    return product


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@jit_with_static(1)
def digamma_gap(z: Array, n: int) -> Array:
    """ψ(z + 1) − log(z + n), for an even n ≥ SHIFT."""
    w, u, factors = _paired_factors(z, n)
    # The sum of 1 / (z + k), over one denominator.
    numerator, denominator = w, u + n // 2 * w
    for factor in factors:
        numerator = numerator * factor + w * (1 + u) * denominator
        denominator = denominator * factor
    series = w * (0.5 + w * horner([b / k for k, b in _BERNOULLI.items()], w * w))
    return stored(-series - quotient(numerator, denominator))


@digamma_gap.defjvp
@broadcasting
def _digamma_gap_jvp(n: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The slope is ψ′(z + 1) − 1/(z + n). Taking 1/(z + 1) from both terms leaves two that are
    positive: the trigamma's remainder, and (n − 1) / ((z + 1)(z + n)).
    """
    (z,), (dz,) = primals, tangents
    slope = trigamma_remainder(z + 1) + quotient(n - 1.0, z + 1) * quotient(1.0, z + n)
    return digamma_gap(z, n), slope * dz


@jit
def trigamma_remainder(z: Array) -> Array:
    """ψ′(z) − 1/z."""
    small = z < SHIFT
    w, z = quotient(1.0, jnp.where(small, z + SHIFT, z)), jnp.where(small, z, 1)
    series = w * w * (0.5 + w * horner(list(_BERNOULLI.values()), w * w))
    # The sum of 1 / (z + k)², from z (z + 1) ... (z + 7) and its first two derivatives.
    u, du = z * (z + 7), 2 * z + 7
    product, slope = u * (u + 6) * (u + 10) * (u + 12), horner([720, 504, 84, 4], u)
    first, second = slope * du, horner([504, 168, 12], u) * du**2 + 2 * slope
    recurrence = (first * first - second * product) / (product * product) - SHIFT * w / z
    return stored(series + jnp.where(small, recurrence, 0))
