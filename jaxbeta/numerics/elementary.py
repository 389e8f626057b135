"""Logarithms made of arithmetic and bit operations, which XLA vectorises.

On CPU, ``jnp.log`` calls the C library once for each float64, and so keeps the whole fused loop
around it scalar. ``log`` below is over twice as fast alone, and accurate to two units in the last
place.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.fusion import quotient
from jaxbeta.runtime.tracing import jit

_SHORT = 100


def horner(coefficients: Sequence[float | Array], x: Array) -> Array:
    """The polynomial with these coefficients, constant term first."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def _is_short(x: Array) -> bool:
    """A short array does not repay the time to compile. A symbolic length counts as long."""
    return isinstance(x.size, int) and x.size < _SHORT


def _is_worth_unrolling(x: Array) -> bool:
    """XLA vectorises float32 itself."""
    return x.dtype == jnp.float64 and not _is_short(x)


@jit
def log_near_one(x: Array, excess: Array) -> Array:
    """log x, using ``excess`` = x − 1 where x is too close to 1 to hold its digits.

    Its derivative may follow either argument, so the two must move together.
    """
    if _is_short(x):
        is_near = jnp.abs(excess) < 0.3
        near, far = jnp.where(is_near, excess, 0), jnp.where(is_near, 1, x)
        return jnp.log1p(near) + jnp.log(far)
    return _log_by_series(x, excess)


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"int{jnp.finfo(x.dtype).bits}"))


def _logarithmic_bits(x: Array) -> Array:
    """The bits of x ≥ 0, as if the exponent went on falling through the subnormal numbers.

    A GPU keeps those. Under the exponent of 1, the digits of one make 1 + x / tiny.
    """
    info, bits = jnp.finfo(x.dtype), _bits(x)
    over_tiny = lax.bitcast_convert_type(bits | np.ones((), x.dtype).view(bits.dtype), x.dtype) - 1
    return jnp.where(bits < 1 << info.nmant, _bits(over_tiny) + (info.minexp << info.nmant), bits)


@jax.custom_jvp
@jit
def _log_by_series(x: Array, excess: Array) -> Array:
    info = jnp.finfo(x.dtype)
    bits = _logarithmic_bits(x)
    exponent = (bits - np.sqrt(0.5).astype(x.dtype).view(bits.dtype)) >> info.nmant
    mantissa = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype)
    f = jnp.where(exponent == 0, excess, mantissa - 1)
    # log(1 + f) = 2 artanh s (DLMF 4.6.4), where |s| < 0.172.
    s = quotient(f, 2 + f)
    series = horner([2 / (2 * k + 3) for k in range(info.nmant // 5)], s * s)
    result = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + f - s * (f - s * s * series)
    irregular = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((_bits(x) > 0) & (x < jnp.inf), result, irregular)


# Autodiff takes the derivative of a bit operation for zero.
_log_by_series.defjvps(lambda dx, _, x, excess: dx / x, None)


def quick_log_near_one(x: Array, excess: Array) -> Array:
    """``log_near_one``, by the quickest route. In float32 it has a further absolute error of ε².

    It is for loops over data, which ``vmap`` makes long even where they look short.
    """
    if x.dtype == jnp.float64:
        return _log_by_series(x, excess)
    # To first order, this takes back the rounding in x.
    return jnp.log(x) + jnp.where(jnp.abs(excess) < 0.3, (excess - (x - 1)) * (2 - x), 0)


@jax.custom_jvp
def log(x: Array) -> Array:
    """The natural logarithm."""
    return log_near_one(x, x - 1) if _is_worth_unrolling(x) else jnp.log(x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """log(1 + x)."""
    return log_near_one(1 + x, x) if _is_worth_unrolling(x) else jnp.log1p(x)


log.defjvps(lambda dx, _, x: dx / x)
log1p.defjvps(lambda dx, _, x: dx / (1 + x))


@jit
def log1p_excess(x: Array, excess: Array) -> Array:
    """log x − (x − 1), given ``excess`` = x − 1. It has no derivative of its own."""
    s = quotient(excess, 2 + excess)
    series = horner([2 / (2 * k + 3) for k in range(jnp.finfo(x.dtype).nmant // 3)], s * s)
    return jnp.where(jnp.abs(s) < 1 / 3, s * (s * s * series - excess), log(x) - excess)


def leading_half(x: Array) -> Array:
    """x with the lower half of its digits set to zero."""
    return lax.bitcast_convert_type(_bits(x) & -(1 << (jnp.finfo(x.dtype).nmant // 2 + 1)), x.dtype)


def log_of_mass(mass: Floats | float) -> Array:
    """The logarithm, with no NaN in the gradient at 0."""
    return jnp.where(mass == 0, -jnp.inf, jnp.log(jnp.where(mass == 0, 1, mass)))


def log1mexp(x: Array) -> Array:
    """log(1 − eˣ) for x < 0."""
    return _log_with_excess(-jnp.expm1(x), -jnp.exp(x))


# x and its excess move together, so d log x = d excess / x counts the change once.
_log_with_excess = jax.custom_jvp(log_near_one)
_log_with_excess.defjvps(None, lambda dexcess, _, x, excess: dexcess / x)


def rough_log2(x: Array, subnormal: bool = False) -> Array:
    """log₂ x within 0.09, as a fixed-point integer; finite at 0.

    Unless it is to read ``subnormal`` numbers, it takes them for about the least normal one.
    """
    info, bits = jnp.finfo(x.dtype), _logarithmic_bits(x) if subnormal else _bits(x)
    return (bits >> (info.nmant - 8)).astype(jnp.int32) - ((info.maxexp - 1) << 8)


def rough_exp2(fixed_point: Array, dtype: np.dtype) -> Array:
    """The inverse of ``rough_log2``."""
    info = jnp.finfo(dtype)
    biased = (fixed_point + ((info.maxexp - 1) << 8)).astype(f"int{info.bits}")
    return lax.bitcast_convert_type(biased << (info.nmant - 8), dtype)
