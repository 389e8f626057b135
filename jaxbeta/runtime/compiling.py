"""Programs that are called from Python, and so can tell XLA how hard to work on them."""

import logging
import threading
from collections.abc import Callable, Mapping
from functools import cache, wraps
from typing import Generic, ParamSpec, TypeVar, cast

import jax
import numpy as np

from jaxbeta.runtime.arrays import is_traced
from jaxbeta.runtime.heap import release_freed_memory
from jaxbeta.runtime.tracing import Function, jit

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_FEW = 4
# With fewer of LLVM's passes than at XLA's own level, a program compiles sooner and runs as fast.
_LEVEL = "xla_backend_optimization_level"
# A program is compiled in parts, side by side. Each has a cost, so XLA's 32 are too many.
_PARTS = "xla_cpu_parallel_codegen_split_count"
_ONE_AT_A_TIME = threading.Lock()


class Program(Generic[Arguments, Result]):
    """A jitted function with options for XLA's CPU compiler, whose memory it then gives back.

    XLA is asked which options it has at the first call, so that an import starts no backend. An
    accelerator gets none: its compiler would take a low optimisation level at its word.
    """

    def __init__(
        self,
        function: Callable[Arguments, Result],
        of_xla: Mapping[str, int],
        of_jit: Mapping[str, object],
    ) -> None:
        self._function, self._of_xla, self._of_jit = function, of_xla, of_jit
        self._made: dict[bool, jax.stages.Wrapped] = {}  # by whether it is for a CPU
        self._unreleased = 0  # traces, each of which a compilation follows

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        result = self._jitted((args, kwargs))(*args, **kwargs)
        if self._unreleased > 0:
            self._unreleased -= 1
            release_freed_memory()
        return cast(Result, result)

    def lower(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        """Do Python's part of a first call. The rest is XLA's, which holds no other thread up."""
        self._jitted((args, kwargs)).lower(*args, **kwargs)

    def _jitted(self, arguments: object) -> jax.stages.Wrapped:
        on_cpu = platform_of(arguments) == "cpu"
        with _ONE_AT_A_TIME:  # Two threads would otherwise each make one, and compile it.
            if on_cpu not in self._made:
                self._made[on_cpu] = self._make(self._of_xla if on_cpu else {})
            return self._made[on_cpu]

    def _make(self, of_xla: Mapping[str, int]) -> jax.stages.Wrapped:
        @wraps(self._function)
        def traced(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            self._unreleased += 1
            return self._function(*args, **kwargs)

        offered = {name: value for name, value in of_xla.items() if xla_has(name, value)}
        return cast(jax.stages.Wrapped, jit(traced, compiler_options=offered, **self._of_jit))


def platform_of(arguments: object) -> str:
    """That on which JAX will compute with these arguments."""
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            devices: list[jax.Device] = list(leaf.sharding.device_set)
            return devices[0].platform
    default = jax.default_device.value or jax.default_backend()
    return default if isinstance(default, str) else default.platform


def quick_jit(
    function: Callable[Arguments, Result], optimised: bool = True, **options: object
) -> Program[Arguments, Result]:
    """``jit`` for a small program, where compiling is the main cost.

    Unless it is ``optimised``, it compiles a fifth sooner still, and takes four times as long.
    """
    # The older emitters compile a third faster. JAX 0.12 has nothing in their place.
    of_xla = {"xla_cpu_use_fusion_emitters": False, _LEVEL: int(optimised), _PARTS: 4}
    return Program(function, of_xla, options)


def heavy_jit(
    function: Callable[Arguments, Result], **options: object
) -> Program[Arguments, Result]:
    """``jit`` for a program that has much work for a CPU to do.

    Where the processor has AVX-512, which XLA leaves unused, that saves a sixth of the time.
    """
    return Program(function, {_LEVEL: 1, "xla_cpu_prefer_vector_width": 512, _PARTS: 8}, options)


def quick_jit_with_static(*places: int) -> Callable[[Function], Function]:
    """``quick_jit`` as a decorator, for a function whose arguments in these places are static."""

    def decorate(function: Function) -> Function:
        return cast(Function, quick_jit(function, static_argnums=places))

    return decorate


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
