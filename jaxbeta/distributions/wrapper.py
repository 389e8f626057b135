"""What the distributions that are built on another one share."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution
from numpyro.distributions.distribution import ExpandedDistribution
from numpyro.distributions.util import promote_shapes


class Wrapper(Distribution):
    """A distribution made of ``base_dist`` and the parameters in its own ``arg_constraints``."""

    pytree_data_fields: tuple[str, ...] = ("base_dist",)

    def __init__(self, base_dist: Any, *values: Any, validate_args: bool | None = None) -> None:
        if not isinstance(base_dist, Distribution):
            raise TypeError(f"{type(self).__name__} needs a distribution first, not {base_dist!r}.")
        shape = jnp.broadcast_shapes(base_dist.batch_shape, *map(jnp.shape, values))
        # NumPyro's expansion hides the methods that it does not know; the shape is kept above.
        self.base_dist: Any = (
            base_dist.base_dist if isinstance(base_dist, ExpandedDistribution) else base_dist
        )
        for name, value in zip(self.arg_constraints, promote_shapes(*values), strict=True):
            setattr(self, name, value)
        super().__init__(shape, validate_args=validate_args)

    @classmethod
    def infer_shapes(cls, *args: Any, **kwargs: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Shapes from those of the arguments, the base's being its batch shape."""
        return jnp.broadcast_shapes(*args, *kwargs.values()), ()

    def _validate_sample(self, value: Any) -> Any:
        # NumPyro checks a NumPy value with NumPy, which fails when the support is traced.
        return super()._validate_sample(jnp.asarray(value))

    def _batched(self, value: Any) -> Array:
        return jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), self.batch_shape))

    def _base_sample(self, key: jax.Array, sample_shape: tuple[int, ...]) -> Array:
        """Draws from the base that are independent along every batch axis."""
        return self.base_dist.expand(self.batch_shape).sample(key, tuple(sample_shape))
