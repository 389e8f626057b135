"""The default optimiser: Newton's method in a trust region, as an optax transformation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxbeta.numerics.fusion import quotient, stored
from jaxbeta.search.chart import DIP_BOUNDS
from jaxbeta.search.protocol import Box, Expansion

_FIRST_RADIUS, _LARGEST_RADIUS = 0.1, 2.0


class Model(NamedTuple):
    """The quadratic model at a point, along the principal axes of its free coordinates."""

    at: Expansion
    box: Box  # in the coordinates of the point's chart
    axes: Array  # one in each column
    slopes: Array
    curvatures: Array

    @classmethod
    def of(cls, at: Expansion, box: Box) -> "Model":
        box = charted(box, at)
        gradient = steering_gradient(at)
        free = is_free(gradient, at.coordinates, box)
        identity = np.eye(at.size, dtype=gradient.dtype)
        curvatures, axes = _eigh(stored(jnp.where(free[:, None] & free, -at.hessian, identity)))
        axes = stored(axes * free[:, None])
        return cls(at, box, axes, jnp.sum(axes * gradient[:, None], axis=0), curvatures)

    def strides(self, radius: Array | float) -> Array:
        """The step along each axis. Where the model is convex it moves away from the minimum."""
        resistance = jnp.maximum(self.curvatures, -0.3 * self.curvatures)
        tiny = jnp.finfo(self.slopes.dtype).tiny
        return self.slopes / jnp.maximum(resistance, jnp.abs(self.slopes) * (1 / radius) + tiny)

    def step(self, radius: Array | float) -> Array:
        return jnp.sum(self.axes * self.strides(radius), axis=1)

    @property
    def gain(self) -> Array:
        """What is left to gain nearby, by this model."""
        return jnp.sum(self.slopes * self.strides(_FIRST_RADIUS)) / 2


def charted(box: Box, at: Expansion) -> Box:
    """The bounds on the coordinates of this point's chart."""
    replaced = at.chart.by_dip & (np.arange(at.size) >= at.size - 2)
    bounds = np.pad(DIP_BOUNDS, ((0, 0), (at.size - 2, 0))).astype(box.lower.dtype)
    return Box(jnp.where(replaced, bounds[0], box.lower), jnp.where(replaced, bounds[1], box.upper))


def steering_gradient(at: Expansion) -> Array:
    """The gradient, but for γ at δ = 0 or 1, where every γ gives the same map.

    There γ still decides whether it pays for δ to leave the edge, so it is steered that way.
    """
    outward = (at.coordinates[-1] == 1) * 1 - (at.coordinates[-1] == 0) * 1
    pinched = (outward * at.gradient[-1] > 0) & (np.arange(at.size) == at.size - 2)
    return stored(jnp.where(pinched, -outward * at.hessian[-1, -2], at.gradient))


def is_free(gradient: Array, coordinates: Array, box: Box) -> Array:
    """Which coordinates are neither fixed nor pressed against a bound."""
    return jnp.where(gradient > 0, coordinates < box.upper, coordinates > box.lower)


def _eigh(matrix: Array) -> tuple[Array, Array]:
    """``jnp.linalg.eigh``, or for 2 × 2 one rotation, which keeps a tiny eigenvalue's digits."""
    if matrix.shape != (2, 2):
        return tuple(jnp.linalg.eigh(matrix))
    first, cross, second = matrix[0, 0], matrix[0, 1], matrix[1, 1]
    ratio = quotient(second - first, 2 * cross)
    tangent = jnp.where(cross == 0, 0, 1 / (ratio + jnp.copysign(jnp.sqrt(1 + ratio**2), ratio)))
    tangent = stored(tangent)
    rotation = np.eye(2, dtype=matrix.dtype) + tangent * np.array([[0, 1], [-1, 0]], matrix.dtype)
    values = jnp.stack([first - tangent * cross, second + tangent * cross])
    return values, rotation / jnp.sqrt(1 + tangent**2)


def _init(params: Any) -> Array:
    """The state is the radius and the length of the last step."""
    return jnp.array([_FIRST_RADIUS, 0], params.dtype)


def _update(
    updates: Any, state: Any, params: Any = None, *, model: Model, accepted: Array, **_: Any
) -> tuple[Array, Array]:
    """Step from the best point so far, which is the last one only if that was ``accepted``."""
    radius = jnp.where(accepted, jnp.clip(2 * state[1], state[0], _LARGEST_RADIUS), state[1] / 4)
    step, origin = model.step(radius), model.at.coordinates
    # Stop at the first bound ahead, and just past it, so that clipping lands on it exactly.
    room = jnp.where(step > 0, model.box.upper, model.box.lower) - origin
    share = jnp.min(jnp.where(room * step > 0, 1.0001 * room / step, 1), initial=1)
    target = stored(model.box.clip(origin + share * step))
    target = jnp.concatenate([target[:-2], model.at.chart.shape(target[-2:])])
    return target - params, jnp.stack([radius, share * jnp.max(jnp.abs(model.strides(radius)))])


NEWTON = optax.GradientTransformationExtraArgs(_init, _update)
