"""What a pickle holds: plain dicts, lists and NumPy arrays, for ``restore`` to read.

docs/fitting.md lists the contents. Add keys freely, with a default for their absence; any other
change needs a new version, and a migration like ``version1``.
"""

import copyreg
import sys
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import jax
import numpy as np
from numpyro.distributions import Distribution

from jaxbeta.runtime.arrays import Floats

VERSION = 2

# Its values are whatever an earlier release wrote, so their types cannot be promised.
State: TypeAlias = dict[str, Any]

Stored = TypeVar("Stored")

READERS: dict[str, Callable[[State], object]] = {}


def restore(state: State) -> object:
    """The result or distribution with this stored state. ``pickle`` calls it; you need not."""
    if state["version"] > VERSION or state["kind"] not in READERS:
        raise ValueError("This result was stored by a later jaxbeta. Upgrade jaxbeta to open it.")
    return READERS[state["kind"]](state)


restore.__module__ = "jaxbeta"  # the one name that a pickle holds, wherever this file goes


def register(
    cls: type[Stored], kind: str, write: Callable[[Stored], State], read: Callable[[State], object]
) -> None:
    def reduced(result: Stored) -> tuple[Callable[[State], Stored], tuple[State]]:
        state = {"version": VERSION, "kind": kind} | write(result)
        return cast(Callable[[State], Stored], restore), (state,)

    READERS[kind] = read
    copyreg.pickle(cls, reduced)


def stand_in(path: str, classes: Mapping[str, type]) -> None:
    """Supply a module that earlier pickles name. No real module may be given its name."""
    module = sys.modules[f"jaxbeta.{path}"] = ModuleType(f"jaxbeta.{path}")
    vars(module).update(classes)


def stored_numbers(values: State) -> State:
    """JAX arrays become NumPy's, whose pickles do not depend on JAX."""
    leaves = jax.tree.leaves(values, is_leaf=lambda node: isinstance(node, Distribution))
    in_jax = any(isinstance(leaf, jax.Array) for leaf in leaves)
    return {"numbers": _each(values, jax.Array, np.asarray), "in_jax": in_jax}


def read_numbers(state: State) -> State:
    def to_jax(array: np.ndarray) -> Floats:
        keeps_its_digits = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jax.numpy.asarray(array) if keeps_its_digits else array

    return _each(state["numbers"], np.ndarray, to_jax) if state["in_jax"] else state["numbers"]


def _each(values: State, kind: type[Stored], convert: Callable[[Stored], object]) -> State:
    """By hand, since JAX would sort the keys."""
    converted = dict(values)
    for name, value in values.items():
        if isinstance(value, dict):
            converted[name] = _each(value, kind, convert)
        elif isinstance(value, kind):
            converted[name] = convert(value)
    return converted
