"""What makes a distribution safe to store, transform and shard in someone else's program."""

import copy
import inspect
from collections.abc import Iterator
from functools import cache, partial, wraps
from itertools import zip_longest
from types import FunctionType
from typing import TYPE_CHECKING, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, util

from jaxbeta.properties.tails import strictly_between
from jaxbeta.runtime.arrays import is_traced
from jaxbeta.runtime.float64 import in_float64
from jaxbeta.runtime.precision import keeping_digits, narrows_input, outruns_float32
from jaxbeta.runtime.sharding import Split, any_sharding, split_of
from jaxbeta.runtime.tracing import Function, broadcasting
from jaxbeta.runtime.trees import widened

Instance = TypeVar("Instance")
Shape = tuple[int, ...]

# The public members that do not give an array over the batch.
_STRUCTURAL = {
    *("batch_shape", "has_rsample", "has_enumerate_support", "enumerate_support", "reflect"),
    *("prior", "concentration1", "concentration0", "members", "log_weights"),
}


def batch_splits(tree: object) -> Iterator[Split]:
    """How the arrays in a tree are split, and the batch axes of its distributions."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Distribution)):
        if isinstance(node, Distribution):
            rank = len(shape_of(node))
            yield from (split_of(leaf)[:rank] for leaf in jax.tree.leaves(node))
        else:
            yield split_of(node)


def batch_ranks(tree: object) -> Iterator[int]:
    """How many of each leaf's axes are known to be batch axes."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Distribution)):
        if isinstance(node, Distribution):
            rank = len(shape_of(node)) if follows_its_leaves(node) else 0
            yield from (min(rank, np.ndim(leaf)) for leaf in jax.tree.leaves(node))
        else:
            yield np.ndim(node)


def follows_its_leaves(distribution: Distribution) -> bool:
    """Whether its leaves all lead with the batch axes, and may be sliced. NumPyro's need not."""
    base = vars(distribution).get("base_dist")
    is_ours = isinstance(distribution, PytreeDistribution)
    return is_ours and (base is None or follows_its_leaves(base))


def shape_of(distribution: Distribution) -> Shape:
    is_ours = isinstance(distribution, PytreeDistribution)
    return distribution._shape if is_ours else distribution.batch_shape  # noqa: SLF001


def over_batch(distribution: Distribution, value: ArrayLike) -> Array:
    """The value, broadcast against the distribution's batch."""
    return jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), shape_of(distribution)))


def draws_of(distribution: Distribution, key: Array, shape: Shape) -> Array:
    """Independent draws, in a shape that the distribution's batch broadcasts to."""
    if isinstance(distribution, PytreeDistribution):
        return distribution._draws(key, shape)  # noqa: SLF001
    return distribution.expand(shape).sample(key)


def _draws_keeping_digits(distribution: Distribution, key: Array, shape: Shape) -> Array:
    """Draws, made in float64 if the parameters need it and nothing is traced."""
    if not (narrows_input() and outruns_float32(distribution, ends_of(distribution))):
        return draws_of(widened(distribution), key, shape)
    support = distribution.support
    overflows = support.is_discrete and support.upper_bound > float(np.iinfo(np.int32).max)
    if not is_traced(overflows) and np.any(overflows):
        raise ValueError("Draws of so large a count do not fit in JAX's int32. Turn on x64.")
    if is_traced((distribution, key)):
        return jnp.where(overflows, -1, draws_of(widened(distribution), key, shape))
    with jax.core.eval_context():
        return in_float64(partial(_kept_inside, shape=shape), distribution, key)


def _kept_inside(distribution: Distribution, key: Array, shape: Shape) -> Array:
    """Draws, of which one from inside the interval is still inside once rounded to float32."""
    draws, support = draws_of(distribution, key, shape), distribution.support
    if support.is_discrete:
        return draws
    low, high = support.lower_bound, support.upper_bound
    inside = strictly_between(draws.astype(np.float32), low, high)
    return jnp.where((draws > low) & (draws < high), inside, draws)


def in_common_type(function: Function) -> Function:
    """Widen the arrays among the arguments, and in any distribution there, to one type."""

    @wraps(function)
    def wrapped(*args: object, **kwargs: object) -> object:
        args, kwargs = widened((args, kwargs))
        return function(*args, **kwargs)

    return cast(Function, wrapped)


def numerical(function: Function) -> Function:
    """For a function of distributions and values, whose result no narrow type, sharding or strict
    setting of JAX's may change."""
    return in_any_layout(keeping_digits(in_common_type(function), ends_of, batch_ranks))


def in_any_layout(function: Function) -> Function:
    return broadcasting(any_sharding(function, batch_splits))


