"""Coordinates on the set of cubic maps in which Newton's method does well.

Once the slope dips (δ > ½), the likelihood has narrow ridges along which the dip stays over the
same data. They curve sharply in (γ, δ) and all meet at δ = 1. In terms of the least slope and of
the p at which it falls they are almost straight, and the edges γ = 0 and γ = 1 become one.
"""

from typing import NamedTuple

import numpy as np

from jaxbeta.cubic import least_slope
from jaxbeta.runtime.arrays import Flag, Floats, xp
from jaxbeta.runtime.fusion import quotient, stored

DIP_BOUNDS = np.array([[0, 0], [0.95, 1]])


def map_with_dip(least: Floats, p0: Floats) -> Floats:
    """The (γ, δ), on a last axis, of the map whose slope is ``least`` at its lowest point p0."""
    c = quotient(1 - least, 1 - 3 * p0 * (1 - p0))
    room = xp.maximum(4 - c, np.finfo(c.dtype).eps)
    offset = (p0 - 0.5) * xp.sqrt(3 * c / room)
    # γ(1 − γ) = least / room gives the distance to an edge exactly, where ½ + offset would not.
    nearer = quotient(least, room * (0.5 + xp.abs(offset)))
    dipping = xp.where(xp.abs(offset) < 0.25, 0.5 + offset, xp.where(p0 < 0.5, nearer, 1 - nearer))
    gamma = xp.where(c > 1, dipping, quotient(least + 3 * c * p0**2, c + 2))
    return xp.stack([gamma, (c + 2) / 6], axis=-1)


def _root(delta: Floats) -> tuple[Floats, Floats, Floats]:
    """The r in end slopes = 3δ ± (6γ − 3) r, and two derivatives, kept finite at δ = 1.

    Up to δ = ½ it is δ. Past that, r² = (3δ − 1)(1 − δ), so r r′ = 2 − 3δ and r r″ = −3 − r′².
    """
    square, floor = (3 * delta - 1) * (1 - delta), np.finfo(delta.dtype).eps / 4
    reciprocal = quotient(1.0, xp.sqrt(xp.maximum(square, floor)))
    first = (2 - 3 * delta) * reciprocal
    second = -(3 + xp.where(square > floor, first**2, 3)) * reciprocal
    dips = delta > 0.5
    return xp.where(dips, square * reciprocal, delta), xp.where(dips, first, 1), second * dips


def end_slopes(gamma: Floats, delta: Floats) -> Floats:
    """The slopes at p = 0 and p = 1, to an absolute accuracy."""
    spread = (6 * gamma - 3) * _root(delta)[0]
    return xp.stack([3 * delta + spread, 3 * delta - spread])


class ChartDerivatives(NamedTuple):
    """The first and second derivatives of two functions, one in each row, in two coordinates."""

    first: Floats
    second: Floats

    @classmethod
    def of(cls, u: Floats, v: Floats, uu: Floats, uv: Floats, vv: Floats) -> "ChartDerivatives":
        entries = stored(xp.stack([u, v, uu, uv, uv, vv], axis=-1))
        return cls(entries[:, :2], entries[:, 2:].reshape(2, 2, 2))

    def chain(self, gradient: Floats, hessian: Floats) -> tuple[Floats, Floats]:
        """Derivatives g and H in the two functions, moved to the coordinates.

        With the first derivatives as A, they become Aᵀg and AᵀHA + Σₖ gₖ secondₖ.
        """
        half = (hessian[:, :, None] * self.first).sum(axis=1)
        curved = (gradient[:, None, None] * self.second).sum(axis=0)
        hessian = (self.first[:, :, None] * half[:, None, :]).sum(axis=0) + curved
        return (gradient[:, None] * self.first).sum(axis=0), hessian


