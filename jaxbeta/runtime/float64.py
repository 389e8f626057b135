"""A stretch of float64 within a program that is in float32.

``jax.enable_x64`` lasts only while a function is traced, and JAX may batch or differentiate
the trace afterwards. Here each of those opens the scope again.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxbeta.runtime.arrays import is_traced
from jaxbeta.runtime.tracing import broadcasting
from jaxbeta.runtime.trees import Tree, common_float, is_array_of, with_floats_in

# For each leaf of some arguments, how many of its leading axes broadcast to the results'.
Ranks: TypeAlias = Callable[[object], Iterable[int]]


def has_float64() -> bool:
    return jax.default_backend() != "tpu"


def all_axes(arguments: object) -> Iterable[int]:
    return map(np.ndim, jax.tree.leaves(arguments))


def in_float64(
    function: Callable[..., Tree], *arguments: object, batch_ranks: Ranks = all_axes
) -> Tree:
    """An elementwise function of these arguments in float64, rounded to 32 bits.

    Lowering still comes after the scope. So within a trace the function can draw no random bits,
    and ``argmax`` must take no float64, and give an int32.
    """
    arguments = before_widening(arguments)
    leaves, structure = jax.tree.flatten(arguments)
    traced = [index for index, leaf in enumerate(leaves) if is_traced(leaf)]

    def of_traced(*tracers: Array) -> Tree:
        wide = map(_widened, _replaced(leaves, traced, tracers))
        return jax.tree.map(_rounded, function(*jax.tree.unflatten(structure, wide)))

    if traced:
        ranks = list(batch_ranks(arguments))
        return _differentiable(of_traced, [ranks[i] for i in traced])(*(leaves[i] for i in traced))
    with jax.enable_x64(True):
        return of_traced()


def in_float64_unless_traced(function: Callable[..., Tree], *arguments: object) -> Tree:
    """Any function, run at once in float64. Its floats end in the type that the arguments share.

    The function must close over nothing that is traced.
    """
    if is_traced(arguments) or not has_float64():
        return function(*arguments)
    dtype = common_float(arguments)
    # An enclosing trace would be compiled after this scope has ended.
    with jax.core.eval_context(), jax.enable_x64(True):
        return with_floats_in(dtype, function(*with_floats_in(np.float64, arguments)))


def halved(tree: Tree) -> Tree:
    """Each float64 as two 32-bit integers, which keep its digits while JAX is in float32."""
    return jax.tree.map(lambda leaf: jax.lax.bitcast_convert_type(leaf, np.uint32), tree)


def from_halves(tree: Tree) -> Tree:
    """The inverse of ``halved``. JAX must be in float64."""
    return jax.tree.map(lambda leaf: jax.lax.bitcast_convert_type(leaf, np.float64), tree)


def at_least_in_float64(function: Callable[..., Tree], *arguments: object) -> Tree:
    """``in_float64`` if the first array is in float32, and otherwise the plain call."""
    is_narrow = jax.tree.leaves(arguments)[0].dtype == np.float32 and has_float64()
    return in_float64(function, *arguments) if is_narrow else function(*arguments)


def before_widening(tree: Tree) -> Tree:
    """Let each node that wants to mark what float32 has lost, while its types still show that."""

    def marks(node: object) -> bool:
        return hasattr(node, "_before_widening")

    return jax.tree.map(
        lambda node: node._before_widening() if marks(node) else node,  # noqa: SLF001
        tree,
        is_leaf=marks,
    )


def _replaced(values: list[Tree], places: list[int], others: tuple[Tree, ...]) -> list[Tree]:
    given = dict(zip(places, others, strict=True))
    return [given.get(index, value) for index, value in enumerate(values)]


def _widened(leaf: Array) -> Array:
    return leaf.astype(np.float64) if is_array_of(jnp.floating, leaf) else leaf


def _rounded(result: Array) -> Array:
    return result.astype(np.float32 if is_array_of(jnp.floating, result) else np.int32)


def _mappable(function: Callable[..., Tree]) -> Callable[..., Tree]:
    run = custom_vmap(broadcasting(lambda *arguments: function(*arguments)))

    @run.def_vmap
    def rule(_: int, are_mapped: list[bool], *arguments: Array) -> tuple[Tree, Tree]:
        axes = tuple(0 if is_mapped else None for is_mapped in are_mapped)
        with jax.enable_x64(True):
            results = _mappable(jax.vmap(function, axes))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return run


def _differentiable(function: Callable[..., Tree], ranks: list[int]) -> Callable[..., Tree]:
    """Its derivative is a sum of slopes times changes, which leaves only float32 to transpose.

    The slopes are made differentiable in turn, which gives every order.
    """

    @jax.custom_jvp
    def run(*primals: Array) -> Tree:
        with jax.enable_x64(True):
            return _mappable(function)(*primals)

    @partial(run.defjvp, symbolic_zeros=True)
    @broadcasting
    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Tree, Tree]:
        primals = tuple(map(jnp.asarray, primals))  # JAX passes on a caller's Python numbers
        moving = [
            index
            for index, change in enumerate(tangents)
            if not isinstance(change, SymbolicZero) and is_array_of(jnp.floating, primals[index])
        ]
        # One shift moves a whole batch, since each element acts on results of its own.
        shapes = [primals[i].shape[ranks[i] :] for i in moving]
        stops = np.cumsum([0, *map(math.prod, shapes)])

        def with_slopes(*primals: Array) -> tuple[Tree, Tree]:
            def shifted(shifts: Array) -> Tree:
                parts = zip(moving, jnp.split(shifts, stops[1:-1]), shapes, strict=True)
                moved = tuple(primals[i] + part.reshape(shape) for i, part, shape in parts)
                return function(*_replaced(list(primals), moving, moved))

            directions = jnp.eye(stops[-1], dtype=np.float32)
            along = partial(jax.jvp, shifted, (jnp.zeros(stops[-1], np.float32),))
            return jax.vmap(along, out_axes=(None, 0))((directions,))

        def change(slopes: Array) -> Array:
            by_leaf = jnp.split(jnp.moveaxis(slopes, 0, -1), stops[1:-1], axis=-1)
            terms = (
                own * jnp.reshape(tangents[i], (*primals[i].shape[: ranks[i]], own.shape[-1]))
                for i, own in zip(moving, by_leaf, strict=False)
            )
            zeros = jnp.zeros(slopes.shape[1:], slopes.dtype)
            return sum((jnp.sum(term, axis=-1, dtype=slopes.dtype) for term in terms), zeros)

        result, slopes = _differentiable(with_slopes, ranks)(*primals)
        return result, jax.tree.map(change, slopes)

    return run
