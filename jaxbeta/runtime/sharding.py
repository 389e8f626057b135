"""Elementwise functions of arrays that are split over the ``Explicit`` axes of a mesh.

There a sharding is part of an array's type, and every loop, stack and random draw would have to
state its own. Inside our functions XLA is left to choose, and only the result's is stated.
"""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

from jaxbeta.runtime.tracing import Function

# For each axis of an array, the mesh axes that split it.
Split: TypeAlias = tuple[str | tuple[str, ...] | None, ...]


def _has_explicit_axes(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


def split_of(leaf: object) -> Split:
    """Empty for anything that is not on a mesh with explicit axes."""
    return tuple(jax.typeof(leaf).sharding.spec) if _has_explicit_axes(leaf) else ()


def _splits_of_leaves(tree: object) -> Iterable[Split]:
    return map(split_of, jax.tree.leaves(tree))


def any_sharding(
    function: Function, splits_in: Callable[[object], Iterable[Split]] = _splits_of_leaves
) -> Function:
    """The function, whose results have the axes that ``splits_in`` its arguments broadcast to."""

    @wraps(function)
    def wrapped(*args: object, **kwargs: object) -> object:
        leaves, structure = jax.tree.flatten((args, kwargs))
        typed = {index: leaf for index, leaf in enumerate(leaves) if _has_explicit_axes(leaf)}
        if not typed:
            return function(*args, **kwargs)

        # A sharding lists axes from the first, and broadcasting lines them up from the last.
        def transposed(typed: dict[int, Array]) -> object:
            merged = (typed.get(index, leaf) for index, leaf in enumerate(leaves))
            args, kwargs = jax.tree.unflatten(structure, merged)
            return jax.tree.map(jnp.transpose, function(*args, **kwargs))

        mesh = jax.typeof(next(iter(typed.values()))).sharding.mesh
        spec = _from_last_axis(splits_in((args, kwargs)))
        with jax.sharding.use_abstract_mesh(mesh):
            run = jax.sharding.auto_axes(transposed, axes=mesh.explicit_axes, out_sharding=spec)
            return jax.tree.map(jnp.transpose, run(typed))

    return cast(Function, wrapped)


def gathering(function: Function) -> Function:
    """The function, for one that pools its rows. Every device gets the whole of its result."""

    def wrapped(*args: object) -> object:
        typed = next(filter(_has_explicit_axes, jax.tree.leaves(args)), None)
        if typed is None:
            return function(*args)
        mesh, whole = jax.typeof(typed).sharding.mesh, PartitionSpec()
        with jax.sharding.use_abstract_mesh(mesh):
            run = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)
            return run(*args)

    return cast(Function, wrapped)


def _from_last_axis(splits: Iterable[Split]) -> PartitionSpec:
    """The first claim wins, since one mesh axis cannot split two axes of an array."""
    chosen: dict[int, str | tuple[str, ...]] = {}
    taken: set[str] = set()
    for split in splits:
        for axis, entry in enumerate(reversed(split)):
            names = {entry} if isinstance(entry, str) else set(entry or ())
            if entry and axis not in chosen and taken.isdisjoint(names):
                chosen[axis] = entry
                taken |= names
    return PartitionSpec(*map(chosen.get, range(max(chosen, default=-1) + 1)))
