"""The objective to second order at one point, which is all that a climb knows of it."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxbeta.fitting.search.chart import Chart
from jaxbeta.fitting.search.layout import Layout
from jaxbeta.runtime.arrays import Flags, Floats, Integers, xp
from jaxbeta.runtime.fusion import stored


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
        # Not ``with_map``: here JAX 0.8 to 0.10 miscompile it on x86, in a batch of six parameters.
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
