"""Link functions. Each is the quantile function of a distribution on the real line.

A new link is a name in ``LinkName`` and a ``Link`` in ``LINKS``: its quantile function, and its
``LinkLogs``. Results store the name, so a link has no parameters of its own. Both functions must
run in NumPy and under a trace. ``xp`` and ``xp_special`` have what NumPy or SciPy shares with JAX,
and ``jaxbeta.special`` has the tails of the beta, and so of Student's t. Predictions with random
effects take no link to be sharper than these: see ``_OF_LINKS`` in ``groups/mixed_rows.py``.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

from jaxbeta.runtime.arrays import Floats, xp, xp_special

LinkName: TypeAlias = Literal["logit", "probit", "cloglog", "loglog", "cauchit"]


class LinkLogs(NamedTuple):
    """The logarithms of a link's tails and density, at a linear predictor."""

    p: Floats  # below
    q: Floats  # above
    density: Floats
    density_slope: Floats  # the derivative of the log-density


class Logit(NamedTuple):
    """The logit of the target, and its first two derivatives in the predictor."""

    value: Floats
    rate: Floats | float
    bend: Floats | float


class Link(NamedTuple):
    forward: Callable[[Floats], Floats]  # the quantile function
    logs: Callable[[Floats], LinkLogs] | None  # None for the logit itself

    @property
    def is_logit(self) -> bool:
        return self.logs is None

    def logit(self, predictor: Floats) -> Logit:
        """With the density f, the rate of log p − log q is f / p + f / q.

        The rate of f / p is (f / p)(f′ / f − f / p), and that of f / q is (f / q)(f′ / f + f / q).
        """
        if self.logs is None:
            return Logit(predictor, 1, 0)
        logs = self.logs(predictor)
        over_p, over_q = xp.exp(logs.density - logs.p), xp.exp(logs.density - logs.q)
        bend = over_p * (logs.density_slope - over_p) + over_q * (logs.density_slope + over_q)
        return Logit(logs.p - logs.q, over_p + over_q, bend)


def _normal(z: Floats) -> LinkLogs:
    return LinkLogs(
        xp_special.log_ndtr(z), xp_special.log_ndtr(-z), -(z * z + math.log(2 * math.pi)) / 2, -z
    )


def _least_extreme(z: Floats) -> LinkLogs:
    rate = xp.exp(z)
    return LinkLogs(xp.log(-xp.expm1(-rate)), -rate, z - rate, 1 - rate)


def _greatest_extreme(z: Floats) -> LinkLogs:
    mirrored = _least_extreme(-z)
    return LinkLogs(mirrored.q, mirrored.p, mirrored.density, -mirrored.density_slope)


def _cauchy(z: Floats) -> LinkLogs:
    log_p, log_q = (xp.log(xp.arctan2(xp.ones_like(z), side) / math.pi) for side in (-z, z))
    return LinkLogs(log_p, log_q, -xp.log(math.pi * (1 + z * z)), -2 * z / (1 + z * z))


LINKS: dict[LinkName, Link] = {
    "logit": Link(xp_special.logit, None),
    "probit": Link(xp_special.ndtri, _normal),
    "cloglog": Link(lambda p: xp.log(-xp.log1p(-p)), _least_extreme),
    "loglog": Link(lambda p: -xp.log(-xp.log(p)), _greatest_extreme),
    "cauchit": Link(lambda p: xp.tan(math.pi * (p - 0.5)), _cauchy),
}
