"""The quadratic model of the objective at a point, on the coordinates that are free to move."""

from typing import NamedTuple

import numpy as np

from jaxbeta.fitting.search.box import Box
from jaxbeta.fitting.search.chart import DIP_BOUNDS
from jaxbeta.fitting.search.expansion import Expansion
from jaxbeta.fitting.search.layout import MAP
from jaxbeta.runtime.arrays import Floats, eigh, xp
from jaxbeta.runtime.fusion import quotient, stored

FIRST_RADIUS = 0.1  # of a trust region
_STEEPEST = 100.0


class Paraboloid(NamedTuple):
    """The quadratic model at a point, along the principal axes of its free coordinates."""

    origin: Floats  # the point's coordinates
    box: Box  # on those
    gradient: Floats
    noise: Floats  # in the value
    axes: Floats  # one in each column
    curvatures: Floats

    @classmethod
    def of(cls, at: Expansion, box: Box) -> "Paraboloid":
        layout, box = at.layout.climbed, charted(box, at)
        gradient = _steering_gradient(at)
        free = is_free(gradient, at.coordinates, box) & (at.value > -np.inf)
        identity = np.eye(layout.size, dtype=gradient.dtype)
        matrix = xp.where(free[:, None] & free, -at.hessian, identity)
        units: Floats = free
        if layout.size > len(MAP):
            # Beside a cliff the map's curvature would drown all others, so its units shrink.
            diagonal = xp.abs(xp.diagonal(matrix))
            excess = diagonal / (_STEEPEST * diagonal[layout.others].max())
            units = free * xp.maximum(excess, 1) ** -0.5
            matrix = xp.where(free[:, None] & free, matrix * units * units[:, None], identity)
        curvatures, axes = _principal_axes(stored(matrix))
        axes = stored(axes * units[:, None])
        return cls(at.coordinates, box, gradient, at.noise, axes, curvatures)

    @classmethod
    def unbounded(cls, origin: Floats, gradient: Floats, hessian: Floats) -> "Paraboloid":
        far, (curvatures, axes) = xp.full_like(origin, np.inf), _principal_axes(-hessian)
        return cls(origin, Box(-far, far), gradient, xp.zeros_like(far[0]), axes, curvatures)

    @property
    def slopes(self) -> Floats:
        """Along the axes."""
        return (self.axes * self.gradient[:, None]).sum(axis=0)

    def strides(self, radius: Floats | float) -> Floats:
        """The step along each axis. Where the model is convex it moves away from the minimum."""
        resistance = xp.maximum(self.curvatures, -0.3 * self.curvatures)
        slopes, tiny = self.slopes, np.finfo(resistance.dtype).tiny
        return slopes / xp.maximum(resistance, xp.abs(slopes) * (1 / radius) + tiny)

    def step(self, radius: Floats | float) -> Floats:
        return (self.axes * self.strides(radius)).sum(axis=1)

    @property
    def gain(self) -> Floats:
        """What is left to gain nearby, by this model."""
        return (self.slopes * self.strides(FIRST_RADIUS)).sum() / 2


def charted(box: Box, at: Expansion) -> Box:
    """These bounds on a position, as bounds on the coordinates of this point's chart."""
    layout = at.layout.climbed
    lower, upper = np.zeros((2, layout.size), box.lower.dtype)
    lower[layout.map], upper[layout.map] = DIP_BOUNDS
    replaced = at.chart.by_dip & layout.mask(*MAP)
    return Box(xp.where(replaced, lower, box.lower), xp.where(replaced, upper, box.upper))


def _steering_gradient(at: Expansion) -> Floats:
    """The gradient, but for γ at δ = 0 or 1, where every γ gives the same map.

    There γ still decides whether it pays for δ to leave the edge, so it is steered that way.
    """
    layout, (_, delta) = at.layout.climbed, at.chart.coordinates
    outward = (delta == 1) * 1 - (delta == 0) * 1
    pinched = (outward * at.gradient[layout.delta] > 0) & layout.mask("gamma")
    return stored(xp.where(pinched, -outward * at.hessian[layout.delta, layout.gamma], at.gradient))


def is_free(gradient: Floats, coordinates: Floats, box: Box) -> Floats:
    """Which coordinates are neither fixed nor pressed against a bound."""
    return xp.where(gradient > 0, coordinates < box.upper, coordinates > box.lower)


def _principal_axes(matrix: Floats) -> tuple[Floats, Floats]:
    """``eigh``, or for 2 × 2 one Jacobi rotation, which keeps a tiny eigenvalue's digits."""
    if matrix.shape != (2, 2):
        return eigh(matrix)
    first, cross, second = matrix[0, 0], matrix[0, 1], matrix[1, 1]
    ratio = quotient(second - first, 2 * cross)
    tangent = xp.where(cross == 0, 0, 1 / (ratio + xp.copysign(xp.sqrt(1 + ratio**2), ratio)))
    tangent = stored(tangent)
    rotation = np.eye(2, dtype=matrix.dtype) + tangent * np.array([[0, 1], [-1, 0]], matrix.dtype)
    values = xp.stack([first - tangent * cross, second + tangent * cross])
    return values, rotation / xp.sqrt(1 + tangent**2)
