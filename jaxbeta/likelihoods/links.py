"""Link functions. Each is the quantile function of a distribution on the real line."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxbeta.numerics.arrays import special, xp


class Link(NamedTuple):
    forward: Callable[[Any], Any]
    # At a linear predictor: log p, log q, the log-density, and the derivative of that.
    logs: Callable[[Any], tuple[Any, Any, Any, Any]] | None

    def logit(self, predictor: Any) -> tuple[Any, Any, Any]:
        """The logit of the location, and its first two derivatives in the predictor."""
        if self.logs is None:
            return predictor, 1, 0
        log_p, log_q, log_density, tilt = self.logs(predictor)
        over_p, over_q = xp.exp(log_density - log_p), xp.exp(log_density - log_q)
        return log_p - log_q, over_p + over_q, over_p * (tilt - over_p) + over_q * (tilt + over_q)


def _normal(z: Any) -> tuple[Any, Any, Any, Any]:
    return special.log_ndtr(z), special.log_ndtr(-z), -(z * z + math.log(2 * math.pi)) / 2, -z


def _least_extreme(z: Any) -> tuple[Any, Any, Any, Any]:
    rate = xp.exp(z)
    return xp.log(-xp.expm1(-rate)), -rate, z - rate, 1 - rate


def _greatest_extreme(z: Any) -> tuple[Any, Any, Any, Any]:
    log_q, log_p, log_density, tilt = _least_extreme(-z)
    return log_p, log_q, log_density, -tilt


def _cauchy(z: Any) -> tuple[Any, Any, Any, Any]:
    log_p, log_q = (xp.log(xp.arctan2(xp.ones_like(z), side) / math.pi) for side in (-z, z))
    return log_p, log_q, -xp.log(math.pi * (1 + z * z)), -2 * z / (1 + z * z)


LINKS = {
    "logit": Link(special.logit, None),
    "probit": Link(special.ndtri, _normal),
    "cloglog": Link(lambda p: xp.log(-xp.log1p(-p)), _least_extreme),
    "loglog": Link(lambda p: -xp.log(-xp.log(p)), _greatest_extreme),
    "cauchit": Link(lambda p: xp.tan(math.pi * (p - 0.5)), _cauchy),
}
