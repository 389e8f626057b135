"""The cubic map as a NumPyro transform."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import array_equiv

from jaxbeta import cubic
from jaxbeta.distributions.base import Parameter, as_parameter, check_if_known
from jaxbeta.distributions.pytree import Copyable


class CubicTransform(Copyable, Transform):
    """p ↦ x(p). In ``TransformedDistribution`` it does to any law what C-beta does to Beta."""

    domain = constraints.unit_interval
    codomain = constraints.unit_interval
    sign = 1

    def __init__(self, gamma: ArrayLike, delta: ArrayLike) -> None:
        self.gamma, self.delta = as_parameter(gamma), as_parameter(delta)
        for name, value in (("gamma", self.gamma), ("delta", self.delta)):
            check_if_known(
                constraints.unit_interval(value), f"CubicTransform needs {name} in [0, 1]."
            )

    def __call__(self, x: ArrayLike) -> Array:
        return cubic.forward(x, self.gamma, self.delta)

    def _inverse(self, y: ArrayLike) -> Array:
        return cubic.inverse(y, self.gamma, self.delta)

    def log_abs_det_jacobian(
        self, x: ArrayLike, y: ArrayLike, intermediates: object = None
    ) -> Array:
        return jnp.log(cubic.slope(x, self.gamma, self.delta))

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(shape, jnp.shape(self.gamma), jnp.shape(self.delta))

    inverse_shape = forward_shape

    def tree_flatten(self) -> tuple[tuple[Parameter, Parameter], object]:
        return (self.gamma, self.delta), (("gamma", "delta"), {})

    def eq(self, other: object, static: bool = False) -> ArrayLike:
        if not isinstance(other, CubicTransform):
            return False
        same_gamma = array_equiv(self.gamma, other.gamma, static=static)
        return same_gamma & array_equiv(self.delta, other.delta, static=static)
