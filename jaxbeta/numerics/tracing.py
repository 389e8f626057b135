"""Tracing this package's code the same way, whatever checks a user has set for their own."""

import logging
import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import TypeVar, cast

import jax
import numpy as np

from jaxbeta.numerics.arrays import is_traced

Function = TypeVar("Function", bound=Callable[..., object])
_FEW = 4
_ONE_AT_A_TIME = threading.Lock()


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


def quick_jit(function: Function, optimised: bool = True, **options: object) -> Function:
    """``jit`` for a small program that is called from Python, where compiling is the main cost.

    Unless it is ``optimised``, it compiles in up to half the time, and runs slower.
    """

    @cache
    def jitted() -> Function:
        level = {} if optimised else {"xla_backend_optimization_level": 0}
        return jit(function, compiler_options=quick_options() | level, **options)

    def call(*args: object, **kwargs: object) -> object:
        with _ONE_AT_A_TIME:  # Two threads would otherwise each make one, and compile it.
            shared = jitted()
        return shared(*args, **kwargs)

    return cast(Function, call)


def quick_jit_with_static(*places: int) -> Callable[[Function], Function]:
    """``quick_jit`` as a decorator, for a function whose arguments in these places are static."""
    return lambda function: quick_jit(function, static_argnums=places)


def jit_by_size(**options: object) -> Callable[[Function], Function]:
    """``jit`` as a decorator, for a long program that is often called once, on a few numbers.

    Such a call from Python gets the quickest compilation. XLA allows that only outside a trace.
    """

    def decorate(function: Function) -> Function:
        usual, soonest = jit(function, **options), quick_jit(function, optimised=False, **options)

        @wraps(function)
        def wrapped(*args: object) -> object:
            # Under jit the 0 is traced, even if the arguments are constants.
            is_eager = not is_traced((args, jax.device_put(0)))
            is_small = is_eager and all(np.size(leaf) <= _FEW for leaf in jax.tree.leaves(args))
            return (soonest if is_small else usual)(*args)

        return cast(Function, wrapped)

    return decorate


@cache
def quick_options() -> dict[str, int]:
    """XLA's older emitters, which compile a third faster, if it still has them.

    It does in JAX 0.10, and has nothing in their place in 0.12.
    """
    options = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError as error:
        logging.getLogger("jaxbeta").info("First calls will compile more slowly. %s", error)
        return {}
    return options
