"""Tracing this package's code the same way, whatever checks a user has set for their own."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., object])


def broadcasting(function: Function) -> Function:
    """Run under NumPy's rules for ranks and types, which the formulas here rely on.

    JAX traces a derivative rule after its function has returned, so a rule needs this too.
    """

    @wraps(function)
    def wrapped(*args: object, **kwargs: object) -> object:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return cast(Function, wrapped)


def jit(function: Function, **options: object) -> Function:
    """``jax.jit`` of the function, with ``broadcasting``. It keeps the function's signature."""
    return cast(Callable[..., Function], jax.jit)(broadcasting(function), **options)


def jit_with_static(*places: int) -> Callable[[Function], Function]:
    """``jit`` as a decorator, for a function whose arguments in these places are static."""
    return lambda function: jit(function, static_argnums=places)
