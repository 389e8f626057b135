"""The entropy. It is in closed form but for E[log J], which Q-beta and C-beta need."""

import jax
from jax import Array, lax

from jaxbeta.law import Law, mean_slope
from jaxbeta.numerics import panels
from jaxbeta.numerics.elementary import log
from jaxbeta.properties import domains
from jaxbeta.properties.quadrature import LogitDensity
from jaxbeta.runtime.tracing import jit
from jaxbeta.special import limits
from jaxbeta.special.beta import log_density_at_centre, mean_logs

_NODES_PER_PANEL = {"float32": 7, "float64": 14}


@jit
def entropy(law: Law) -> Array:
    a, b = law.alpha, law.beta
    mean_p, mean_q = mean_logs(a, b)
    value = -log_density_at_centre(a, b) - (a - 1) * mean_p - (b - 1) * mean_q
    if law.family.jacobian:
        return value + mean_log_slope(law) if law.family.degree > 1 else value
    # Weighting by J moves E[log p] and E[log q] by the derivatives of log E[J] in α and β.
    normaliser, change = jax.jvp(lambda a, b: mean_slope(a, b, law.cubic), (a, b), (a - 1, b - 1))
    return limits.MOMENTS.guard(value + log(normaliser) - change / normaliser, a, b)


@jit
def mean_log_slope(law: Law) -> Array:
    """E[log J(P)]. A typical value is taken out first, so a narrow peak leaves little to sum."""
    typical = lax.stop_gradient(log(mean_slope(law.alpha, law.beta, law.cubic)))
    nodes = _NODES_PER_PANEL[typical.dtype.name]
    rest = panels.integrate(_excess, (LogitDensity.of(law), typical), domains.over_mass(law), nodes)
    return limits.INTEGRALS.guard(typical + rest, law.alpha, law.beta)


def _excess(parameters: tuple[LogitDensity, Array], logit: Array) -> Array:
    density, typical = parameters
    nodes = density.at(logit)
    return nodes.density * (nodes.log_slope - typical)
