"""Derivatives of the part of a log-likelihood that all rows of one law share."""

from typing import cast

from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.law import mean_slope
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.fusion import quotient
from jaxbeta.runtime.tracing import jit
from jaxbeta.special.beta import shape_scores
from jaxbeta.special.stirling import trigamma_remainder

_SHAPES, _ALL = range(2), range(4)  # places among α, β and the two end slopes
_ZERO = cast(Array, 0)  # jit makes an array of it


@jit
def normaliser_derivatives(
    alpha: Array, beta: Array, tilt: Cubic | None, origin: Point
) -> tuple[list[Array], list[list[Array]]]:
    """The gradient and Hessian of minus the origin's log-likelihood, in α, β and the end slopes.

    Let η = α + β. The beta's part has the Hessian of log B(α, β), which is ψ′(α) − ψ′(η) and the
    like. Each ψ′(z) is 1/z and a remainder, and 1/α − 1/η = β / αη keeps its digits.

    A tilt adds log E[J] = log N − log η − log(η + 1). With end slopes L and R, and M = 3 − L − R,

        N = L β (β + 1) + 2 M α β + R α (α + 1),

    and log N has the gradient Nᵢ / N and the Hessian Nᵢⱼ / N − Nᵢ Nⱼ / N².
    """
    total = alpha + beta
    of_alpha, of_beta, of_total = map(trigamma_remainder, (alpha, beta, total))
    gradient = [*(-score for score in shape_scores(alpha, beta, origin)), _ZERO, _ZERO]
    hessian = [[_ZERO for _ in _ALL] for _ in _ALL]
    over_total, over_next = quotient(1.0, total), quotient(1.0, total + 1)
    hessian[0][0] = of_alpha - of_total + quotient(beta, alpha) * over_total
    hessian[1][1] = of_beta - of_total + quotient(alpha, beta) * over_total
    hessian[0][1] = hessian[1][0] = -of_total - over_total
    if tilt is None:
        return gradient, hessian

    over_n = 1 / (mean_slope(alpha, beta, tilt) * total * (total + 1))
    first = [
        2 * tilt.middle * beta + tilt.right * (2 * alpha + 1),
        2 * tilt.middle * alpha + tilt.left * (2 * beta + 1),
        beta * (beta + 1 - 2 * alpha),
        alpha * (alpha + 1 - 2 * beta),
    ]
    # N is linear in the slopes, so these are its rows for the shapes alone.
    second = [
        [2 * tilt.right, 2 * tilt.middle, -2 * beta, 2 * (alpha - beta) + 1],
        [2 * tilt.middle, 2 * tilt.left, 2 * (beta - alpha) + 1, -2 * alpha],
    ]
    for i in _ALL:
        gradient[i] += first[i] * over_n - (over_total + over_next if i in _SHAPES else 0)
        for j in _ALL:
            low, high = sorted((i, j))
            curved = second[low][high] * over_n if low in _SHAPES else 0
            hessian[i][j] += curved - (first[i] * over_n) * (first[j] * over_n)
            hessian[i][j] += over_total**2 + over_next**2 if high in _SHAPES else 0
    return gradient, hessian
