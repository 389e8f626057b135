"""The objective to second order at one point, and the quadratic model that a step is taken on."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxbeta.fitting.search.chart import DIP_BOUNDS, Chart
from jaxbeta.fitting.search.layout import MAP, Box, Layout
from jaxbeta.runtime.arrays import Flags, Floats, Integers, eigh, xp
from jaxbeta.runtime.fusion import quotient, stored

FIRST_RADIUS = 0.1  # of a trust region
_STEEPEST = 100.0


class Expansion(NamedTuple):
    """In every derivative, the chart's two coordinates stand in for γ and δ."""

    layout: Layout
    value: Floats  # of the objective; −inf if it or its derivatives cannot be computed
    noise: Floats  # the rounding error in the value
    log_likelihood: Floats
    least_log_slope: Floats  # at an exact observation, for a family that can spike
    chart: Chart
    parameters: Floats
    information: Floats  # minus the Hessian in all parameters, the profiled ones included
    gradient: Floats  # in the position
    hessian: Floats  # likewise

    @property
    def position(self) -> Floats:
        return self.parameters[self.layout.position]

    @property
    def delta(self) -> Floats:
        return self.parameters[self.layout.delta]

    @property
    def coordinates(self) -> Floats:
        """The position, with its map in the chart."""
        climbed = self.layout.climbed
        return climbed.with_map(self.position[climbed.others], self.chart.coordinates)

    def position_at(self, coordinates: Floats) -> Floats:
        """From coordinates in this point's chart."""
        layout = self.layout.climbed
        gamma, delta = self.chart.map_at(coordinates[layout.map])
        # Not ``with_map``: here JAX 0.10 miscompiles it on x86, in a batch of six parameters.
        with_delta = xp.where(layout.mask("delta"), delta, coordinates)
        return xp.where(layout.mask("gamma"), gamma, with_delta)


_VALUE, _NOISE, _PARAMETERS = 0, 1, 7  # their places, as ``Packed.of`` orders them


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """An ``Expansion`` as one vector, since every array that a loop carries costs time to compile.

    Several may be stacked on leading axes.
    """

    vector: Floats
    layout: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, at: Expansion) -> "Packed":
        scalars = at.value, at.noise, at.log_likelihood, at.least_log_slope, at.chart.by_dip
        arrays = at.chart.coordinates, at.parameters, at.information, at.gradient, at.hessian
        vector = xp.concatenate([xp.ravel(field) for field in (*scalars, *arrays)])
        return cls(stored(vector), at.layout)

    def unpacked(self) -> Expansion:
        """For one that is not stacked."""
        start = 0

        def take(*shape: int) -> Floats:
            nonlocal start
            start += (length := math.prod(shape))
            return self.vector[start - length : start].reshape(shape)

        size, climbed = self.layout.size, self.layout.climbed.size
        return Expansion(
            self.layout,
            value=take(),
            noise=take(),
            log_likelihood=take(),
            least_log_slope=take(),
            chart=Chart(by_dip=take() > 0, coordinates=take(2)),
            parameters=take(size),
            information=take(size, size),
            gradient=take(climbed),
            hessian=take(climbed, climbed),
        )

    @classmethod
    def blank(cls, layout: Layout, parameters: Floats) -> "Packed":
        """A placeholder that any real expansion beats."""

        def zeros(*shape: int) -> np.ndarray:
            return np.zeros(shape, parameters.dtype)

        size, climbed = layout.size, layout.climbed.size
        lowest = np.full((), -np.inf, parameters.dtype)
        expansion = Expansion(
            layout,
            value=lowest,
            noise=zeros(),
            log_likelihood=lowest,
            least_log_slope=zeros(),
            chart=Chart(by_dip=zeros(), coordinates=zeros(2)),
            parameters=parameters,
            information=zeros(size, size),
            gradient=zeros(climbed),
            hessian=zeros(climbed, climbed),
        )
        return cls.of(expansion)

    @property
    def value(self) -> Floats:
        return self.vector[..., _VALUE]

    @property
    def noise(self) -> Floats:
        return self.vector[..., _NOISE]

    @property
    def parameters(self) -> Floats:
        return self.vector[..., _PARAMETERS : _PARAMETERS + self.layout.size]

    def __getitem__(self, index: Integers | int) -> "Packed":
        return Packed(self.vector[index], self.layout)

    def unless(self, condition: Flags, other: "Packed") -> "Packed":
        """The other one where the condition holds, and this one elsewhere."""
        vector = xp.where(condition[..., None], other.vector, self.vector)
        return Packed(stored(vector), self.layout)

    def voided(self, condition: Flags) -> "Packed":
        """The same, but with a value of −inf where the condition holds."""
        is_value = np.arange(self.vector.shape[-1]) == _VALUE
        return Packed(xp.where(condition[..., None] & is_value, -np.inf, self.vector), self.layout)


class QuadraticModel(NamedTuple):
    """The quadratic model at a point, along the principal axes of its free coordinates."""

    origin: Floats  # the point's coordinates
    box: Box  # on those
    gradient: Floats
    noise: Floats  # in the value
    axes: Floats  # one in each column
    curvatures: Floats

    @classmethod
    def of(cls, at: Expansion, box: Box) -> "QuadraticModel":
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
    def unbounded(cls, origin: Floats, gradient: Floats, hessian: Floats) -> "QuadraticModel":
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
