"""The KL divergences that NumPyro has for its Beta, registered for ours on import."""

from itertools import product
from typing import Any

from jax import Array
from numpyro import distributions

from jaxbeta.distributions.families import Beta
from jaxbeta.numerics.tracing import broadcasting, jit
from jaxbeta.numerics.trees import as_floats
from jaxbeta.special import limits
from jaxbeta.special.beta import centre, log_density, log_density_at_centre, mean_logs


def _between_betas(p: Any, q: Any) -> Array:
    return _divergence(p.concentration1, p.concentration0, q.concentration1, q.concentration0)


@jit
def _divergence(*shapes: Any) -> Array:
    """Both densities are expanded about the first one's centre."""
    a, b, c, d = as_floats(*shapes)
    mean_p, mean_q = mean_logs(a, b)
    at_centre = log_density_at_centre(a, b) - log_density(c, d, centre(a, b))
    return limits.INTEGRALS.guard(at_centre + (a - c) * mean_p + (b - d) * mean_q, a, b, c, d)


@broadcasting
def _from_kumaraswamy(p: distributions.Kumaraswamy, q: Any) -> Array:
    """NumPyro's own series, with the number of terms that ``p`` sets."""
    return distributions.kl_divergence(p, distributions.Beta(q.alpha, q.beta, validate_args=False))


for _pair in product((Beta, distributions.Beta), repeat=2):
    if Beta in _pair:
        distributions.kl_divergence.add(_pair, _between_betas)
distributions.kl_divergence.add((distributions.Kumaraswamy, Beta), _from_kumaraswamy)
