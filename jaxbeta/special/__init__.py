"""The beta function, the incomplete beta function and its inverse, in pure JAX.

Read ``beta`` first, and then ``incomplete`` and ``inverse``. The other files serve those three.
"""

from jaxbeta.special.beta import betaln
from jaxbeta.special.incomplete import betainc, betaincc, log_betainc
from jaxbeta.special.inverse import betainccinv, betaincinv

__all__ = ["betainc", "betaincc", "betainccinv", "betaincinv", "betaln", "log_betainc"]
