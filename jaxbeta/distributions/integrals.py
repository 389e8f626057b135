"""Expectations that are not rational in the parameters: other moments, and entropy."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta.distributions.quadrature import covering
from jaxbeta.law import Law, mean_slope
from jaxbeta.numerics.tracing import jit
from jaxbeta.numerics.trees import promote
from jaxbeta.special import limits
from jaxbeta.special.beta import log_density_at_centre, mean_logs


def _guarded(law: Law, value: Array) -> Array:
    return limits.INTEGRALS.guard(value, law.alpha, law.beta)


@jit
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
def shifted_moment(law: Law, shift: Array, power: float) -> Array:
    """E[(shift + X)^power], where the base keeps one sign."""
    law, shift = promote((law, shift))
    law = jax.tree.map(lambda leaf: leaf + jnp.zeros_like(shift), law)
    nodes, weights = covering(law, law.alpha)
    masses = weights * jnp.exp(nodes.log_density)
    return _guarded(law, jnp.sum(masses * (shift + nodes.x.p) ** power, axis=0))


@jit
def mean_log_slope(law: Law) -> Array:
    """E[log J(P)]."""
    nodes, weights = covering(law, law.alpha)
    return _guarded(law, jnp.sum(weights * jnp.exp(nodes.log_density) * nodes.log_slope, axis=0))


@jit
def entropy(law: Law) -> Array:
    a, b = law.alpha, law.beta
    mean_p, mean_q = mean_logs(a, b)
    value = -log_density_at_centre(a, b) - (a - 1) * mean_p - (b - 1) * mean_q
    if law.family.jacobian:
        return value + mean_log_slope(law) if law.family.degree > 1 else value
    # Weighting by J moves E[log p] and E[log q] by the derivatives of log E[J] in α and β.
    normaliser, change = jax.jvp(lambda a, b: mean_slope(a, b, law.cubic), (a, b), (a - 1, b - 1))
    return limits.MOMENTS.guard(value + jnp.log(normaliser) - change / normaliser, a, b)
