"""The moments. The rational ones are arranged so that nothing cancels when the law is concentrated.

X is a cubic in d = P − E[P]. A polynomial in d is held by its coefficients in the polynomials that
are orthonormal under Beta(α, β). Multiplying by d is then tridiagonal (the Jacobi matrix), and an
expectation is a dot product. Other powers take a quadrature.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from jaxbeta.law import Law, mean_slope
from jaxbeta.numerics.point import Point
from jaxbeta.properties.mean import MeanTerms
from jaxbeta.properties.quadrature import covering
from jaxbeta.runtime.chunks import elementwise_in_chunks
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.loops import fori_loop
from jaxbeta.runtime.tracing import jit, jit_with_static
from jaxbeta.runtime.trees import promote
from jaxbeta.special import limits

_Polynomial: TypeAlias = list[Array | int]  # coefficients in d, from the constant up
_ORDINARY = 1e-3


@jit
def mean(law: Law) -> Array:
    if law.family.name == "beta":
        return 1 / (1 + law.beta / law.alpha)
    value = law.push(Point.of(*law.beta_mean)).p + _mean_shift(law)
    return _guarded(law, value, takes_minute=True)


def _guarded(law: Law, value: Array, takes_minute: bool = False) -> Array:
    """The mean and variance take any minute shape beside an ordinary one. They merely underflow."""
    if law.tilt is not None:
        sound = limits.outweighs_flat_end(law.alpha + law.beta, law.tilt.left, law.tilt.right)
        value = jnp.where(sound, value, jnp.nan)
    smaller, larger = jnp.minimum(law.alpha, law.beta), jnp.maximum(law.alpha, law.beta)
    is_harmless = takes_minute & (smaller > 0) & (larger > _ORDINARY)
    return limits.MOMENTS.guard(value, jnp.where(is_harmless, larger, smaller), larger)


def _taylor(law: Law) -> tuple[_Polynomial, _Polynomial]:
    """X − x(E[P]), and the weight on Beta(α, β)."""
    cubic = law.cubic
    slope, bend = stored(cubic.slope(*law.beta_mean)), stored(cubic.bend(*law.beta_mean))
    change: _Polynomial = [0, slope, bend / 2, cubic.c] if law.family.degree > 1 else [0, 1]
    if law.family.jacobian:
        return change, [1]
    normaliser = mean_slope(law.alpha, law.beta, cubic)
    return change, [term / normaliser for term in (slope, bend, 3 * cubic.c)]


def _mean_shift(law: Law) -> Array:
    """E[X] − x(E[P])."""
    at = MeanTerms.at(law.cubic, *law.beta_mean, law.alpha + law.beta)
    if law.family.degree > 1:
        return stored(at.shift(not law.family.jacobian))
    # With no map, only ``Quadratic`` has a tilt, and its parent is uniform.
    return jnp.zeros_like(at.p) if law.tilt is None else at.bend / 12


class _Basis(NamedTuple):
    """Coefficients run along the first axis."""

    one: Array
    times_change: Callable[[Array], Array]
    expect_product: Callable[[Array, Array], Array]


def _basis(law: Law, size: int) -> _Basis:
    a, b, total = law.alpha, law.beta, law.alpha + law.beta
    k = jnp.arange(1, size, dtype=a.dtype).reshape(-1, *(1,) * len(law.shape))
    k = jnp.broadcast_to(k, (size - 1, *law.shape))
    # The recurrence of the Jacobi polynomials (DLMF 18.9.2), moved to [0, 1] and centred.
    low, middle, high = total + (2 * k - 2), total + (2 * k - 1), total + 2 * k
    ratio = jnp.where(k > 1, total + (k - 2), 1) / jnp.where(k > 1, total + (2 * k - 3), 1)
    beside = jnp.sqrt((a + (k - 1)) / low * ((b + (k - 1)) / low) * (k / middle) * ratio)
    diagonal = 2 * k / high * ((total + (k - 1)) / low) * ((b - a) / total)
    zero = jnp.zeros((1, *law.shape), a.dtype)

    def times_d(v: Array) -> Array:
        from_own_and_lower = jnp.concatenate([zero, diagonal * v[1:] + beside * v[:-1]])
        from_higher = jnp.concatenate([beside * v[1:], zero])
        return from_own_and_lower + from_higher

    def times(coefficients: _Polynomial, v: Array) -> Array:
        product = coefficients[-1] * v
        for coefficient in coefficients[-2::-1]:
            product = times_d(product) + coefficient * v
        return product

    change, weight = _taylor(law)
    one = jnp.concatenate([zero + 1, jnp.zeros_like(k)])
    return _Basis(one, partial(times, change), lambda u, v: jnp.sum(times(weight, u) * v, axis=0))


class Spread(NamedTuple):
    variance: Array
    skewness: Array
    kurtosis: Array


@jit_with_static(1)
def spread(law: Law, name: str) -> Array:
    """One field of ``Spread``. The kurtosis is the excess."""
    basis, shift = _basis(law, 9), _mean_shift(law)
    centred = basis.times_change(basis.one) - shift * basis.one
    variance = basis.expect_product(centred, centred)
    scale = lax.rsqrt(variance)
    first = centred * scale
    second = (basis.times_change(first) - shift * first) * scale
    summaries = Spread(
        variance, basis.expect_product(first, second), basis.expect_product(second, second) - 3
    )
    return _guarded(law, getattr(summaries, name), takes_minute=name == "variance")


@jit_with_static(1)
def whole_moment(law: Law, n: int) -> Array:
    """E[Xⁿ] for a whole number n."""
    basis, origin = _basis(law, 3 * (n // 2) + 4), law.push(Point.of(*law.beta_mean)).p

    def times_x(_: object, v: Array) -> Array:
        return basis.times_change(v) + origin * v

    half = fori_loop(0, n // 2, times_x, basis.one)
    value = basis.expect_product(half, times_x(None, half) if n % 2 else half)
    return _guarded(law, value)


def about(distribution: Distribution, point: Array, n: int) -> Array:
    """E[(X − point)ⁿ] for n = 2, 3 or 4, from any distribution's own standardised moments."""
    shift, variance = distribution.mean - point, distribution.variance
    moment = shift**n + n * (n - 1) / 2 * shift ** (n - 2) * variance
    if n >= 3:
        moment += distribution.skewness * variance**1.5 * (1 if n == 3 else 4 * shift)
    return moment + (distribution.kurtosis + 3) * variance**2 if n == 4 else moment


