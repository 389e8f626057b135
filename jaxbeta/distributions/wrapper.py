"""What the distributions that are built on another one share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution
from numpyro.distributions.distribution import ExpandedDistribution

from jaxbeta.numerics.tracing import broadcasting_methods


def _with_axes(leaf: Any, count: int, dtype: np.dtype) -> Any:
    """The leaf with new leading axes. With x64 on, a Python float must not widen the others."""
    if count == 0:
        return leaf
    if isinstance(leaf, int | float):
        narrows = type(leaf) is float and jax.dtypes.canonicalize_dtype(float) == np.float64
        leaf = np.asarray(leaf, dtype if narrows else None)
    return leaf[(None,) * count]


@broadcasting_methods
class Wrapper(Distribution):
    """A distribution made of ``base_dist`` and the parameters in its own ``arg_constraints``."""

    pytree_data_fields: tuple[str, ...] = ("base_dist",)

    def __init__(self, base_dist: Any, *values: Any, validate_args: bool | None = None) -> None:
        if not isinstance(base_dist, Distribution):
            raise TypeError(f"{type(self).__name__} needs a distribution first, not {base_dist!r}.")
        shape = jnp.broadcast_shapes(base_dist.batch_shape, *map(jnp.shape, values))
        # NumPyro's expansion hides the methods that it does not know; the shape is kept above.
        if isinstance(base_dist, ExpandedDistribution):
            base_dist = base_dist.base_dist
        # Every leaf gets the batch's rank, so that an axis which scan or vmap adds lines up in all.
        dtype = jnp.result_type(float, *jax.tree.leaves((base_dist, values)))
        missing = len(shape) - len(base_dist.batch_shape)
        self.base_dist: Any = jax.tree.map(lambda leaf: _with_axes(leaf, missing, dtype), base_dist)
        for name, value in zip(self.arg_constraints, values, strict=True):
            setattr(self, name, _with_axes(value, len(shape) - jnp.ndim(value), dtype))
        super().__init__(shape, validate_args=validate_args)

    @classmethod
    def infer_shapes(cls, *args: Any, **kwargs: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Shapes from those of the arguments, the base's being its batch shape."""
        return jnp.broadcast_shapes(*args, *kwargs.values()), ()

    def _validate_sample(self, value: Any) -> Any:
        # NumPyro checks a NumPy value with NumPy, which lets it warn but fails on a traced support.
        traced = any(isinstance(end, jax.core.Tracer) for end in jax.tree.leaves(self.support))
        return super()._validate_sample(jnp.asarray(value) if traced else value)

    def _batched(self, value: Any) -> Array:
        return jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), self.batch_shape))

    def _base_sample(self, key: jax.Array, sample_shape: tuple[int, ...]) -> Array:
        """Draws from the base that are independent along every batch axis."""
        return self.base_dist.expand(self.batch_shape).sample(key, tuple(sample_shape))
