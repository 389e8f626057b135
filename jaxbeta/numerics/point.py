"""A position in the unit interval that keeps its digits at both ends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta.numerics.elementary import log
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.tracing import broadcasting


class Point(NamedTuple):
    """p, q = 1 − p, and log(p / q).

    Derivative rules read the tangent of ``logit``, which stays of ordinary size where 1/p would
    overflow. Its value is seldom needed, and XLA then drops it.
    """

    p: Array
    q: Array
    logit: Array

    @classmethod
    def of(cls, p: Array, q: Array | None = None) -> "Point":
        q = 1 - p if q is None else q
        return cls(p, q, log(jnp.where(p > 0, p, 1)) - log(jnp.where(q > 0, q, 1)))

    @classmethod
    def from_logit(cls, logit: Array) -> "Point":
        return _from_logit(logit)

    def mirrored(self) -> "Point":
        return Point(self.q, self.p, -self.logit)


@jax.custom_jvp
def _from_logit(logit: Array) -> Point:
    return Point(1 / (1 + jnp.exp(-logit)), 1 / (1 + jnp.exp(logit)), logit)


@_from_logit.defjvp
@broadcasting
def _from_logit_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Point, Point]:
    """d logit = dp / p + dp / q = dp / pq, since dq = −dp and p + q = 1."""
    point = _from_logit(*primals)
    dp = point.p * point.q * tangents[0]
    return point, Point(dp, -dp, tangents[0])


def logit_limit(like: Floats) -> float:
    """The largest |logit| at which p and q are normal numbers, with room to divide by a slope."""
    return -0.6931 * (jnp.finfo(like.dtype).minexp + 4)
