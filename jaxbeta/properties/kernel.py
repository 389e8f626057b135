"""A law's density along the logit of its parent, for integrands that must be cheap."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.law import Law, mean_slope
from jaxbeta.numerics.elementary import log
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.fusion import stored
from jaxbeta.special.beta import centre, log_kernel, logs_over_centre


class Kernel(NamedTuple):
    """The law, with all that does not depend on the point worked out once.

    The density of logit P is exp(α log p + β log q + log_height), times J if there is a tilt. The
    two logarithms are measured from a centre that derivatives leave where it is.
    """

    law: Law
    centre_shapes: tuple[Array, Array]
    log_height: Array
    orders: tuple[Array, Array]  # ``Cubic.order`` at each end
    span: tuple[Array, Array]  # the logits between which x and 1 − x are far from underflow

    @classmethod
    def of(cls, law: Law) -> "Kernel":
        a, b, cubic = law.alpha, law.beta, law.cubic
        still = lax.stop_gradient((a, b))
        log_height = log_kernel(a, b, centre(*still))
        if law.tilt is not None:
            log_height -= log(mean_slope(a, b, cubic))
        orders = cubic.order.astype(a.dtype), cubic.mirrored().order.astype(a.dtype)
        first = Point.of(jnp.full(law.shape, jnp.finfo(a.dtype).tiny ** 0.7, a.dtype))
        low, high = (lax.stop_gradient(law).pull(x)[0].logit for x in (first, first.mirrored()))
        return cls(law, still, log_height, orders, (low, high))

    def at(self, logit: Array) -> "Node":
        """Outside the span the point is held back, and the logarithms go on as straight lines."""
        first, last = self.span
        point = Point.from_logit(jnp.clip(logit, first, last))
        past = jnp.minimum(logit - first, 0), jnp.minimum(last - logit, 0)
        return self.node(point, self.law.cubic.slope(point.p, point.q), past)

    def node(self, point: Point, slope: Array, past: tuple[Array, Array]) -> "Node":
        log_p, log_q = logs_over_centre(*self.centre_shapes, point)
        log_p, log_q = stored(log_p + past[0]), stored(log_q + past[1])
        slope = jnp.where(slope > 0, slope, jnp.finfo(slope.dtype).eps)
        flattening = (self.orders[0] - 1) * past[0] + (self.orders[1] - 1) * past[1]
        exponent = self.law.alpha * log_p + self.law.beta * log_q + self.log_height
        if self.law.tilt is None:
            density = jnp.exp(exponent)
        else:
            exponent += flattening
            density = jnp.exp(exponent) * slope
        return Node(point, past, log_p, log_q, slope, flattening, exponent, density)


class Node(NamedTuple):
    """A kernel at some points."""

    point: Point
    past: tuple[Array, Array]  # what holding the point back took from log p and from log q
    log_p: Array
    log_q: Array
    slope: Array  # never 0
    flattening: Array  # what holding the point back took from log J
    exponent: Array  # the log of the density, less that of ``slope`` if there is a tilt
    density: Array
