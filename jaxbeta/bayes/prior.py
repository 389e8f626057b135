"""The prior on α and β. No integral depends on its form."""

import math

from jaxbeta.numerics.elementary import log
from jaxbeta.runtime.arrays import Floats, on_host, xp

_MEAN, _DEVIATION = 3.0, 3.0  # of s


def log_shape_prior(p: Floats, q: Floats, s: Floats) -> Floats:
    """The density of z = log(α / β) and s = log(α + β), where p and q are α and β over their sum.

    p is uniform, and s is normal.
    """
    normal = -(((s - _MEAN) / _DEVIATION) ** 2) / 2 - math.log(_DEVIATION * math.sqrt(2 * math.pi))
    return normal + (xp.log if on_host((p, q)) else log)(p * q)
