"""Keeping the digits of float64 and int64 input while JAX is in float32.

JAX would round 1 − 1e-9 to 1 and 1e-60 to 0 before any formula saw them. So a call on such numbers
runs in a local float64 scope, and only its result is rounded.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from itertools import combinations, product
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.runtime.arrays import is_traced
from jaxbeta.runtime.float64 import Ranks, all_axes, has_float64, in_float64
from jaxbeta.runtime.tracing import Function, broadcasting
from jaxbeta.runtime.trees import is_array_of

# A leaf of a call's arguments: an array, a plain number, or an option.
_Leaf: TypeAlias = Any

_WHOLE = 2**24  # float32 holds every whole number up to this
_LEAST = 1e-30  # below this, products underflow in float32
_MOST_ROUNDING = 2.0**-16  # of the distance between a point and an end
# The arguments that are measured from the ends of an interval.
_POINTS = ("value", "x", "p", "q", "count", "location")


def narrows_input() -> bool:
    """Whether JAX is in float32, on a device that could do better."""
    return not jax.enable_x64.value and has_float64()


def is_wide(leaf: _Leaf) -> bool:
    """Whether it is a 64-bit number or array that JAX has not yet narrowed."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "fiu" and leaf.dtype.itemsize == 8
    return isinstance(leaf, int | float)


def _is_narrow(leaf: _Leaf) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and not is_wide(leaf)


def _is_narrow_float(leaf: _Leaf) -> bool:
    return _is_narrow(leaf) and is_array_of(jnp.floating, leaf)


def _is_extreme(leaf: _Leaf) -> bool:
    if not is_wide(leaf):
        return False
    is_extreme = ((leaf > 0) & (leaf < _LEAST)) | ((leaf > _WHOLE) & (leaf < np.inf))
    return bool(is_extreme if isinstance(leaf, int | float) else is_extreme.any())


@np.errstate(all="ignore")
def are_blurred(first: _Leaf, second: _Leaf) -> bool:
    """Whether float32 would lose much of the distance between them."""
    distance, rounded = np.subtract(first, second), np.float32(first) - np.float32(second)
    return bool(np.any(np.abs(rounded - distance) > _MOST_ROUNDING * np.abs(distance)))


def outruns_float32(tree: object, positions: Sequence[_Leaf]) -> bool:
    """Whether a leaf is too large or small for it, or a position too close to another or to 1."""
    leaves = jax.tree.leaves(tree)
    pairs = combinations([*filter(is_wide, positions), 1.0], 2)
    return any(map(_is_extreme, leaves)) or any(are_blurred(*pair) for pair in pairs)


def keeping_digits(
    function: Function,
    ends_in: Callable[[object], list[_Leaf]] = lambda _: [],
    batch_ranks: Ranks = all_axes,
) -> Function:
    """The function, computed in float64 where JAX would narrow its input.

    That is so for a plain call on 64-bit data. A traced program, or a call on float32 data, keeps
    float32's speed unless a number in it ``outruns_float32``. ``ends_in`` gives those leaves of
    the first argument that are the ends of an interval.
    """
    names = list(inspect.signature(function).parameters)

    def positions_in(args: Sequence[_Leaf], kwargs: dict[str, _Leaf]) -> tuple[list[_Leaf], ...]:
        """The points, and the ends."""
        given = dict(zip(names, args, strict=False)) | kwargs
        return jax.tree.leaves(list(map(given.get, _POINTS))), ends_in(given.get(names[0]))

    @wraps(function)
    def wrapped(*args: object, **kwargs: object) -> object:
        if not narrows_input():
            return function(*args, **kwargs)
        args = tuple(map(_as_array, args))
        kwargs = {name: _as_array(argument) for name, argument in kwargs.items()}
        leaves, structure = jax.tree.flatten((args, kwargs))
        points, ends = positions_in(args, kwargs)
        is_plain_call = not is_traced(leaves) and (
            not any(map(_is_narrow, leaves)) or any(is_wide(p) and np.ndim(p) for p in points)
        )
        if not (is_plain_call or outruns_float32((args, kwargs), [*points, *ends])):
            return function(*args, **kwargs)

        def widely(*arguments: object) -> object:
            places = positions_in(*jax.tree.unflatten(structure, range(len(leaves))))
            matched = _matched(jax.tree.leaves(arguments), leaves, *places)
            wide_args, wide_kwargs = jax.tree.unflatten(structure, matched)
            return function(*wide_args, **wide_kwargs)

        return in_float64(widely, args, kwargs, batch_ranks=batch_ranks)

    return cast(Function, wrapped)


def _as_array(argument: object) -> object:
    """A list or a frame's column as NumPy's array, with all its digits."""
    if isinstance(argument, list):
        return argument if is_traced(argument) else np.asarray(argument)
    is_column = hasattr(argument, "to_numpy")
    return np.asarray(argument) if is_column else argument


def _matched(
    wide: list[_Leaf], given: list[_Leaf], points: list[int], ends: list[int]
) -> list[_Leaf]:
    """The widened leaves, with a position moved onto an end that it differed from only by its type.

    So a float32 draw of the end 0.1 is still on that end. Two 64-bit numbers stay as they are.
    """
    for position, end in product([*ends, *points], ends):
        if _is_narrow_float(given[position]) and would_round(given[end]):
            wide[position] = _moved_to(wide[position], wide[end])
        elif position in points and is_wide(given[position]) and _is_narrow_float(given[end]):
            # An end such as 0 or 100 lost nothing to float32, so a point beside it is not on it.
            is_exact = wide[end] == jnp.round(wide[end])
            wide[position] = _moved_to(wide[position], wide[end], unless=is_exact)
    return wide


@np.errstate(over="ignore")
def would_round(leaf: _Leaf) -> bool:
    return is_wide(leaf) and bool(np.any(np.float32(leaf) != np.float64(leaf)))


@broadcasting
def _moved_to(position: _Leaf, end: _Leaf, unless: Array | bool = False) -> Array:
    position, end = (jnp.asarray(number, jnp.float64) for number in (position, end))
    is_there = (position.astype(jnp.float32) == end.astype(jnp.float32)) & jnp.logical_not(unless)
    return position + lax.stop_gradient(jnp.where(is_there, end - position, 0))
