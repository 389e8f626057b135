"""The Kullback-Leibler divergence of one law from another."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.cubic import Cubic
from jaxbeta.densities import map_scores
from jaxbeta.law import Law
from jaxbeta.numerics import panels
from jaxbeta.numerics.elementary import log
from jaxbeta.numerics.point import Point
from jaxbeta.properties import domains
from jaxbeta.properties.quadrature import LogitDensity, Nodes
from jaxbeta.runtime.fusion import quotient, stored
from jaxbeta.runtime.tracing import broadcasting, jit, jit_with_static
from jaxbeta.runtime.trees import promote
from jaxbeta.special import limits
from jaxbeta.special.beta import centre, log_density, log_density_at_centre, mean_logs

_NODES_PER_PANEL = {"float32": 6, "float64": 11}


@jit_with_static(2)
def divergence(first: Law, second: Law, may_be_flat: bool = True) -> Array:
    """The expectation of log(first's density / second's) under the first.

    It compiles sooner if it is known that the second has no ``shortfall``.
    """
    first, second = promote((first, second))
    if first.is_plain and second.is_plain:
        value = _between_betas(first.alpha, first.beta, second.alpha, second.beta)
    elif second.family.degree < 3 or not may_be_flat:
        value = _by_quadrature(first, second)
    else:
        value = _with_any_dip_raised(first, second)
    # Between laws that are all but equal, rounding must not make it negative.
    value -= lax.stop_gradient(jnp.minimum(value, 0))
    return limits.INTEGRALS.guard(value, first.alpha, first.beta, second.alpha, second.beta)


@jit
def divergence_within(first: Law, second: Law, gaps: tuple[Array, Array]) -> Array:
    """The same, if the first's interval is the second's, less these shares of it at each end."""
    shape = jnp.broadcast_shapes(first.shape, second.shape, *map(jnp.shape, gaps))
    spread = partial(jnp.broadcast_to, shape=shape)
    first, second, gaps = jax.tree.map(spread, promote((first, second, gaps)))
    overhangs = (gaps[0] < 0) | (gaps[1] < 0)
    gaps = jnp.where(overhangs, 0.25, gaps[0]), jnp.where(overhangs, 0.25, gaps[1])
    domain = domains.over_mass(first, *domains.branch_points(second, first, gaps))
    parameters = LogitDensity.of(first), LogitDensity.of(second), gaps
    nodes = _NODES_PER_PANEL[first.alpha.dtype.name]
    value = jnp.where(overhangs, jnp.inf, panels.integrate(_within, parameters, domain, nodes))
    return limits.INTEGRALS.guard(value, first.alpha, first.beta, second.alpha, second.beta)


def _within(
    parameters: tuple[LogitDensity, LogitDensity, tuple[Array, Array]], logit: Array
) -> Array:
    def log_density_of_x(law: Law, nodes: Nodes) -> Array:
        return nodes.exponent + log(_factor(law, nodes)) - nodes.log_x - nodes.log_rest

    first, second, gaps = parameters
    own, width = first.at(logit), 1 - (gaps[0] + gaps[1])
    x = Point.of(gaps[0] + width * own.x.p, gaps[1] + width * own.x.q)
    under, over = ((gaps[end] == 0) * own.beyond[end] / second.orders[end] for end in (0, 1))
    other = second.nodes(*second.law.pull(x), (under, over))
    log_ratio = log_density_of_x(first.law, own) - log_density_of_x(second.law, other)
    return own.density * (log_ratio - log(width))


def _between_betas(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Both densities are expanded about the first one's centre."""
    mean_p, mean_q = mean_logs(a, b)
    at_centre = log_density_at_centre(a, b) - log_density(c, d, centre(a, b))
    return at_centre + (a - c) * mean_p + (b - d) * mean_q


def shortfall(cubic: Cubic) -> Array:
    """How far the slope at its dip is below one that the type can resolve."""
    # With this power, rounding and the raising itself cost the derivatives about as much.
    enough = jnp.finfo(cubic.least.dtype).eps ** 0.4 * jnp.minimum(cubic.left, cubic.right) / 3
    return jnp.where(cubic.dips, jnp.maximum(enough - cubic.least, 0), 0)