def _guarded_integral(law: Law, value: Array) -> Array:
    return limits.INTEGRALS.guard(value, law.alpha, law.beta)


@jit
@elementwise_in_chunks
def product_moment(law: Law, power: Array | float, rest_power: Array | float = 0.0) -> Array:
    """E[X^power (1 − X)^rest_power] for rest_power ≥ 0; infinite where it diverges."""
    law, power, rest_power = promote((law, power, rest_power))
    order = law.cubic.order
    rate = law.alpha + (0 if law.family.jacobian else order - 1)
    rate += power * (order if law.family.degree > 1 else 1)
    diverges = rate <= 0
    nodes, weights = covering(law, jnp.where(diverges, law.alpha, rate))
    exponent = jnp.where(diverges, 0, power) * nodes.log_x + rest_power * nodes.log_rest
    value = jnp.sum(weights * jnp.exp(nodes.log_density + exponent), axis=0)
    return _guarded_integral(law, jnp.where(diverges, jnp.inf, value))


@jit
@elementwise_in_chunks
def shifted_moment(law: Law, shift: Array, power: float) -> Array:
    """E[(shift + X)^power], where the base keeps one sign."""
    law, shift = promote((law, shift))
    law = jax.tree.map(lambda leaf: leaf + jnp.zeros_like(shift), law)
    nodes, weights = covering(law, law.alpha)
    masses = weights * jnp.exp(nodes.log_density)
    return _guarded_integral(law, jnp.sum(masses * (shift + nodes.x.p) ** power, axis=0))