class Chart(NamedTuple):
    """Coordinates (u, v), which are (least slope, p0) if ``by_dip``, and otherwise (γ, δ).

    By the dip, the slope is J = u + 3c (p − v)². Its integral is 1, so that c = (1 − u) / D, where
    D = 1 − 3v (1 − v) has the derivatives D′ = 6v − 3 and D″ = 6.
    """

    by_dip: Flag
    coordinates: Floats

    @classmethod
    def at(cls, map_: Floats, allow_dip: Flag) -> "Chart":
        gamma, delta = map_
        left = end_slopes(gamma, delta)[0]
        p0 = xp.clip(quotient(left + 6 * delta - 3, 18 * delta - 6), 0, 1)
        by_dip = allow_dip & (delta > 0.5)
        dip = xp.stack([least_slope(gamma, delta), p0])
        return cls(by_dip, stored(xp.where(by_dip, dip, map_)))

    def map_at(self, coordinates: Floats) -> Floats:
        """The (γ, δ) at these coordinates."""
        safe = xp.where(self.by_dip, coordinates, 0.25)
        return xp.where(self.by_dip, map_with_dip(*safe), coordinates)

    def of_end_slopes(self) -> ChartDerivatives:
        """How the slopes at the ends e = 0 and e = 1 move. In both charts they are linear in u.

        By the map they are 3v ± 6 (u − ½) r(v). By the dip they are u + (1 − u) h, and the
        derivatives of h follow from h D = 3 (v − e)².
        """
        (u, v), end = self.coordinates, np.array([0, 1], self.coordinates.dtype)
        r, dr, d2r = (6 * (1 - 2 * end) * value for value in _root(v))
        by_map = xp.stack([r, 3 + (u - 0.5) * dr, dr, (u - 0.5) * d2r])

        over_d, d_rate = quotient(1.0, 1 - 3 * v * (1 - v)), 6 * v - 3
        h = 3 * (v - end) ** 2 * over_d
        dh = (6 * (v - end) - h * d_rate) * over_d
        d2h = (6 - 2 * dh * d_rate - 6 * h) * over_d
        by_dip = xp.stack([1 - h, (1 - u) * dh, -dh, (1 - u) * d2h])
        du, dv, duv, dvv = xp.where(self.by_dip, by_dip, by_map)
        return ChartDerivatives.of(du, dv, 0 * du, duv, dvv)

    def of_gamma_and_delta(self) -> ChartDerivatives:
        """By the dip, γ = ½ + (v − ½) g(c) and δ = (c + 2) / 6, where g² = 3c / (4 − c).

        The derivatives of c follow from c D = 1 − u, and those of g from g′ = 2g / (c (4 − c)).
        Each stack here lists derivatives in u, v, uu, uv and vv.
        """
        u, v = xp.where(self.by_dip, self.coordinates, 0.25)
        over_d, d_rate = quotient(1.0, 1 - 3 * v * (1 - v)), 6 * v - 3
        c = (1 - u) * over_d
        cv, room = -c * d_rate * over_d, xp.maximum(4 - c, np.finfo(c.dtype).eps)
        cuv, cvv = d_rate * over_d**2, -(2 * cv * d_rate + 6 * c) * over_d
        of_c = xp.stack([-over_d, cv, 0 * c, cuv, cvv])
        g = xp.sqrt(3 * c / room)
        dg = 2 * g / (c * room)
        d2g = dg * (2 * c - 2) / (c * room)
        products = xp.stack([0 * c, 0 * c, over_d**2, -over_d * cv, cv**2])  # of c's first two
        through_v = xp.stack([0 * c, g, 0 * c, -dg * over_d, 2 * dg * cv])
        of_gamma = (v - 0.5) * (dg * of_c + d2g * products) + through_v
        by_dip = xp.stack([of_gamma, of_c / 6], axis=-1)
        return ChartDerivatives.of(*xp.where(self.by_dip, by_dip, np.eye(5, 2, dtype=c.dtype)))


def dip_of(map_: Floats) -> tuple[Floats, Floats]:
    """The least slope, and the x at which it falls. They mean nothing unless δ > ½."""
    least, p0 = Chart.at(map_, np.True_).coordinates
    return least, p0 * (least + (6 * map_[1] - 2) * p0 * p0)
