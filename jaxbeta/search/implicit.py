"""Derivatives of a fit in its data, by the implicit function theorem at the maximum."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxbeta.likelihoods.profiled import PointLikelihood
from jaxbeta.numerics.tracing import broadcasting, jit
from jaxbeta.search.estimate import Estimate, estimate_rows
from jaxbeta.search.protocol import STIFF


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_rows(
    optimizer: optax.GradientTransformation, likelihood: PointLikelihood, valid: Array
) -> Estimate:
    """``estimate_rows`` with a full search on the valid rows, and no derivative on the others."""
    return estimate_rows(
        likelihood, optimizer, jax.vmap(lambda row: row.start())(likelihood), valid
    )


@differentiable_rows.defjvp
@broadcasting
def _implicit_jvp(
    optimizer: optax.GradientTransformation, primals: tuple, tangents: tuple
) -> tuple:
    found = differentiable_rows(optimizer, *primals)
    changes = jax.vmap(_changes)(primals[0], tangents[0], found)
    interior, status = (np.zeros(leaf.shape, jax.dtypes.float0) for leaf in found[3:])
    return found, Estimate(*changes, interior, status)  # type: ignore[call-arg]


@jit
def _changes(
    likelihood: PointLikelihood, change: PointLikelihood, found: Estimate
) -> tuple[Array, ...]:
    """The score stays zero in the interior parameters; those on an edge stay there."""
    at, free = found.parameters, found.interior
    covariance = jnp.where(jnp.isfinite(found.covariance), found.covariance, 0)

    def score(parameters: Array, likelihood: PointLikelihood) -> Array:
        return jnp.where(free, jax.grad(likelihood.objective)(parameters, STIFF), 0)

    def along(function: object, step: Array) -> Array:
        return jax.jvp(function, (at, likelihood), (step, change))[1]  # type: ignore[arg-type]

    imposed = jnp.where(likelihood.box.lower == likelihood.box.upper, change.box.lower, 0)
    step = imposed + jnp.sum(covariance * along(score, imposed), axis=1)
    gain = along(lambda parameters, likelihood: likelihood.objective(parameters, 0.0), step)
    bend = jnp.where(free, along(jax.jacfwd(score), step), 0)
    return step, gain, jnp.einsum("ij,jk,kl->il", covariance, bend, covariance, precision="highest")
