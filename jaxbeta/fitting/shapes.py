"""α and β from the means of log p and log q, which is all that they see of exact observations."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.cubic import Cubic
from jaxbeta.fitting.likelihood import Box
from jaxbeta.law import mean_slope
from jaxbeta.numerics.elementary import log, log1p
from jaxbeta.numerics.fusion import quotient, stored
from jaxbeta.special.beta import betaln
from jaxbeta.special.stirling import digamma_remainder, trigamma_remainder

_MAX_STEPS = 50


def log_normaliser(alpha: Array, beta: Array, tilt: Cubic | None) -> Array:
    """log B(α, β), plus log E[J] for a family that drops the Jacobian of the map ``tilt``."""
    return betaln(alpha, beta) + (0 if tilt is None else log(mean_slope(alpha, beta, tilt)))


@jax.jit
def normaliser_derivatives(alpha: Array, beta: Array, tilt: Cubic | None) -> tuple[list, list]:
    """The gradient and Hessian of ``log_normaliser`` in α, β and the two end slopes, as lists."""
    total = alpha + beta
    shapes = jnp.stack([alpha, beta, total])
    digamma = stored(
        digamma_remainder(shapes) - log1p(quotient(jnp.stack([beta, alpha, 0 * total]), shapes))
    )
    trigamma = trigamma_remainder(shapes)
    first: list = [digamma[0] - digamma[2], digamma[1] - digamma[2], 0, 0]
    second: list[list] = [[0] * 4 for _ in range(4)]
    near, far = quotient(1.0, total), quotient(1.0, total + 1)
    second[0][0] = trigamma[0] - trigamma[2] + quotient(beta, alpha) * near
    second[1][1] = trigamma[1] - trigamma[2] + quotient(alpha, beta) * near
    second[0][1] = second[1][0] = -trigamma[2] - near
    if tilt is None:
        return first, second

    # E[J] = N / η(η + 1), with N = left β(β + 1) + 2 middle αβ + right α(α + 1).
    scale = 1 / (mean_slope(alpha, beta, tilt) * total * (total + 1))
    dn = [
        2 * tilt.middle * beta + tilt.right * (2 * alpha + 1),
        2 * tilt.middle * alpha + tilt.left * (2 * beta + 1),
        beta * (beta + 1 - 2 * alpha),
        alpha * (alpha + 1 - 2 * beta),
    ]
    d2n = [
        [2 * tilt.right, 2 * tilt.middle, -2 * beta, 2 * (alpha - beta) + 1],
        [2 * tilt.middle, 2 * tilt.left, 2 * (beta - alpha) + 1, -2 * alpha],
    ]
    for i in range(4):
        first[i] += dn[i] * scale - (near + far if i < 2 else 0)
        for j in range(4):
            low, high = sorted((i, j))
            second[i][j] += (d2n[low][high] * scale if low < 2 else 0) - (dn[i] * scale) * (
                dn[j] * scale
            )
            second[i][j] += near**2 + far**2 if high < 2 else 0
    return first, second


@jax.jit
def best_shapes(mean_logs: Array, tilt: Cubic | None, box: Box, tolerance: float) -> Array:
    """The (α, β) that maximise their product with ``mean_logs`` less ``log_normaliser``.

    That is concave. Newton's method stops at a relative step below ``tolerance``, or gives NaN.
    """
    eps = jnp.finfo(mean_logs.dtype).eps

    def moved(shape: Array, step: Array, index: int) -> Array:
        # Downwards, Newton's method in 1/shape stays positive and is exact near 0.
        target = jnp.where(step > 0, shape + step, shape * shape / (shape - step))
        return stored(jnp.clip(target, box.lower[index], box.upper[index]))

    def improve(state: tuple) -> tuple:
        shapes, _, steps = state
        first, second = normaliser_derivatives(shapes[0], shapes[1], tilt)
        ga, gb = mean_logs[0] - first[0], mean_logs[1] - first[1]
        haa, hab, hbb = second[0][0], second[0][1], second[1][1]
        determinant = jnp.maximum(haa * hbb - hab * hab, 4 * eps * haa * hbb)
        alpha = moved(shapes[0], quotient(ga * hbb - gb * hab, determinant), 0)
        # Each shape then answers the step that the other really took.
        beta = moved(shapes[1], quotient(gb - hab * (alpha - shapes[0]), hbb), 1)
        alpha = moved(shapes[0], quotient(ga - hab * (beta - shapes[1]), haa), 0)
        change = jnp.maximum(jnp.abs(alpha / shapes[0] - 1), jnp.abs(beta / shapes[1] - 1))
        noise = 64 * eps * (1 + jnp.minimum(alpha, beta))
        return (
            jnp.stack([alpha, beta]),
            (change > tolerance + noise) & (steps < _MAX_STEPS),
            steps + 1,
        )

    # From ψ(z) ≈ log(z − ½), with the shortfall from 1 of the two geometric means.
    larger, smaller = jnp.maximum(*mean_logs), jnp.exp(jnp.minimum(*mean_logs))
    shortfall = jnp.maximum(-jnp.expm1(larger) - smaller, eps * smaller)
    start = jnp.clip(0.5 + jnp.exp(mean_logs) / (2 * shortfall), box.lower[:2], box.upper[:2])
    shapes, _, steps = lax.while_loop(lambda state: state[1], improve, (start, True, 0))
    return jnp.where(steps <= _MAX_STEPS, shapes, jnp.nan)