def ends_of(distribution: object) -> list[ArrayLike]:
    """The leaves that are the ends of its interval, and of those of its bases."""
    if not isinstance(distribution, Distribution):
        return []
    own = vars(distribution)
    return [own[name] for name in ("low", "high") if name in own] + ends_of(own.get("base_dist"))


def validate_sample(log_prob: Function) -> Function:
    """NumPyro's decorator, which would hide the method's types."""
    return cast(Function, util.validate_sample(log_prob))


def _still_validating(log_prob: Function) -> Function:
    """``numerical`` may rebuild a distribution, which NumPyro then validates only if it was asked
    to by name, and not by default."""
    method = numerical(log_prob)

    @wraps(log_prob)
    def wrapped(self: Distribution, *args: object, **kwargs: object) -> object:
        if "_validate_args" not in vars(self):
            self = copy.copy(self)
            vars(self)["_validate_args"] = self._validate_args
        return method(self, *args, **kwargs)

    return cast(Function, wrapped)


def distribution_methods(cls: type[Instance]) -> type[Instance]:
    """Make a class's methods and properties ``numerical``. The rest only get ``broadcasting``."""
    # ``sample`` must round its own draws, to keep them off the ends.
    special = {"sample": in_any_layout, "log_prob": _still_validating}
    for name, member in list(vars(cls).items()):
        is_plain = name.startswith("_") or name in _STRUCTURAL
        wrap = special.get(name, broadcasting if is_plain else numerical)
        if type(member) is property and member.fget:
            setattr(cls, name, property(wrap(member.fget)))
        elif isinstance(member, classmethod):
            setattr(cls, name, classmethod(with_signature(broadcasting(member.__func__))))
        elif isinstance(member, FunctionType):
            setattr(cls, name, with_signature(wrap(member)))
    return cls


def with_signature(wrapper: Function) -> Function:
    """``inspect.getfullargspec``, which NumPyro and funsor use, does not look through a wrapper."""
    wrapper.__signature__ = inspect.signature(wrapper)  # type: ignore[attr-defined]
    return wrapper


class Copyable:
    """Without this, ``copy`` would go through the stored form, which takes arrays to the host."""

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(copy.deepcopy(vars(self), memo))
        return copied


@distribution_methods
class PytreeDistribution(Copyable, Distribution):
    """A distribution whose leaves are in one order, and which takes its shape from them.

    ``vmap``, ``scan`` and NumPyro's wrappers change the leaves' axes, but not the ``_batch_shape``
    that was stored on construction. So our methods use ``_shape``, which follows the leaves, and
    ``batch_shape`` is for NumPyro.
    """

    @classmethod
    @cache
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        """In the constructor's order. NumPyro's is that of a set, which differs by process."""
        order = (*cls.pytree_data_fields, *cls.arg_constraints)
        fields = super().gather_pytree_data_fields()
        return *(name for name in order if name in fields), *sorted(set(fields) - set(order))

    @classmethod
    @cache
    def gather_pytree_aux_fields(cls) -> tuple[str, ...]:
        return tuple(sorted(super().gather_pytree_aux_fields()))

    @property
    def _shape(self) -> Shape:
        """The batch's, as the leaves now have it."""
        raise NotImplementedError

    @property
    def batch_shape(self) -> Shape:
        """Axes that were added are left out: that is how NumPyro's ``scan`` finds them."""
        shape = self._shape
        return self._batch_shape if len(shape) > len(self._batch_shape) else shape

    def sample(self, key: Array | None, sample_shape: Shape = ()) -> Array:
        """Exact draws. If ``has_rsample``, they have pathwise gradients in every parameter."""
        if key is None:
            raise ValueError("Draws need a random key. In a model, use numpyro.handlers.seed.")
        shape, wanted = self._shape, (*sample_shape, *self.batch_shape)
        # NumPyro's ``expand`` and plates ask for the axes that ``batch_shape`` hides as a sample.
        pairs = zip_longest(reversed(shape), reversed(wanted), fillvalue=1)
        if any(size not in (1, asked) for size, asked in pairs):
            wanted = *sample_shape, *shape
        full = (1,) * (len(shape) - len(wanted)) + wanted
        return _draws_keeping_digits(self, key, full).reshape(wanted)

    if TYPE_CHECKING:  # NumPyro's, whose types mypy does not read

        def rsample(self, key: Array | None, sample_shape: Shape = ()) -> Array: ...

    def _draws(self, key: Array, shape: Shape) -> Array:
        """Independent draws, in a shape that ``_shape`` broadcasts to."""
        raise NotImplementedError

    def _batched(self, value: ArrayLike) -> Array:
        return over_batch(self, value)
