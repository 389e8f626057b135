"""The moments that are not rational in the parameters."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta.law import Law
from jaxbeta.properties.quadrature import covering
from jaxbeta.runtime.slices import in_slices
from jaxbeta.runtime.tracing import jit
from jaxbeta.runtime.trees import promote
from jaxbeta.special import limits


def _guarded(law: Law, value: Array) -> Array:
    return limits.INTEGRALS.guard(value, law.alpha, law.beta)


@jit
@in_slices
def product_moment(law: Law, power: Array | float, rest_power: Array | float = 0.0) -> Array:
    """E[X^power (1 − X)^rest_power] for rest_power ≥ 0; infinite where it diverges."""
    law, power, rest_power = promote((law, power, rest_power))
    order = law.cubic.order
    rate = law.alpha + (0 if law.family.jacobian else order - 1)
    rate += power * (order if law.family.degree > 1 else 1)
    diverges = rate <= 0
    nodes, weights = covering(law, jnp.where(diverges, law.alpha, rate))
    exponent = jnp.where(diverges, 0, power) * nodes.log_x + rest_power * nodes.log_rest
    value = jnp.sum(weights * jnp.exp(nodes.log_density + exponent), axis=0)
    return _guarded(law, jnp.where(diverges, jnp.inf, value))


@jit
@in_slices
def shifted_moment(law: Law, shift: Array, power: float) -> Array:
    """E[(shift + X)^power], where the base keeps one sign."""
    law, shift = promote((law, shift))
    law = jax.tree.map(lambda leaf: leaf + jnp.zeros_like(shift), law)
    nodes, weights = covering(law, law.alpha)
    masses = weights * jnp.exp(nodes.log_density)
    return _guarded(law, jnp.sum(masses * (shift + nodes.x.p) ** power, axis=0))
