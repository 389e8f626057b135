"""Tracing this package's code the same way, whatever checks a user has set for their own."""

from collections.abc import Callable
from functools import cache, wraps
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


def quick_jit(function: Function, **options: object) -> Function:
    """``jit`` for a small program that is called from Python, where compiling is the main cost."""

    @cache
    def compiled() -> Function:
        return jit(function, compiler_options=_quick_options(), **options)

    return cast(Function, lambda *args, **kwargs: compiled()(*args, **kwargs))


def quick_jit_with_static(*places: int) -> Callable[[Function], Function]:
    """``quick_jit`` as a decorator, for a function whose arguments in these places are static."""
    return lambda function: quick_jit(function, static_argnums=places)


@cache
def _quick_options() -> dict[str, int]:
    """Those that this version of XLA has."""
    wanted: dict[str, int] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 4,
    }
    for name in list(wanted):
        try:
            jax.jit(lambda: 0, compiler_options={name: wanted[name]}).lower().compile()
        except jax.errors.JaxRuntimeError:
            del wanted[name]
    return wanted
