"""Programs that are called from Python, and so can tell XLA how hard to work on them."""

import logging
import threading
from collections.abc import Callable, Mapping
from functools import cache, wraps
from typing import cast

import jax
import numpy as np

from jaxbeta.numerics.arrays import is_traced
from jaxbeta.numerics.heap import release_freed_memory
from jaxbeta.numerics.tracing import Function, jit

_FEW = 4
# A program is compiled in parts, side by side. Each has a cost, so XLA's 32 are too many.
_PARTS = "xla_cpu_parallel_codegen_split_count"
_ONE_AT_A_TIME = threading.Lock()


def quick_jit(function: Function, optimised: bool = True, **options: object) -> Function:
    """``jit`` for a small program that is called from Python, where compiling is the main cost.

    Unless it is ``optimised``, it compiles in up to half the time, and runs slower.
    """
    # The older emitters compile a third faster. JAX 0.12 has nothing in their place.
    of_xla: dict[str, int] = {"xla_cpu_use_fusion_emitters": False, _PARTS: 4}
    if not optimised:
        of_xla |= {"xla_backend_optimization_level": 0}
    return _jit_with_options(function, of_xla, options)


def heavy_jit(function: Function, **options: object) -> Function:
    """``jit`` for a program that is called from Python, and has much work for a CPU to do.

    With fewer of LLVM's passes, a batch compiles a tenth sooner and runs as fast. Where the
    processor has AVX-512, which XLA leaves unused, that saves a sixth of the time to run.
    """
    of_xla = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512, _PARTS: 8}
    return _jit_with_options(function, of_xla, options)


def _jit_with_options(
    function: Function, of_xla: Mapping[str, int], of_jit: Mapping[str, object]
) -> Function:
    """XLA is asked which options it has at the first call, so that an import starts no backend.

    A call that compiles then gives back the compiler's memory.
    """
    this_thread = threading.local()

    @wraps(function)
    def traced(*args: object, **kwargs: object) -> object:
        this_thread.compiles = True
        return function(*args, **kwargs)

    @cache
    def jitted() -> Callable[..., object]:
        offered = {name: value for name, value in of_xla.items() if xla_has(name, value)}
        return jit(traced, compiler_options=offered, **of_jit)

    def call(*args: object, **kwargs: object) -> object:
        with _ONE_AT_A_TIME:  # Two threads would otherwise each make one, and compile it.
            shared = jitted()
        this_thread.compiles = False
        result = shared(*args, **kwargs)
        if this_thread.compiles:
            release_freed_memory()
        return result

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
def xla_has(option: str, value: int) -> bool:
    """Whether XLA still has this option for quick compilation. The loss of one is logged."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError as error:
        logging.getLogger("jaxbeta").info("First calls will compile more slowly. %s", error)
        return False
    return True
