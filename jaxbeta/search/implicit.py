"""Derivatives of a fit in its data, by the implicit function theorem at the maximum."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.numerics.arrays import matmul
from jaxbeta.numerics.tracing import broadcasting, jit
from jaxbeta.search.estimate import Estimate
from jaxbeta.search.wall import STIFF


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(solve: Callable[..., Estimate], problems: Any, *rest: Any) -> Estimate:
    """``solve(problems, *rest)`` for a batch, whose members have a ``box`` and ``objectives``."""
    return solve(problems, *rest)


@differentiable.defjvp
@broadcasting
def _implicit_jvp(solve: Callable[..., Estimate], primals: tuple, tangents: tuple) -> tuple:
    found = differentiable(solve, *primals)
    step, (log_likelihood, objective), covariance = jax.vmap(_changes)(
        primals[0], tangents[0], found
    )
    masks = found.interior, found.trusted, found.status
    interior, trusted, status = (np.zeros(leaf.shape, jax.dtypes.float0) for leaf in masks)
    return found, Estimate(step, log_likelihood, objective, covariance, interior, trusted, status)


@jit
def _changes(problem: Any, change: Any, found: Estimate) -> tuple[Array, Array, Array]:
    """The score stays zero in the interior parameters; those on an edge stay there."""
    at, free = found.parameters, found.interior
    covariance = jnp.where(jnp.isfinite(found.covariance), found.covariance, 0)

    def score(parameters: Array, problem: Any) -> Array:
        return jnp.where(free, jax.grad(lambda at: problem.objectives(at, STIFF)[1])(parameters), 0)

    def along(function: Callable, step: Array) -> Any:
        return jax.jvp(function, (at, problem), (step, change))[1]

    imposed = jnp.where(problem.box.fixed, change.box.lower, 0)
    step = imposed + jnp.sum(covariance * along(score, imposed), axis=1)
    gains = along(lambda parameters, problem: problem.objectives(parameters, 0.0), step)
    bend = jnp.where(free, along(jax.jacfwd(score), step), 0)
    return step, gains, matmul(matmul(covariance, bend), covariance)
