"""Array functions and loops that run in NumPy on NumPy arrays, and in JAX on JAX arrays.

The search is written once with these. Traced, it compiles whole, which suits batches. On the host
it needs no compiling at all, whatever the number of rows or parameters.
"""

from collections.abc import Callable, Iterable
from functools import partial
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import lax
from jax.custom_batching import sequential_vmap

# Arrays that are NumPy's on the host and JAX's in a trace, named for what they hold.
Floats: TypeAlias = jax.Array | np.ndarray
Integers: TypeAlias = jax.Array | np.ndarray | np.integer
Flags: TypeAlias = jax.Array | np.ndarray | np.bool_

State = TypeVar("State")
_PLAIN = (np.ndarray, np.generic, int, float, type(None))


def on_host(values: Iterable[Any]) -> bool:
    """Whether there is no JAX array among the values, or in their lists and tuples."""
    for value in values:
        if isinstance(value, _PLAIN):
            continue
        if not on_host(value) if isinstance(value, list | tuple) else isinstance(value, jax.Array):
            return False
    return True


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class _Namespace:
    def __init__(self, host: ModuleType, device: ModuleType) -> None:
        self._modules = host, device

    def __getattr__(self, name: str) -> Callable[..., Any]:
        host, device = (getattr(module, name) for module in self._modules)

        def dispatch(*args: Any, **options: Any) -> Any:
            return (host if on_host(args) else device)(*args, **options)

        setattr(self, name, dispatch)
        return dispatch


xp = _Namespace(np, jnp)
special = _Namespace(scipy.special, jax.scipy.special)


def lapack(name: str, matrix: Any, **options: Any) -> Any:
    """A function of ``linalg``. Under ``vmap`` on a CPU it takes one matrix at a time.

    A batched call would wait for XLA's thread pool from within it, and two such can deadlock.
    """
    if on_host([matrix]):
        return getattr(np.linalg, name)(matrix, **options)
    function: Any = partial(getattr(jnp.linalg, name), **options)
    one_by_one = sequential_vmap(lambda matrix: function(matrix))
    return lax.platform_dependent(matrix, cpu=one_by_one, default=function)


def matmul(left: Any, right: Any) -> Any:
    """A matrix product at full precision, which a GPU does not use by default."""
    return left @ right if on_host((left, right)) else jnp.matmul(left, right, precision="highest")


def while_loop(
    goes_on: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    if not on_host(jax.tree.leaves(state)):
        state = varying(state, lambda: (goes_on(state), step(state)))
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def fori_loop(first: Any, end: Any, step: Callable[[Any, State], State], state: State) -> State:
    if not on_host(jax.tree.leaves((first, end, state))):
        first, state = varying((first, state), lambda: (end + 0, step(jnp.asarray(first), state)))
        return lax.fori_loop(first, end, step, state)
    for index in np.arange(first, end):
        state = step(index, state)
    return state


def fold(step: Callable[[State, Any], State], state: State, entries: Any) -> State:
    """The state after a step with each entry on the leading axis. It is for JAX arrays only."""
    state = varying(state, lambda: step(state, jax.tree.map(lambda leaf: leaf[0], entries)))
    return lax.scan(lambda state, entry: (step(state, entry), None), state, entries)[0]


def varying(state: State, body: Callable[[], Any]) -> State:
    """Under ``shard_map``, a loop's state must from the start vary over all that its body reads."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    read = [*jax.make_jaxpr(body)().consts, *jax.tree.leaves(state)]
    mark = jnp.any(jnp.stack([jnp.any(value != value) for value in read]))
    return jax.tree.map(lambda leaf: jnp.where(mark, leaf, leaf), state)


def stacked(function: Callable[[Any], Any], entries: Any, host: bool) -> Any:
    """The function of each entry on the leading axis, one at a time."""
    if not host:
        return lax.map(function, entries)
    return np.stack([function(entry) for entry in entries])


def with_entries(array: Any, indices: Any, values: Any) -> Any:
    """A copy with these entries on its leading axis replaced."""
    if not on_host((array, indices, values)):
        return jnp.asarray(array).at[indices].set(values)
    array = array.copy()
    array[indices] = values
    return array


def sorted_pairs(keys: Any, values: Any) -> Any:
    """Both in the order of the keys, along the last axis."""
    if not on_host((keys, values)):
        return lax.sort((keys, values), is_stable=False)
    order = np.argsort(keys)
    return np.take_along_axis(keys, order, -1), np.take_along_axis(values, order, -1)


def largest(values: Any, count: int) -> Any:
    """The largest values in falling order, and their indices."""
    if not on_host([values]):
        return lax.top_k(values, count)
    order = np.argsort(-values, kind="stable")[:count]
    return values[order], order


def collinearity_limit(dtype: np.dtype) -> float:
    """A column is collinear if less than this share of it is left by those before it."""
    return float(np.finfo(dtype).eps ** 0.7)
