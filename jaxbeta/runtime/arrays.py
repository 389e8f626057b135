"""Array functions that run in NumPy on NumPy arrays, and in JAX on JAX arrays.

The search is written once with these and with ``loops``. Traced, it compiles whole, which suits
batches. On the host it needs no compiling at all, whatever the number of rows or parameters.
"""

from collections.abc import Callable, Iterable
from functools import partial
from types import ModuleType
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import lax
from jax.custom_batching import sequential_vmap

# Arrays that are NumPy's on the host and JAX's in a trace, named for what they hold.
Floats: TypeAlias = jax.Array | np.ndarray
Integers: TypeAlias = jax.Array | np.ndarray
Flags: TypeAlias = jax.Array | np.ndarray
# One value, which on the host may also be a NumPy scalar.
Integer: TypeAlias = Integers | np.integer
Flag: TypeAlias = Flags | np.bool_

Entry = TypeVar("Entry")
_PLAIN = (np.ndarray, np.generic, int, float, type(None))


def on_host(values: Iterable[object]) -> bool:
    """Whether there is no JAX array among the values, or in their lists and tuples."""
    for value in values:
        if isinstance(value, _PLAIN):
            continue
        if isinstance(value, list | tuple):
            if not on_host(value):
                return False
        elif isinstance(value, jax.Array):
            return False
    return True


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class _Namespace:
    def __init__(self, host: ModuleType, device: ModuleType) -> None:
        self._modules = host, device

    def __getattr__(self, name: str) -> Callable[..., Floats]:
        host, device = (getattr(module, name) for module in self._modules)

        def dispatch(*args: object, **options: object) -> Floats:
            return (host if on_host(args) else device)(*args, **options)

        setattr(self, name, dispatch)
        return dispatch


xp = _Namespace(np, jnp)
xp_special = _Namespace(scipy.special, jax.scipy.special)


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of a symmetric matrix, and its eigenvectors in columns."""
    return _lapack(np.linalg.eigh, jnp.linalg.eigh, matrix)


def inverse(matrix: Floats) -> Floats:
    return _lapack(np.linalg.inv, jnp.linalg.inv, matrix)


def triangular_factor(matrix: Floats) -> Floats:
    """The R of a QR decomposition."""
    return _lapack(partial(np.linalg.qr, mode="r"), lambda m: jnp.linalg.qr(m, mode="r"), matrix)


def _lapack(host: Callable[..., object], device: Callable[..., Entry], matrix: Floats) -> Entry:
    """Under ``vmap`` on a CPU it takes one matrix at a time.

    A batched call would wait for XLA's thread pool from within it, and two such can deadlock.
    """
    if on_host([matrix]):
        return cast(Entry, host(matrix))
    one_by_one = sequential_vmap(lambda matrix: device(matrix))
    return lax.platform_dependent(matrix, cpu=one_by_one, default=device)


def matmul(left: Floats, right: Floats) -> Floats:
    """A matrix product at full precision, which a GPU does not use by default."""
    return left @ right if on_host((left, right)) else jnp.matmul(left, right, precision="highest")


def with_entries(array: Floats, indices: Integers, values: Floats) -> Floats:
    """A copy with these entries on its leading axis replaced."""
    if not on_host((array, indices, values)):
        return jnp.asarray(array).at[indices].set(values)
    changed = np.array(array)
    changed[indices] = values
    return changed


def sorted_pairs(keys: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Both in the order of the keys, along the last axis."""
    if not on_host((keys, values)):
        keys, values = lax.sort((jnp.asarray(keys), jnp.asarray(values)), is_stable=False)
        return keys, values
    if np.all(keys[..., 1:] >= keys[..., :-1]):
        return keys, values
    order = np.argsort(keys)
    return np.take_along_axis(keys, order, -1), np.take_along_axis(values, order, -1)


def largest(values: Floats, count: int) -> tuple[Floats, Floats]:
    """The largest values in falling order, and their indices."""
    if not on_host([values]):
        return lax.top_k(values, count)
    order = np.argsort(-values, kind="stable")[:count]
    return values[order], order


def collinearity_limit(dtype: np.dtype) -> float:
    """A column is collinear if less than this share of it is left by those before it."""
    return float(np.finfo(dtype).eps ** 0.7)
