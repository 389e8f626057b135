"""The default optimiser: Newton's method in a trust region, as an optax transformation."""

from typing import Any, NamedTuple

import numpy as np
import optax

from jaxbeta.numerics.arrays import lapack, xp
from jaxbeta.numerics.fusion import quotient, stored
from jaxbeta.search.box import Box
from jaxbeta.search.chart import DIP_BOUNDS
from jaxbeta.search.expansion import Expansion
from jaxbeta.search.layout import DELTA, GAMMA, MAP, OTHERS, is_entry

_FIRST_RADIUS, _LARGEST_RADIUS = 0.1, 2.0
_STEEPEST = 100.0


class Paraboloid(NamedTuple):
    """The quadratic model at a point, along the principal axes of its free coordinates."""

    at: Expansion
    box: Box  # in the coordinates of the point's chart
    axes: Any  # one in each column
    slopes: Any
    curvatures: Any

    @classmethod
    def of(cls, at: Expansion, box: Box) -> "Paraboloid":
        box = charted(box, at)
        gradient = steering_gradient(at)
        free = is_free(gradient, at.coordinates, box) & (at.value > -np.inf)
        identity = np.eye(at.size, dtype=gradient.dtype)
        matrix, units = xp.where(free[:, None] & free, -at.hessian, identity), free
        if at.size > 2:
            # Beside a cliff the map's curvature would drown all others, so its units shrink.
            diagonal = abs(xp.diagonal(matrix))
            units = free * xp.maximum(diagonal / (_STEEPEST * diagonal[OTHERS].max()), 1) ** -0.5
            matrix = xp.where(free[:, None] & free, matrix * units * units[:, None], identity)
        curvatures, axes = _eigh(stored(matrix))
        axes = stored(axes * units[:, None])
        return cls(at, box, axes, (axes * gradient[:, None]).sum(axis=0), curvatures)

    def strides(self, radius: Any) -> Any:
        """The step along each axis. Where the model is convex it moves away from the minimum."""
        resistance = xp.maximum(self.curvatures, -0.3 * self.curvatures)
        tiny = np.finfo(self.slopes.dtype).tiny
        return self.slopes / xp.maximum(resistance, abs(self.slopes) * (1 / radius) + tiny)

    def step(self, radius: Any) -> Any:
        return (self.axes * self.strides(radius)).sum(axis=1)

    @property
    def gain(self) -> Any:
        """What is left to gain nearby, by this model."""
        return (self.slopes * self.strides(_FIRST_RADIUS)).sum() / 2


def charted(box: Box, at: Expansion) -> Box:
    """The bounds on the coordinates of this point's chart."""
    bounds = np.zeros((2, at.size), box.lower.dtype)
    bounds[:, MAP] = DIP_BOUNDS
    replaced = at.chart.by_dip & (is_entry(GAMMA, at.size) | is_entry(DELTA, at.size))
    return Box(*(xp.where(replaced, *sides) for sides in zip(bounds, box, strict=True)))


def steering_gradient(at: Expansion) -> Any:
    """The gradient, but for γ at δ = 0 or 1, where every γ gives the same map.

    There γ still decides whether it pays for δ to leave the edge, so it is steered that way.
    """
    delta = at.chart_coordinates[DELTA]
    outward = (delta == 1) * 1 - (delta == 0) * 1
    pinched = (outward * at.gradient[DELTA] > 0) & is_entry(GAMMA, at.size)
    return stored(xp.where(pinched, -outward * at.hessian[DELTA, GAMMA], at.gradient))


def is_free(gradient: Any, coordinates: Any, box: Box) -> Any:
    """Which coordinates are neither fixed nor pressed against a bound."""
    return xp.where(gradient > 0, coordinates < box.upper, coordinates > box.lower)


def _eigh(matrix: Any) -> tuple[Any, Any]:
    """``linalg.eigh``, or for 2 × 2 one rotation, which keeps a tiny eigenvalue's digits."""
    if matrix.shape != (2, 2):
        return tuple(lapack("eigh", matrix))
    first, cross, second = matrix[0, 0], matrix[0, 1], matrix[1, 1]
    ratio = quotient(second - first, 2 * cross)
    tangent = xp.where(cross == 0, 0, 1 / (ratio + xp.copysign(xp.sqrt(1 + ratio**2), ratio)))
    tangent = stored(tangent)
    rotation = np.eye(2, dtype=matrix.dtype) + tangent * np.array([[0, 1], [-1, 0]], matrix.dtype)
    values = xp.stack([first - tangent * cross, second + tangent * cross])
    return values, rotation / xp.sqrt(1 + tangent**2)


def _init(params: Any) -> Any:
    """The state is the radius and the length of the last step."""
    return np.array([_FIRST_RADIUS, 0], params.dtype)


def _update(
    updates: Any, state: Any, params: Any = None, *, model: Paraboloid, accepted: Any, **_: Any
) -> tuple[Any, Any]:
    """Step from the best point so far, which is the last one only if that was ``accepted``."""
    radius, length = state
    radius = xp.where(accepted, xp.clip(2 * length, radius, _LARGEST_RADIUS), length / 4)
    step, origin = model.step(radius), model.at.coordinates
    # Stop at the first bound ahead, and just past it, so that clipping lands on it exactly.
    room = xp.where(step > 0, model.box.upper, model.box.lower) - origin
    share = xp.where(room * step > 0, 1.0001 * room / step, 1).min(initial=1)
    target = stored(model.box.clip(origin + share * step))
    target = xp.concatenate([target[OTHERS], model.at.chart.map_at(target[MAP])])
    return target - params, xp.stack([radius, share * abs(model.strides(radius)).max()])


NEWTON = optax.GradientTransformationExtraArgs(_init, _update)
