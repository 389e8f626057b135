"""How the parent's point moves with the map, while x stays where it was observed."""

from typing import NamedTuple

from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.numerics.point import Point

SLOPE_PAIRS = ((0, 0), (0, 1), (1, 1))


class Sensitivity(NamedTuple):
    """Derivatives of logit p and log J at fixed x, in the left and the right end slope.

    Second derivatives are listed as left-left, left-right and right-right.
    """

    logit: tuple[Array, ...]
    logit2: tuple[Array, ...]
    log_slope: tuple[Array, ...]
    log_slope2: tuple[Array, ...]

    @classmethod
    def of(cls, cubic: Cubic, point: Point, slope: Array) -> "Sensitivity":
        p, q, _ = point
        bend = cubic.bend(p, q)
        reciprocal = 1 / slope
        t = (-q * reciprocal, p * reciprocal)
        dp = (p * q * t[0], p * q * t[1])
        g = (-t[0] * (q - 2 * p + bend * p * t[0]), t[1] * (p - 2 * q + bend * q * t[1]))
        t2 = (-t[0] * (p * t[0] + g[0]), -t[0] * (p * t[1] + g[1]), t[1] * (q * t[1] - g[1]))
        dbend = (2 * p - 4 * q, 4 * p - 2 * q)
        g2 = tuple(
            (
                dbend[i] * dp[j]
                + dbend[j] * dp[i]
                + 6 * cubic.c * dp[i] * dp[j]
                + bend * p * q * (t2[i + j] + (q - p) * t[i] * t[j])
            )
            * reciprocal
            - g[i] * g[j]
            for i, j in SLOPE_PAIRS
        )
        return cls(t, t2, g, g2)
