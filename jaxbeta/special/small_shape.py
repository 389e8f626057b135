"""The upper tail of Beta(a, b) for a small a, at a point below which lies nearly all the mass.

That tail is of the order of a, so 1 minus the other would lose it. The logarithm of the lower tail
is a times a sum of terms of ordinary size, by the power series of DiDonato and Morris (1992):

    log Iₚ(a, b) = a log p + ∫₀ᵃ ψ(1 + b + s) − ψ(1 + s) ds − log(1 + a/b) + log(1 + aS),

where S is the sum over n ≥ 1 of (1 − b)ₙ pⁿ / (n! (a + n)).
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.numerics.elementary import log, log1p
from jaxbeta.numerics.partials import seldom
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.fusion import quotient
from jaxbeta.runtime.loops import fori_loop
from jaxbeta.special.stirling import SHIFT, digamma_gap

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_TERMS_PER_NODE = 7


def is_nearly_whole(a: Array, log_mass: Array) -> Array:
    """Where a lower tail calls for this method. It takes a small a to bring one so close to 1."""
    return (a < 0.5) & (log_mass > -0.02)


def upper_tail_over_shape(a: Array, b: Array, point: Point, needed: Array) -> Array:
    """(1 − Iₚ(a, b)) / a, for a < ½ and p ≤ (a + 2) / (a + b + 2). Where not needed it is 1."""
    log_reach = log(jnp.where(needed, point.p * (b + SHIFT), 1))
    a, b = jnp.where(needed, a, 0), jnp.where(needed, b, 1)
    return jnp.where(needed, _over_shape(a, b, log_reach), 1)


@seldom
def _over_shape(a: Array, b: Array, log_reach: Array) -> Array:
    rate = _sums(a, b, log_reach) - _chord(log1p, a / b, -1 / 2, 1 / 3) / b
    return -rate * _chord(jnp.expm1, a * rate, 1 / 2, 1 / 6)


def _chord(function: Callable[[Array], Array], x: Array, second: float, third: float) -> Array:
    """f(x) / x, where f(x) = x + second x² + third x³ + ... Its derivative holds near 0."""
    small = jnp.abs(x) < jnp.finfo(x.dtype).eps ** (1 / 3)
    safe = jnp.where(small, 1, x)
    return jnp.where(small, 1 + x * (second + third * x), function(safe) / safe)


def _sums(a: Array, b: Array, log_reach: Array) -> Array:
    """The terms other than log(1 + a/b), over a."""
    p = jnp.exp(log_reach) / (b + SHIFT)
    nodes, weights = jnp.asarray((_NODES + 1) / 2, a.dtype), jnp.asarray(_WEIGHTS / 2, a.dtype)

    def advance(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        integral, series, term = state
        s = a * nodes[index]
        gaps = digamma_gap(b + s, SHIFT) - digamma_gap(s, SHIFT)
        integral += weights[index] * (gaps + log(quotient(1 + quotient(s, b + SHIFT), s + SHIFT)))
        for k in range(_TERMS_PER_NODE):
            n = (index * _TERMS_PER_NODE + k + 1).astype(a.dtype)
            term *= (n - b) * p * (1 / n)
            series += quotient(term, a + n)
        return integral, series, term

    # Under vmap a conditional runs both its branches, but an empty loop is still skipped.
    count = jnp.where(jnp.any(a > 0), len(nodes), 0)
    integral, series, _ = fori_loop(
        0, count, advance, (log_reach, jnp.zeros_like(p), jnp.ones_like(p))
    )
    return integral + series * _chord(log1p, a * series, -1 / 2, 1 / 3)
