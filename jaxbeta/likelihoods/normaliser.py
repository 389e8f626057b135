"""Derivatives of the part of a log-likelihood that all rows of one law share."""

import jax.numpy as jnp
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.law import mean_slope
from jaxbeta.numerics.fusion import quotient
from jaxbeta.numerics.point import Point
from jaxbeta.numerics.tracing import jit
from jaxbeta.special.beta import shape_scores
from jaxbeta.special.stirling import trigamma_remainder


@jit
def normaliser_derivatives(
    alpha: Array, beta: Array, tilt: Cubic | None, origin: Point
) -> tuple[list, list]:
    """Derivatives in α, β and the two end slopes of minus the log-likelihood of the origin."""
    total = alpha + beta
    trigamma = trigamma_remainder(jnp.stack([alpha, beta, total]))
    first: list = [*(-score for score in shape_scores(alpha, beta, origin)), 0, 0]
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
