"""The default optimiser: Newton's method in a trust region, as an optax transformation."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import optax

from jaxbeta.numerics.arrays import Flags, Floats, eigh, xp
from jaxbeta.numerics.fusion import quotient, stored
from jaxbeta.search.box import Box
from jaxbeta.search.chart import DIP_BOUNDS
from jaxbeta.search.expansion import Expansion, Packed
from jaxbeta.search.layout import MAP

_FIRST_RADIUS, _LARGEST_RADIUS = 0.1, 2.0
_STEEPEST = 100.0


class Paraboloid(NamedTuple):
    """The quadratic model at a point, along the principal axes of its free coordinates."""

    at: Expansion
    box: Box  # in the coordinates of the point's chart
    axes: Floats  # one in each column
    slopes: Floats
    curvatures: Floats

    @classmethod
    def of(cls, at: Expansion, box: Box) -> "Paraboloid":
        layout, box = at.layout.climbed, charted(box, at)
        gradient = steering_gradient(at)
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
        return cls(at, box, axes, (axes * gradient[:, None]).sum(axis=0), curvatures)

    def strides(self, radius: Floats | float) -> Floats:
        """The step along each axis. Where the model is convex it moves away from the minimum."""
        resistance = xp.maximum(self.curvatures, -0.3 * self.curvatures)
        tiny = np.finfo(self.slopes.dtype).tiny
        return self.slopes / xp.maximum(resistance, xp.abs(self.slopes) * (1 / radius) + tiny)

    def step(self, radius: Floats | float) -> Floats:
        return (self.axes * self.strides(radius)).sum(axis=1)

    @property
    def gain(self) -> Floats:
        """What is left to gain nearby, by this model."""
        return (self.slopes * self.strides(_FIRST_RADIUS)).sum() / 2


class Situation(NamedTuple):
    """What a climb tells its optimiser at each step, in place of optax's bare gradient."""

    model: Paraboloid  # at the best point so far
    accepted: Flags  # whether that is the last point tried
    here: Packed  # the last point tried
    expand: Callable[[Floats], Packed]  # for a line search


def charted(box: Box, at: Expansion) -> Box:
    """These bounds on a position, as bounds on the coordinates of this point's chart."""
    layout = at.layout.climbed
    lower, upper = np.zeros((2, layout.size), box.lower.dtype)
    lower[layout.map], upper[layout.map] = DIP_BOUNDS
    replaced = at.chart.by_dip & layout.mask(*MAP)
    return Box(xp.where(replaced, lower, box.lower), xp.where(replaced, upper, box.upper))


def steering_gradient(at: Expansion) -> Floats:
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


def _init(position: Floats) -> Floats:
    """The state is the radius and the length of the last step."""
    return np.array([_FIRST_RADIUS, 0], position.dtype)


def _update(
    _: None, state: Floats, position: Floats, *, situation: Situation
) -> tuple[Floats, Floats]:
    """Step from the best point so far."""
    (radius, length), model = state, situation.model
    radius = xp.where(situation.accepted, xp.clip(2 * length, radius, _LARGEST_RADIUS), length / 4)
    step, origin = model.step(radius), model.at.coordinates
    # Stop at the first bound ahead, and just past it, so that clipping lands on it exactly.
    room = xp.where(step > 0, model.box.upper, model.box.lower) - origin
    share = xp.where(room * step > 0, 1.0001 * room / step, 1).min(initial=1)
    in_chart, layout = stored(model.box.clip(origin + share * step)), model.at.layout.climbed
    gamma, delta = model.at.chart.map_at(in_chart[layout.map])
    # Not ``with_map``: here JAX 0.8 to 0.10 miscompile it on x86, in a batch of six parameters.
    target = xp.where(layout.mask("gamma"), gamma, xp.where(layout.mask("delta"), delta, in_chart))
    return target - position, xp.stack([radius, share * xp.abs(model.strides(radius)).max()])


def transformation(
    init: Callable[[Floats], object], update: Callable[..., tuple[Floats, object]]
) -> optax.GradientTransformationExtraArgs:
    """optax's own types are for any pytree, and a position is one vector."""
    return optax.GradientTransformationExtraArgs(
        cast(optax.TransformInitFn, init), cast(optax.TransformUpdateExtraArgsFn, update)
    )


NEWTON = transformation(_init, _update)
