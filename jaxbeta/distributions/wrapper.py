"""What the distributions that are built on another one share."""

import copy
from itertools import chain, dropwhile, repeat
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro import distributions
from numpyro.distributions import Distribution, ExpandedDistribution
from numpyro.distributions.constraints import Constraint

from jaxbeta.distributions.base import Parameter
from jaxbeta.distributions.families import Beta
from jaxbeta.distributions.pytree import (
    PytreeDistribution,
    Shape,
    distribution_methods,
    draws_of,
    shape_of,
)
from jaxbeta.runtime.trees import common_float


def unwrapped(base_dist: Distribution) -> Distribution:
    """The base with all the methods that it can have.

    NumPyro's expansion hides those that it does not know, and its Beta lacks most.
    """
    if isinstance(base_dist, ExpandedDistribution):
        return unwrapped(base_dist.base_dist)
    if isinstance(base_dist, distributions.Beta):
        shapes = base_dist.concentration1, base_dist.concentration0
        return Beta(*shapes, validate_args=base_dist._validate_args)  # noqa: SLF001
    return base_dist


def is_interval(support: Constraint) -> bool:
    return hasattr(support, "lower_bound") and hasattr(support, "upper_bound")


def described(argument: object) -> str:
    """For the refusal of something that is not a distribution of one number."""
    name = type(argument).__name__
    if isinstance(argument, Distribution):
        return f"this {name} with event shape {argument.event_shape}"
    if hasattr(type(argument), "distribution"):
        return f"a {name}. Pass its .distribution"
    return repr(argument)


def with_axes(leaf: Parameter, count: int, dtype: np.dtype) -> Parameter:
    """The leaf with new leading axes. With x64 on, a Python float must not widen the others."""
    if count == 0:
        return leaf
    if isinstance(leaf, int | float):
        would_widen = type(leaf) is float and jax.dtypes.canonicalize_dtype(float) == np.float64
        leaf = np.asarray(leaf, dtype if would_widen else None)
    return leaf[(None,) * count]


def _expansion(stated: Shape, own: Shape) -> Shape:
    """The stated sizes of the axes that the other shape lacks, with 1 for those that it has."""
    pairs = zip(reversed(stated), chain(reversed(own), repeat(1)), strict=False)
    sizes = [size if had == 1 else 1 for size, had in pairs]
    return tuple(dropwhile(lambda size: size == 1, reversed(sizes)))


@distribution_methods
class Wrapper(PytreeDistribution):
    """A distribution made of ``base_dist`` and the parameters in its own ``arg_constraints``."""

    pytree_data_fields: tuple[str, ...] = ("base_dist",)
    pytree_aux_fields = ("_expansion",)  # the batch axes of an expanded base, which no leaf has

    def __init__(
        self, base_dist: Distribution, *values: Parameter, validate_args: bool | None = None
    ) -> None:
        if not isinstance(base_dist, Distribution) or base_dist.event_shape:
            raise TypeError(
                f"{type(self).__name__} needs a distribution of one number first, not "
                f"{base_dist!r}. Any to_event comes afterwards."
            )
        base = unwrapped(base_dist)
        shape = jnp.broadcast_shapes(shape_of(base_dist), *map(jnp.shape, values))
        self._expansion = _expansion(shape_of(base_dist), shape_of(base))
        # Every leaf gets the batch's rank, so that an axis which scan or vmap adds lines up in all.
        dtype, missing = common_float((base, values)), len(shape) - len(shape_of(base))
        self.base_dist: Distribution = jax.tree.map(
            lambda leaf: with_axes(leaf, missing, dtype), base
        )
        for name, value in zip(self.arg_constraints, values, strict=True):
            setattr(self, name, with_axes(value, len(shape) - jnp.ndim(value), dtype))
        super().__init__(shape, validate_args=validate_args)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Earlier pickles hold an expansion only in their batch shape."""
        self.__dict__.update({"_expansion": ()} | state)
        if "_expansion" not in state:
            self._expansion = _expansion(self._batch_shape, self._shape)

    @property
    def _shape(self) -> Shape:
        own = (jnp.shape(getattr(self, name)) for name in self.arg_constraints)
        return jnp.broadcast_shapes(shape_of(self.base_dist), self._expansion, *own)

    @classmethod
    def infer_shapes(cls, *args: Shape, **kwargs: Shape) -> tuple[Shape, Shape]:
        """Shapes from those of the arguments, the base's being its batch shape."""
        return jnp.broadcast_shapes(*args, *kwargs.values()), ()

    def _validate_sample(self, value: ArrayLike) -> ArrayLike:
        # NumPyro checks a NumPy value with NumPy, which lets it warn but fails on a traced support.
        traced = any(isinstance(end, jax.core.Tracer) for end in jax.tree.leaves(self.support))
        return super()._validate_sample(jnp.asarray(value) if traced else value)

    def _with(self, **fields: object) -> Self:
        changed = copy.copy(self)
        changed.__dict__.update(fields)
        return changed

    def _base_draws(self, key: Array, shape: Shape) -> Array:
        return draws_of(self.base_dist, key, shape)


def unexpanded(distribution: Distribution) -> Distribution:
    """With only the batch axes that its leaves have, so that those can be sliced."""
    if not isinstance(distribution, Wrapper):
        return distribution
    return distribution._with(base_dist=unexpanded(distribution.base_dist), _expansion=())  # noqa: SLF001
