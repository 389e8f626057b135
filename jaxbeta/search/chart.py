"""Coordinates on the set of cubic maps in which Newton's method does well.

Once the slope dips (δ > ½), the likelihood has narrow ridges along which the dip stays over the
same data. They curve sharply in (γ, δ) and all meet at δ = 1. In terms of the least slope and of
the p at which it falls they are almost straight, and the edges γ = 0 and γ = 1 become one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.cubic import Cubic, end_slope_range
from jaxbeta.numerics.fusion import quotient, stored

DIP_BOUNDS = np.array([[0, 0], [0.95, 1]])


def shape_with_dip(least: Array, p0: Array) -> Array:
    """The (γ, δ), on a last axis, of the map whose slope is ``least`` at its lowest point p0."""
    c = quotient(1 - least, 1 - 3 * p0 * (1 - p0))
    room = jnp.maximum(4 - c, jnp.finfo(c.dtype).eps)
    offset = (p0 - 0.5) * jnp.sqrt(3 * c / room)
    # γ(1 − γ) = least / room gives the distance to an edge exactly, where ½ + offset would not.
    nearer = quotient(least, room * (0.5 + jnp.abs(offset)))
    dipping = jnp.where(
        jnp.abs(offset) < 0.25, 0.5 + offset, jnp.where(p0 < 0.5, nearer, 1 - nearer)
    )
    gamma = jnp.where(c > 1, dipping, quotient(least + 3 * c * p0**2, c + 2))
    return jnp.stack([gamma, (c + 2) / 6], axis=-1)


class Chart(NamedTuple):
    """Coordinates that are (least slope, p0) if ``by_dip``, and otherwise (γ, δ)."""

    by_dip: Array
    coordinates: Array

    @classmethod
    def at(cls, shape: Array, allow_dip: Array) -> "Chart":
        cubic = Cubic.of(*shape)
        by_dip = allow_dip & cubic.dips
        return cls(by_dip, stored(jnp.where(by_dip, jnp.stack([cubic.least, cubic.dip[0]]), shape)))

    def shape(self, coordinates: Array) -> Array:
        """The (γ, δ) at these coordinates."""
        safe = jnp.where(self.by_dip, coordinates, 0.25)
        return jnp.where(self.by_dip, shape_with_dip(*safe), coordinates)

    def from_end_slopes(self, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """The chain rule for derivatives whose last two entries are in the left and right slope."""

        def differentiated(function: Callable) -> Callable:
            return lambda at: jax.jvp(function, (at,), (jnp.ones_like(at),))

        u, v = self.coordinates
        (line, first), (_, second) = differentiated(differentiated(self._end_slopes))(v)
        base, span, dbase, dspan, d2base, d2span = stored(jnp.concatenate([line, first, second]))
        jacobian = jnp.stack([span, dbase + u * dspan], axis=-1)
        bends = jnp.stack([0 * base, dspan, dspan, d2base + u * d2span], axis=-1).reshape(2, 2, 2)
        return _chain(gradient, hessian, jacobian, bends)

    def _end_slopes(self, v: Array) -> Array:
        """In both charts they are base + u × span at coordinates (u, v). Returns base and span."""
        floor, width = end_slope_range(v)
        side = np.array([0, 1], v.dtype)
        edge = quotient(3 * (side - v) ** 2, 1 - 3 * v * (1 - v))
        by_shape = jnp.stack([floor + side * width, (1 - 2 * side) * width])
        return jnp.where(self.by_dip, jnp.stack([edge, 1 - edge]), by_shape)


def _chain(gradient: Array, hessian: Array, first: Array, second: Array) -> tuple[Array, Array]:
    others = gradient.size - 2
    jacobian = jnp.pad(first, (others, 0)) + np.diag(np.arange(gradient.size) < others)
    jacobian = stored(jacobian)
    half = jnp.sum(hessian[:, :, None] * jacobian, axis=1)
    curved = jnp.pad(gradient[-2] * second[0] + gradient[-1] * second[1], (others, 0))
    hessian = jnp.sum(jacobian[:, :, None] * half[:, None, :], axis=0) + curved
    return jnp.sum(gradient[:, None] * jacobian, axis=0), stored(hessian)
