"""Derivatives of a fit in its data, by the implicit function theorem at the maximum.

Let s(θ, d) be the objective's gradient in the interior parameters, for data d, and let Σ be minus
the inverse of its Jacobian in them. At the maximum s = 0, whatever the data. So

    dθ = Σ ds,    where ds is taken with the interior parameters held still;
    dΣ = Σ dH Σ,  where H is the Hessian, and dH follows both θ and the data.

A fixed parameter moves as the value that it is fixed at does, and one on an edge stays there.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.fitting.search.estimate import Estimate
from jaxbeta.fitting.search.layout import Box
from jaxbeta.fitting.search.spikes import STIFF
from jaxbeta.runtime.arrays import Flags, Floats, matmul
from jaxbeta.runtime.tracing import broadcasting, jit


class Differentiable(Protocol):
    """A pytree of data, whose objective JAX can differentiate."""

    @property
    def box(self) -> Box: ...

    def log_likelihood_and_objective(
        self, parameters: Array, stiffness: float
    ) -> tuple[Floats, Floats]: ...


Problems = TypeVar("Problems", bound=Differentiable)


def differentiable(
    solve: Callable[[Problems, Flags], Estimate], problems: Problems, explores: Flags
) -> Estimate:
    """``solve(problems, explores)``, for a batch on one leading axis."""
    return jax.vmap(with_derivatives)(problems, solve(lax.stop_gradient(problems), explores))


@jax.custom_jvp
def with_derivatives(problem: Differentiable, estimate: Estimate) -> Estimate:
    """The estimate of one problem, which was found behind a ``stop_gradient``."""
    return estimate


@with_derivatives.defjvp
@broadcasting
def _implicit_jvp(
    primals: tuple[Differentiable, Estimate], tangents: tuple[Differentiable, Estimate]
) -> tuple[Estimate, Estimate]:
    (problem, _), (change, _) = primals, tangents
    estimate = with_derivatives(*primals)
    step, (log_likelihood, objective), covariance = _changes(problem, change, estimate)
    discrete = jax.tree.map(lambda leaf: np.zeros(leaf.shape, jax.dtypes.float0), estimate)
    return estimate, discrete._replace(
        parameters=step, log_likelihood=log_likelihood, objective=objective, covariance=covariance
    )


@jit
def _changes(
    problem: Differentiable, change: Differentiable, estimate: Estimate
) -> tuple[Array, tuple[Array, Array], Floats]:
    """Those in the parameters, in the log-likelihood and objective, and in the covariance."""
    at, free = estimate.parameters, estimate.interior
    covariance = jnp.where(jnp.isfinite(estimate.covariance), estimate.covariance, 0)

    def score(parameters: Array, problem: Differentiable) -> Array:
        def objective(parameters: Array) -> Floats:
            return problem.log_likelihood_and_objective(parameters, STIFF)[1]

        return jnp.where(free, jax.grad(objective)(parameters), 0)

    def heights(parameters: Array, problem: Differentiable) -> tuple[Floats, Floats]:
        return problem.log_likelihood_and_objective(parameters, 0.0)

    imposed = jnp.where(problem.box.fixed, change.box.lower, 0)
    _, of_score = jax.jvp(score, (at, problem), (imposed, change))
    step = imposed + jnp.sum(covariance * of_score, axis=1)
    _, gains = jax.jvp(heights, (at, problem), (step, change))
    _, of_hessian = jax.jvp(jax.jacfwd(score), (at, problem), (step, change))
    return step, gains, matmul(matmul(covariance, jnp.where(free, of_hessian, 0)), covariance)
