"""Running the traceable fits from Python: in float64, with NumPy arrays in and out."""

from collections.abc import Callable
from functools import cache

import jax
import numpy as np
import optax
from jax import Array

from jaxbeta.execution.threads import across_cores
from jaxbeta.search.estimate import Estimate, estimate, estimate_rows
from jaxbeta.search.protocol import Likelihood


def solve(
    likelihood: Likelihood,
    optimizer: optax.GradientTransformation,
    start: np.ndarray,
    explores: bool,
) -> Estimate:
    """Fit one data set."""
    is_small = likelihood.climbed == 2 and likelihood.width <= 2**12
    with jax.enable_x64(True):
        run = _quick_to_compile() if is_small else estimate
        return jax.device_get(run(likelihood, optimizer, start, np.bool_(explores)))


@cache
def _quick_to_compile() -> Callable[..., Estimate]:
    """``estimate`` through XLA's older CPU emitter, which compiles small loops a third faster."""
    options = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:  # an XLA that no longer has these options
        return estimate
    return jax.jit(estimate, static_argnames="optimizer", compiler_options=options)


def solve_rows(
    likelihood: Likelihood,
    optimizer: optax.GradientTransformation,
    start: np.ndarray,
    explores: np.ndarray,
) -> Estimate:
    """Fit a batch, on every core."""

    def run(likelihood: Likelihood, start: Array, explores: Array) -> Estimate:
        return estimate_rows(likelihood, optimizer, start, explores)

    with jax.enable_x64(True):
        return jax.device_get(across_cores(run, likelihood, start, explores))
