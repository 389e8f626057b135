"""How the parent's point moves with the map, while x stays where it was observed."""

from typing import NamedTuple

from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.numerics.point import Point

# Left is 0 and right is 1. The second derivative in i and j is listed at i + j.
SLOPE_PAIRS = ((0, 0), (0, 1), (1, 1))


class Sensitivity(NamedTuple):
    """Derivatives of z = logit p and of log J at fixed x, in the left and the right end slope.

    With those as L and R, the map is x = L p q² + (3 − R) p² q + p³. Let a subscript be a
    derivative in a slope, and a prime one in p. At fixed p, xᵢ = p q eᵢ with e = (q, −p), so that

        Jᵢ = (q (q − 2p), p (p − 2q))    and    J′ᵢ = (2p − 4q, 4p − 2q).

    Holding x gives J pᵢ + xᵢ = 0, and dp = p q dz. Both e′ᵢ are −1. Hence

        zᵢ = −eᵢ / J                         pᵢ = p q zᵢ
        (log J)ᵢ = (Jᵢ + J′ pᵢ) / J
        zᵢⱼ = pⱼ / J − zᵢ (log J)ⱼ           pᵢⱼ = p q (zᵢⱼ + (q − p) zᵢ zⱼ)
        (log J)ᵢⱼ = (J′ᵢ pⱼ + J′ⱼ pᵢ + J″ pᵢ pⱼ + J′ pᵢⱼ) / J − (log J)ᵢ (log J)ⱼ
    """

    logit: tuple[Array, ...]
    logit2: tuple[Array, ...]
    log_slope: tuple[Array, ...]
    log_slope2: tuple[Array, ...]

    @classmethod
    def of(cls, cubic: Cubic, point: Point, slope: Array) -> "Sensitivity":
        p, q, _ = point
        bend, reciprocal = cubic.bend(p, q), 1 / slope
        logit = left, right = -q * reciprocal, p * reciprocal
        of_p = p * q * left, p * q * right
        log_slope = (
            -left * (q - 2 * p + bend * p * left),
            right * (p - 2 * q + bend * q * right),
        )
        logit2 = (
            -left * (p * left + log_slope[0]),
            -left * (p * right + log_slope[1]),
            right * (q * right - log_slope[1]),
        )
        of_bend = 2 * p - 4 * q, 4 * p - 2 * q

        def second_of_log_slope(i: int, j: int) -> Array:
            of_slope = of_bend[i] * of_p[j] + of_bend[j] * of_p[i]
            of_slope += 6 * cubic.c * of_p[i] * of_p[j]
            of_slope += bend * p * q * (logit2[i + j] + (q - p) * logit[i] * logit[j])
            return of_slope * reciprocal - log_slope[i] * log_slope[j]

        log_slope2 = tuple(second_of_log_slope(i, j) for i, j in SLOPE_PAIRS)
        return cls(logit, logit2, log_slope, log_slope2)
