"""The beta function, the incomplete beta function and its inverse, in pure JAX."""

from jaxbeta.special.beta import betaln
from jaxbeta.special.incomplete import betainc, log_betainc
from jaxbeta.special.inverse import betaincinv

__all__ = ["betainc", "betaincinv", "betaln", "log_betainc"]
