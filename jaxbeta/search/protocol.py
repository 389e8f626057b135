"""What the search needs from a likelihood, and the wall that keeps C-beta away from spikes."""

import dataclasses
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.law import Family
from jaxbeta.numerics.fusion import stored
from jaxbeta.search.chart import Chart

SPIKE_SLOPE = 0.01
# The wall starts a hair early, so that a fit which leans on it still has J ≥ SPIKE_SLOPE.
WALL = math.log(SPIKE_SLOPE) + 5e-4
# Its stiffness while there is far to go, and once the best end is known.
SOFT, STIFF = 30.0, 1e6
_HEAD = 7


class Box(NamedTuple):
    """Bounds on a vector. A parameter is fixed by giving it equal bounds."""

    lower: Any
    upper: Any

    def clip(self, vector: Array | np.ndarray) -> Array:
        return jnp.clip(vector, self.lower, self.upper)

    def last(self, size: int) -> "Box":
        return Box(self.lower[..., -size:], self.upper[..., -size:])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Expansion:
    """The objective to second order at a position, which is the last ``size`` of the parameters.

    The fields share one vector, since every array that a loop carries costs time to compile.
    """

    packed: Array
    size: int = dataclasses.field(metadata={"static": True})
    count: int = dataclasses.field(metadata={"static": True})  # of all parameters

    @classmethod
    def of(
        cls,
        *,
        value: Array,
        log_likelihood: Array,
        noise: Array,
        least_log_slope: Array,
        chart: Chart,
        parameters: Array,
        information: Array,
        gradient: Array,
        hessian: Array,
    ) -> "Expansion":
        value = jnp.where(jnp.isfinite(value + jnp.sum(hessian)), value, -jnp.inf)
        parts = (
            value,
            log_likelihood,
            noise,
            least_log_slope,
            *chart,
            parameters,
            information,
            gradient,
            hessian,
        )
        packed = jnp.concatenate([jnp.ravel(part) for part in parts])
        return cls(stored(packed), gradient.size, parameters.size)

    @classmethod
    def blank(cls, parameters: Array, size: int) -> "Expansion":
        """A placeholder that any real expansion beats."""
        head = jnp.array([-jnp.inf, -jnp.inf] + [0] * (_HEAD - 2), parameters.dtype)
        zeros = jnp.zeros(parameters.size**2 + size + size**2, parameters.dtype)
        return cls(jnp.concatenate([head, parameters, zeros]), size, parameters.size)

    def voided(self, condition: Array) -> "Expansion":
        """The same, but with a value of −inf where the condition holds."""
        is_value = jnp.arange(self.packed.shape[-1]) == 0
        return dataclasses.replace(
            self, packed=jnp.where(condition[..., None] & is_value, -jnp.inf, self.packed)
        )

    @property
    def value(self) -> Array:
        return self.packed[..., 0]

    @property
    def log_likelihood(self) -> Array:
        return self.packed[..., 1]

    @property
    def noise(self) -> Array:
        """The rounding error in the value."""
        return self.packed[..., 2]

    @property
    def least_log_slope(self) -> Array:
        """The least log J at an exact observation, for a family that can spike."""
        return self.packed[..., 3]

    @property
    def chart(self) -> Chart:
        """The coordinates that stand in for γ and δ in the gradient, Hessian and information."""
        return Chart(self.packed[4] > 0, self.packed[5:7])

    @property
    def coordinates(self) -> Array:
        return jnp.concatenate([self.position[:-2], self.chart.coordinates])

    @property
    def parameters(self) -> Array:
        return self.packed[_HEAD : _HEAD + self.count]

    @property
    def position(self) -> Array:
        return self.parameters[-self.size :]

    @property
    def information(self) -> Array:
        """Minus the Hessian in all parameters, profiled ones included."""
        return self.packed[_HEAD + self.count :][: self.count**2].reshape(self.count, self.count)

    @property
    def gradient(self) -> Array:
        return self.packed[-self.size * (self.size + 1) : -(self.size**2)]

    @property
    def hessian(self) -> Array:
        return self.packed[-(self.size**2) :].reshape(self.size, self.size)


class Likelihood(Protocol):
    """A pytree of data. Its objective is the log-likelihood less ``stiffness`` × the wall."""

    @property
    def family(self) -> Family: ...

    @property
    def box(self) -> Box:
        """Bounds on all parameters, of which the last two are γ and δ."""

    @property
    def climbed(self) -> int:
        """How many of the last parameters make up a position; the others are profiled out."""

    @property
    def width(self) -> int:
        """The number of terms in one evaluation, from which memory use is planned."""

    @property
    def weights(self) -> Array: ...

    def objective(self, parameters: Array, stiffness: Array | float) -> Array:
        """The objective as a plain sum, for automatic differentiation."""

    def landmarks(self) -> tuple[Array, Array]:
        """Values and weights that show where in the unit interval the data lie."""

    def screen(
        self, shape: Array, parameters: Array, stiffness: Array | float
    ) -> tuple[Array, Array]:
        """A cheap objective and position at this (γ, δ), given the best parameters so far."""

    def expand(self, position: Array, chart: Chart, stiffness: Array) -> Expansion: ...


def wall_depth(log_slope: Array, cubic: Cubic) -> Array:
    """How far an observation has gone into spike territory. The wall is half its square."""
    return jnp.where(cubic.dips & (log_slope < WALL), WALL - log_slope, 0)


def can_spike(family: Family) -> bool:
    return family.jacobian and family.degree == 3
