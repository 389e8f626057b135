"""Gauss-Legendre quadrature over the logit of the parent P, in which every tail is exponential."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.law import Law, mean_slope
from jaxbeta.numerics.elementary import log
from jaxbeta.numerics.point import Point, logit_limit
from jaxbeta.runtime.fusion import stored
from jaxbeta.special.beta import centre, log_kernel, logs_over_centre


class Nodes(NamedTuple):
    """A law at some logits of P, which run along the first axis. XLA drops what is not used."""

    point: Point
    slope: Array  # never 0
    x: Point
    past: tuple[Array, Array]  # what holding the point back took from log p and from log q
    beyond: tuple[Array, Array]  # and from log x and from log(1 − x)
    logs: tuple[Array, Array]  # log p and log q, less their values at the centre
    log_slope: Array
    exponent: Array  # ``log_density``, less the log of ``slope`` if there is a tilt
    log_density: Array  # of the logit
    density: Array

    @classmethod
    def of(cls, law: Law, logit: Array) -> "Nodes":
        """Points are held back where p³ would underflow, so that second derivatives are finite."""
        limit = jnp.asarray(logit_limit(logit) / 3.2, logit.dtype)
        return LogitDensity.between(law, -limit, limit).at(logit)

    @property
    def log_x(self) -> Array:
        return log(self.x.p) + self.beyond[0]

    @property
    def log_rest(self) -> Array:
        return log(self.x.q) + self.beyond[1]


class LogitDensity(NamedTuple):
    """A law, with all that does not depend on the point worked out once.

    The density of logit P is exp(α log p + β log q + log_height), times J if there is a tilt. The
    two logarithms are measured from a centre that derivatives leave where it is. Past the
    ``limits``, the point is held back and the logarithms go on as straight lines.
    """

    law: Law
    centre_shapes: tuple[Array, Array]
    log_height: Array
    orders: tuple[Array, Array]  # ``Cubic.order`` at each end
    limits: tuple[Array, Array]

    @classmethod
    def of(cls, law: Law) -> "LogitDensity":
        """With limits as far out as x and 1 − x allow."""
        dtype = law.alpha.dtype
        first = Point.of(jnp.full(law.shape, jnp.finfo(dtype).tiny ** 0.7, dtype))
        low, high = (lax.stop_gradient(law).pull(x)[0].logit for x in (first, first.mirrored()))
        return cls.between(law, low, high)

    @classmethod
    def between(cls, law: Law, low: Array, high: Array) -> "LogitDensity":
        a, b, cubic = law.alpha, law.beta, law.cubic
        still = lax.stop_gradient((a, b))
        log_height = log_kernel(a, b, centre(*still))
        if law.tilt is not None:
            log_height -= log(mean_slope(a, b, cubic))
        orders = cubic.order.astype(a.dtype), cubic.mirrored().order.astype(a.dtype)
        return cls(law, still, log_height, orders, (low, high))

    def at(self, logit: Array) -> Nodes:
        first, last = self.limits
        point = Point.from_logit(jnp.clip(logit, first, last))
        past = jnp.minimum(logit - first, 0), jnp.minimum(last - logit, 0)
        return self.nodes(point, self.law.cubic.slope(point.p, point.q), past)

    def nodes(self, point: Point, slope: Array, past: tuple[Array, Array]) -> Nodes:
        law, (under, over), (left, right) = self.law, past, self.orders
        log_p, log_q = logs_over_centre(*self.centre_shapes, point)
        logs = log_p, log_q = stored(log_p + under), stored(log_q + over)
        slope = jnp.where(slope > 0, slope, jnp.finfo(slope.dtype).eps)
        flattening = (left - 1) * under + (right - 1) * over
        exponent = law.alpha * log_p + law.beta * log_q + self.log_height
        if law.tilt is None:
            log_density, density = exponent, jnp.exp(exponent)
        else:
            exponent += flattening
            log_density, density = exponent + log(slope), jnp.exp(exponent) * slope
        beyond = (left * under, right * over) if law.family.degree > 1 else past
        return Nodes(
            point,
            slope,
            law.push(point),
            past,
            beyond,
            logs,
            log(slope) + flattening,
            exponent,
            stored(log_density),
            density,
        )


def along_first_axis(values: np.ndarray, like: Array) -> Array:
    """Constants on a new first axis, to broadcast against ``like``."""
    return jnp.asarray(values, like.dtype).reshape(-1, *(1,) * like.ndim)


def gauss_legendre(edges: Array, order: int) -> tuple[Array, Array]:
    """Nodes and weights for the panels between successive entries on the first axis."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    start, width = edges[:-1], jnp.diff(edges, axis=0)
    points = start + width * along_first_axis((nodes + 1) / 2, start)
    masses = width * along_first_axis(weights / 2, start)
    shape = (order * len(start), *edges.shape[1:])
    return points.reshape(shape), masses.reshape(shape)


def covering(law: Law, left_rate: Array) -> tuple[Nodes, Array]:
    """Nodes and weights for a smooth integrand that falls off as exp(left_rate × logit)."""
    logit, weights = gauss_legendre(covering_edges(law, left_rate), 14)
    return Nodes.of(law, logit), weights


def covering_edges(law: Law, left_rate: Array) -> Array:
    """Panels widen geometrically away from the bulk, and narrow towards a dip."""
    frozen, a = lax.stop_gradient((law, jnp.broadcast_to(left_rate, law.shape)))
    b, cubic = frozen.beta, frozen.cubic
    bulk, width = jnp.log((a + 1) / (b + 1)), jnp.sqrt(1 / (a + 1) + 1 / (b + 1))
    rungs = along_first_axis(np.linspace(0, 1, 37), bulk)
    left, right = (
        width * jnp.sinh(rungs * jnp.arcsinh(10 + 45 / (rate * width))) for rate in (a, b)
    )
    dip = jnp.where(cubic.dips, jnp.log(cubic.dip[0] / cubic.dip[1]), bulk)
    steps = along_first_axis(np.outer([-6, 6], 0.35 ** np.arange(20)), bulk)
    return jnp.sort(jnp.concatenate([bulk - left, bulk + right[1:], dip + steps]), axis=0)
