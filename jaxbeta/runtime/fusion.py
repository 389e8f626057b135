"""Operations that steer how XLA fuses loops and orders sums. In value, each is the plain one.

On CPU, XLA ends a fused loop at any division whose result is used twice, and repeats all cheaper
work for each consumer. Left alone, that runs the cubic solver's set-up six times over.
"""

from typing import TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxbeta.runtime.arrays import Floats, on_host
from jaxbeta.runtime.tracing import broadcasting

Value = TypeVar("Value", bound=Floats | float)
_LIBRARY_SIZE = 4096


@overload
def quotient(numerator: Array, denominator: Floats | float) -> Array: ...
@overload
def quotient(numerator: Floats | float, denominator: Array) -> Array: ...
@overload
def quotient(numerator: Floats | float, denominator: Floats | float) -> Floats: ...
def quotient(numerator: Floats | float, denominator: Floats | float) -> Floats | float:
    """A division that does not end the loop: behind a harmless maximum it is used only once."""
    operands = numerator, denominator
    return numerator / denominator if on_host(operands) else _quotient(*operands)


@jax.custom_jvp
def _quotient(numerator: Array | float, denominator: Array) -> Array:
    ratio = numerator / denominator
    return jnp.maximum(ratio, jnp.finfo(ratio.dtype).min)


@_quotient.defjvp
@broadcasting
def _quotient_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """From ratio × denominator = numerator, by the product rule. The maximum plays no part."""
    ratio = quotient(*primals)
    return ratio, (tangents[0] - ratio * tangents[1]) * quotient(1.0, primals[1])


def stored(value: Value) -> Value:
    """The value, computed once for all its consumers, as is each derivative of it."""
    return value if on_host((value,)) else _stored.bind(value)


def _divide_by_hidden_ones(value: Array) -> Array:
    return value / lax.optimization_barrier(jnp.ones_like(value))


# It is a primitive so that the ones take their shape after vmap: XLA turns a division by anything
# broadcast into a product. Off the CPU it is nothing at all. It is the identity, and so is its own
# derivative and its own transpose.
_stored = Primitive("stored")
_stored.def_impl(lambda value: value)
_stored.def_abstract_eval(lambda aval: aval)
ad.primitive_jvps[_stored] = lambda primals, tangents: (stored(*primals), stored(*tangents))
ad.primitive_transposes[_stored] = lambda cotangent, _: [stored(ad.instantiate_zeros(cotangent))]
batching.primitive_batchers[_stored] = lambda values, axes: (stored(*values), axes[0])
mlir.register_lowering(_stored, lambda _, value: [value])
mlir.register_lowering(
    _stored, mlir.lower_fun(_divide_by_hidden_ones, multiple_results=False), "cpu"
)


@overload
def steady_sum(values: Array) -> Array: ...
@overload
def steady_sum(values: Floats) -> Floats: ...
def steady_sum(values: Floats) -> Floats:
    """A sum over the last axis, whose rounding does not depend on how many are computed beside it.

    On a CPU, XLA hands a sum to a library once its array has 4,096 elements, batch axes included.
    That adds in another order, which in float32 can send a search to another maximum.
    """
    is_at_risk = values.dtype == np.float32 and values.shape[-1] < _LIBRARY_SIZE
    if is_at_risk and not on_host([values]) and _is_on_one_device():
        return _disguised_sum(values)
    return values.sum(axis=-1)


def _is_on_one_device() -> bool:
    """Devices can finish only a plain sum between them, and a trace may hide that they must."""
    return jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual


@jax.custom_jvp
def _disguised_sum(values: Array) -> Array:
    """XLA keeps this reduction to itself, as long as it does not know it for a sum."""
    return lax.reduce(values, np.zeros((), values.dtype), _minus_negative, (values.ndim - 1,))


def _minus_negative(left: Array, right: Array) -> Array:
    return lax.sub(left, lax.neg(right))


# A sum is linear, so it changes by the sum of the changes.
_disguised_sum.defjvps(lambda change, _, values: change.sum(axis=-1))
