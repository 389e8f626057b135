"""Coordinates on the set of cubic maps in which Newton's method does well.

Once the slope dips (δ > ½), the likelihood has narrow ridges along which the dip stays over the
same data. They curve sharply in (γ, δ) and all meet at δ = 1. In terms of the least slope and of
the p at which it falls they are almost straight, and the edges γ = 0 and γ = 1 become one.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxbeta.numerics.arrays import xp
from jaxbeta.numerics.fusion import quotient, stored

DIP_BOUNDS = np.array([[0, 0], [0.95, 1]])


def map_with_dip(least: Any, p0: Any) -> Any:
    """The (γ, δ), on a last axis, of the map whose slope is ``least`` at its lowest point p0."""
    c = quotient(1 - least, 1 - 3 * p0 * (1 - p0))
    room = xp.maximum(4 - c, np.finfo(c.dtype).eps)
    offset = (p0 - 0.5) * xp.sqrt(3 * c / room)
    # γ(1 − γ) = least / room gives the distance to an edge exactly, where ½ + offset would not.
    nearer = quotient(least, room * (0.5 + abs(offset)))
    dipping = xp.where(abs(offset) < 0.25, 0.5 + offset, xp.where(p0 < 0.5, nearer, 1 - nearer))
    gamma = xp.where(c > 1, dipping, quotient(least + 3 * c * p0**2, c + 2))
    return xp.stack([gamma, (c + 2) / 6], axis=-1)


def _root(delta: Any) -> tuple[Any, Any, Any]:
    """The r in end slopes = 3δ ± (6γ − 3) r, and two derivatives, kept finite at δ = 1."""
    square, floor = (3 * delta - 1) * (1 - delta), np.finfo(delta.dtype).eps / 4
    reciprocal = quotient(1.0, xp.sqrt(xp.maximum(square, floor)))
    first = (2 - 3 * delta) * reciprocal
    second = -(3 + xp.where(square > floor, first**2, 3)) * reciprocal
    dips = delta > 0.5
    return xp.where(dips, square * reciprocal, delta), xp.where(dips, first, 1), second * dips


def end_slopes(gamma: Any, delta: Any) -> Any:
    """The slopes at p = 0 and p = 1, to an absolute accuracy."""
    spread = (6 * gamma - 3) * _root(delta)[0]
    return xp.stack([3 * delta + spread, 3 * delta - spread])


class Bending(NamedTuple):
    """The first and second derivatives of two functions, one in each row, in two coordinates."""

    first: Any
    second: Any

    @classmethod
    def of(cls, u: Any, v: Any, uu: Any, uv: Any, vv: Any) -> "Bending":
        entries = stored(xp.stack([u, v, uu, uv, uv, vv], axis=-1))
        return cls(entries[:, :2], entries[:, 2:].reshape(2, 2, 2))

    def chain(self, gradient: Any, hessian: Any) -> tuple[Any, Any]:
        """Derivatives in the two functions, moved to the coordinates."""
        half = (hessian[:, :, None] * self.first).sum(axis=1)
        curved = (gradient[:, None, None] * self.second).sum(axis=0)
        hessian = (self.first[:, :, None] * half[:, None, :]).sum(axis=0) + curved
        return (gradient[:, None] * self.first).sum(axis=0), hessian


class Chart(NamedTuple):
    """Coordinates (u, v), which are (least slope, p0) if ``by_dip``, and otherwise (γ, δ)."""

    by_dip: Any
    coordinates: Any

    @classmethod
    def at(cls, point: Any, allow_dip: Any) -> "Chart":
        gamma, delta = point
        left = end_slopes(gamma, delta)[0]
        p0 = xp.clip(quotient(left + 6 * delta - 3, 18 * delta - 6), 0, 1)
        by_dip = allow_dip & (delta > 0.5)
        dip = xp.stack([6 * (1 - delta) * gamma * (1 - gamma), p0])
        return cls(by_dip, stored(xp.where(by_dip, dip, point)))

    def map_at(self, coordinates: Any) -> Any:
        """The (γ, δ) at these coordinates."""
        safe = xp.where(self.by_dip, coordinates, 0.25)
        return xp.where(self.by_dip, map_with_dip(*safe), coordinates)

    def of_end_slopes(self) -> Bending:
        """How the slopes at p = 0 and p = 1 move. In both charts they are linear in u."""
        (u, v), end = self.coordinates, np.array([0, 1], self.coordinates.dtype)
        root, droot, d2root = (6 * (1 - 2 * end) * value for value in _root(v))
        by_map = xp.stack([root, 3 + (u - 0.5) * droot, droot, (u - 0.5) * d2root])
        # Here they are u + (1 − u) × edge.
        scale, tilt = quotient(1.0, 1 - 3 * v * (1 - v)), 6 * v - 3
        edge = 3 * (v - end) ** 2 * scale
        dedge = (6 * (v - end) - edge * tilt) * scale
        d2edge = (6 - 2 * dedge * tilt - 6 * edge) * scale
        by_dip = xp.stack([1 - edge, (1 - u) * dedge, -dedge, (1 - u) * d2edge])
        du, dv, duv, dvv = xp.where(self.by_dip, by_dip, by_map)
        return Bending.of(du, dv, 0 * du, duv, dvv)

    def of_gamma_and_delta(self) -> Bending:
        """How γ = ½ + (v − ½) g(c) and δ = (c + 2) / 6 move, where c = (1 − u) / D(v)."""
        u, v = xp.where(self.by_dip, self.coordinates, 0.25)
        scale, tilt = quotient(1.0, 1 - 3 * v * (1 - v)), 6 * v - 3
        c = (1 - u) * scale
        cv, room = -c * tilt * scale, xp.maximum(4 - c, np.finfo(c.dtype).eps)
        dc = xp.stack([-scale, cv, 0 * c, tilt * scale**2, -(2 * cv * tilt + 6 * c) * scale])
        g = xp.sqrt(3 * c / room)
        dg = 2 * g / (c * room)
        d2g = dg * (2 * c - 2) / (c * room)
        products = xp.stack([0 * c, 0 * c, scale**2, -scale * cv, cv**2])
        through_v = xp.stack([0 * c, g, 0 * c, -dg * scale, 2 * dg * cv])
        by_dip = xp.stack([(v - 0.5) * (dg * dc + d2g * products) + through_v, dc / 6], axis=-1)
        return Bending.of(*xp.where(self.by_dip, by_dip, np.eye(5, 2, dtype=c.dtype)))
