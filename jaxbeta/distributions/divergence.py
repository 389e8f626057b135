"""The KL divergence between betas, ours and NumPyro's, registered with NumPyro on import."""

from itertools import product
from typing import Any

from jax import Array
from numpyro import distributions

from jaxbeta.distributions.families import Beta
from jaxbeta.numerics.elementary import log1p
from jaxbeta.numerics.trees import as_floats
from jaxbeta.special.beta import betaln
from jaxbeta.special.stirling import digamma_remainder


def _between_betas(p: Any, q: Any) -> Array:
    a, b, c, d = as_floats(p.concentration1, p.concentration0, q.concentration1, q.concentration0)
    mean_log = digamma_remainder(a) - digamma_remainder(a + b) - log1p(b / a)
    mean_log_rest = digamma_remainder(b) - digamma_remainder(a + b) - log1p(a / b)
    return betaln(c, d) - betaln(a, b) + (a - c) * mean_log + (b - d) * mean_log_rest


for _pair in product((Beta, distributions.Beta), repeat=2):
    if Beta in _pair:
        distributions.kl_divergence.add(_pair, _between_betas)