def _with_any_dip_raised(first: Law, second: Law) -> Array:
    """A dip that is all but flat is narrower in x than the floats, and the derivatives' integrands
    have a pole there. They change little with the dip, and are taken with it slightly raised."""
    cubic, lift = second.cubic, shortfall(second.cubic)
    # This mixes the map with the identity, all of whose coefficients are 1.
    raised = Cubic(*(field + lax.stop_gradient(lift * (1 - field)) for field in cubic))
    value = _by_quadrature(first, dataclasses.replace(second, cubic=raised))

    first, second, lift, near = lax.stop_gradient((first, second, lift, value))
    exact = lax.cond(jnp.any(lift > 0), lambda: _by_quadrature(first, second), lambda: near)
    return value + jnp.where(lift > 0, exact - near, 0)


@jit
def _by_quadrature(first: Law, second: Law) -> Array:
    domain = domains.over_mass(first, *domains.branch_points(second, seen_from=first))
    nodes = _NODES_PER_PANEL[first.alpha.dtype.name]
    return panels.integrate(
        _integrand, (LogitDensity.of(first), LogitDensity.of(second)), domain, nodes
    )


class _Pair(NamedTuple):
    """Both laws at the x that a logit of the first one's parent is sent to."""

    own: Nodes
    other: Nodes
    log_ratio: Array  # of their densities

    @classmethod
    def at(cls, first: LogitDensity, second: LogitDensity, logit: Array) -> "_Pair":
        own = first.at(logit)
        # Towards an end x is a power of each parent, so the second runs on in proportion.
        under, over = (own.past[end] * (first.orders[end] / second.orders[end]) for end in (0, 1))
        other = second.nodes(*second.law.pull(own.x), (under, over))
        factors = quotient(_factor(first.law, own), _factor(second.law, other))
        return cls(own, other, stored(own.exponent - other.exponent + log(factors)))


def _factor(law: Law, nodes: Nodes) -> Array:
    """The density of logit X over exp(nodes.exponent). It levels off in both tails, where the
    densities of X itself would be huge and cancel."""
    if law.is_plain:
        return jnp.ones_like(nodes.slope)
    chords = law.cubic.chords(nodes.point.p, nodes.point.q)
    return quotient(chords, nodes.slope) if law.family.jacobian else chords


@jax.custom_jvp
@broadcasting
def _integrand(densities: tuple[LogitDensity, LogitDensity], logit: Array) -> Array:
    pair = _Pair.at(*densities, logit)
    return pair.own.density * pair.log_ratio


@_integrand.defjvp
@broadcasting
def _integrand_jvp(
    primals: tuple[tuple[LogitDensity, LogitDensity], Array],
    tangents: tuple[tuple[LogitDensity, LogitDensity], Array],
) -> tuple[Array, Array]:
    """One coefficient for each parameter, which halves the work of automatic differentiation.

    With w the density and g the log-ratio, d(wg) = w (g d log w + dg). The first's exponent is in
    both log w and g. Its slope is in log w as a tilt, or else in g as a Jacobian. Its end slopes
    also move logit x, by (q d left − p d right) / chords, and the second's density with it.
    """
    ((first, second), logit), ((dfirst, dsecond), _) = primals, tangents
    own, other, log_ratio = _Pair.at(first, second, logit)
    weight, (p, q, _) = own.density, own.point
    tangent = _along_exponent(own, dfirst, weight * (1 + log_ratio))
    tangent += _along_exponent(other, dsecond, -weight)

    along_left, along_right, along_x = map_scores(second.law, other.point, other.slope)
    if not second.law.is_plain:
        tangent -= weight * along_left * dsecond.law.cubic.left
        tangent -= weight * along_right * dsecond.law.cubic.right
    if not first.law.is_plain:
        by_slope = stored(
            quotient(weight * (-1 if first.law.tilt is None else log_ratio), own.slope)
        )
        by_moving = stored(quotient(weight * along_x, first.law.cubic.chords(p, q)))
        tangent += q * ((q - 2 * p) * by_slope - by_moving) * dfirst.law.cubic.left
        tangent += p * ((p - 2 * q) * by_slope + by_moving) * dfirst.law.cubic.right
    return weight * log_ratio, tangent


def _along_exponent(nodes: Nodes, change: LogitDensity, coefficient: Array) -> Array:
    law, (log_p, log_q) = change.law, nodes.logs
    return coefficient * (log_p * law.alpha + log_q * law.beta + change.log_height)
