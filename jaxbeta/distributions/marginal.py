"""The marginal and posterior of a binomial count whose probability follows a ``Law``."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.distributions.quadrature import Nodes, along_first_axis, gauss_legendre
from jaxbeta.law import Law
from jaxbeta.numerics.arrays import while_loop
from jaxbeta.numerics.fusion import stored
from jaxbeta.numerics.point import Point
from jaxbeta.numerics.slices import in_slices
from jaxbeta.numerics.tracing import jit
from jaxbeta.numerics.trees import promote, select
from jaxbeta.special import limits
from jaxbeta.special.beta import centre, log_density
from jaxbeta.special.incomplete import Tail
from jaxbeta.special.inverse import betaincinv, invert_tail

_SCAN_POINTS, _MOST_SCANS = 24, 12
_CORE_DEPTH, _CORE_PANELS, _TAIL_PANELS, _ORDER = 18, 22, 7, 10
NODES = (_CORE_PANELS + 2 * _TAIL_PANELS) * _ORDER + 2


class CountsUnder(NamedTuple):
    """Counts, and the law of their probability."""

    law: Law
    successes: Array
    failures: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.law.shape, self.successes.shape, self.failures.shape)

    @property
    def rates(self) -> tuple[Array, Array]:
        """How fast the joint density falls, far out on each side in the logit."""
        law = self.law
        orders = law.cubic.order, law.cubic.mirrored().order
        tilt = 0 if law.family.jacobian else 1
        return (
            law.alpha + orders[0] * self.successes + tilt * (orders[0] - 1),
            law.beta + orders[1] * self.failures + tilt * (orders[1] - 1),
        )

    def guard(self, value: Array) -> Array:
        trials = self.successes + self.failures
        return limits.INTEGRALS.guard(value, self.law.alpha, self.law.beta, jnp.maximum(trials, 1))

    def log_binomial(self, x: Point) -> Array:
        """Written as a beta density, which does not cancel at large counts."""
        return log_density(self.successes + 1, self.failures + 1, x) - jnp.log1p(
            self.successes + self.failures
        )

    def log_joint(self, logit: Array) -> tuple[Array, Nodes]:
        """The joint log-density of the count and of logit P."""
        nodes = Nodes.of(self.law, logit)
        beyond = self.successes * nodes.beyond[0] + self.failures * nodes.beyond[1]
        return stored(nodes.log_density + self.log_binomial(nodes.x) + beyond), nodes


class _Span(NamedTuple):
    low: Array
    high: Array
    shrinking: Array
    scans: Array | int


def _core(counts: CountsUnder) -> tuple[Array, Array]:
    """The logits between which the joint density has all its features.

    Its peaks lie between that of the prior and that of the likelihood. A factor pq hides the long,
    featureless tails of small shapes, and scans close in on what is left until it stops shrinking.
    """
    law, seen = counts.law, counts.successes + counts.failures
    rate = Point.of((counts.successes + 0.5) / (seen + 1), (counts.failures + 0.5) / (seen + 1))
    observed, _ = law.pull(rate)
    observed_logit = jnp.broadcast_to(observed.logit, counts.shape)
    prior_logit = jnp.log((law.alpha + 1) / (law.beta + 1))
    grid = along_first_axis(np.linspace(0, 1, _SCAN_POINTS), observed_logit)

    def scan(span: _Span) -> _Span:
        low, high = span.low, span.high
        # A peak too narrow for the grid to see is the likelihood's, so that point is added.
        logit = jnp.concatenate([low + (high - low) * grid, observed_logit[None]])
        height = (
            counts.log_joint(logit)[0] - jnp.abs(logit) - 2 * jnp.log1p(jnp.exp(-jnp.abs(logit)))
        )
        kept = height > jnp.max(height, axis=0) - _CORE_DEPTH
        cell = (high - low) / (_SCAN_POINTS - 1)
        first = jnp.maximum(jnp.min(jnp.where(kept, logit, jnp.inf), axis=0) - cell, low)
        last = jnp.minimum(jnp.max(jnp.where(kept, logit, -jnp.inf), axis=0) + cell, high)
        # A settled row stays as it is, so that no result depends on its neighbours.
        first, last = select(span.shrinking, (first, last), (low, high))
        return _Span(first, last, last - first < 0.7 * (high - low), span.scans + 1)

    span = _Span(
        jnp.minimum(observed_logit, prior_logit) - 14,
        jnp.maximum(observed_logit, prior_logit) + 14,
        jnp.ones(counts.shape, bool),
        0,
    )
    span = while_loop(lambda s: jnp.any(s.shrinking) & (s.scans < _MOST_SCANS), scan, span)
    return span.low, span.high


def panel_edges(counts: CountsUnder) -> Array:
    """Equal panels over the core, and panels that widen geometrically over the tails."""
    counts = lax.stop_gradient(counts)
    low, high = _core(counts)
    width = (high - low) / _CORE_PANELS
    powers = along_first_axis(np.arange(1, _TAIL_PANELS + 1) / _TAIL_PANELS, low)
    left, right = (
        width * (2 * _CORE_PANELS + 40 / (jnp.maximum(rate, 1) * width)) ** powers
        for rate in counts.rates
    )
    core = low + width * along_first_axis(np.arange(_CORE_PANELS + 1), low)
    return jnp.concatenate([low - left[::-1], core, high + right])


def _integrate(
    counts: CountsUnder, edges: Array, open_ends: tuple[Array | bool, Array | bool] = (True, True)
) -> tuple[Array, Array, Nodes]:
    """The log of the integral over these panels, each node's share of it, and the nodes.

    Past an open end the density is an exponential, whose integral is one more node.
    """
    logit, weights = gauss_legendre(edges, _ORDER)
    beyond = [
        jnp.broadcast_to(jnp.where(is_open, 1 / rate, 0), edges[:1].shape)
        for is_open, rate in zip(open_ends, counts.rates, strict=True)
    ]
    logit = jnp.concatenate([logit, edges[:1], edges[-1:]])
    weights = jnp.concatenate([weights, *beyond])
    joint, nodes = counts.log_joint(logit)
    top = lax.stop_gradient(jnp.max(joint, axis=0))
    masses = weights * jnp.exp(joint - top)
    total = jnp.sum(masses, axis=0)
    return top + jnp.log(total), masses / total, nodes


def _conjugate(counts: CountsUnder) -> tuple[Array, Array]:
    return counts.law.alpha + counts.successes, counts.law.beta + counts.failures


def posterior_nodes(counts: CountsUnder) -> tuple[Array, Nodes]:
    """The posterior of the parent as a share for each of some nodes."""
    return _integrate(counts, panel_edges(counts))[1:]


@in_slices
def _log_integral(counts: CountsUnder) -> Array:
    return _integrate(counts, panel_edges(counts))[0]


@jit
def log_marginal(counts: CountsUnder) -> Array:
    """The log-probability of the count."""
    counts = promote(counts)
    if counts.law.family.degree > 1:
        return counts.guard(_log_integral(counts))
    # Prior × likelihood / posterior is the same at every point, and loses least at this one.
    a, b = _conjugate(counts)
    x = centre(*lax.stop_gradient((a, b)))
    return counts.guard(
        log_density(counts.law.alpha, counts.law.beta, x)
        + counts.log_binomial(x)
        - log_density(a, b, x)
    )


@jit
@in_slices
def posterior_mean(counts: CountsUnder) -> Array:
    counts = promote(counts)
    if counts.law.family.degree == 1:
        a, b = _conjugate(counts)
        return a / (a + b)
    shares, nodes = posterior_nodes(counts)
    return counts.guard(jnp.sum(shares * nodes.x.p, axis=0))


def _posterior_tail(
    parameters: tuple[CountsUnder, Array, Array], point: Point
) -> tuple[Tail, Array]:
    counts, edges, log_total = parameters
    is_upper = point.logit > edges[len(edges) // 2]
    cut = jnp.where(is_upper, jnp.maximum(edges, point.logit), jnp.minimum(edges, point.logit))
    log_mass = jnp.minimum(
        _integrate(counts, cut, (~is_upper, is_upper))[0] - log_total, -jnp.finfo(cut.dtype).eps
    )
    return Tail(log_mass, is_upper), counts.log_joint(point.logit)[0] - log_total


@jit
@in_slices
def posterior_quantile(counts: CountsUnder, q: Array) -> Array:
    counts, q = promote((counts, q))
    if counts.law.family.degree == 1:
        return betaincinv(*_conjugate(counts), q)
    counts = counts._replace(successes=counts.successes + jnp.zeros_like(q))
    edges = panel_edges(counts)
    log_total = _integrate(counts, edges)[0]
    # The search starts from a beta whose logit covers the same core.
    low, high = edges[_TAIL_PANELS], edges[-1 - _TAIL_PANELS]
    a, b = ((1 + jnp.exp(sign * (low + high) / 2)) * (12 / (high - low)) ** 2 for sign in (1, -1))
    parent = invert_tail(_posterior_tail, (counts, edges, log_total), a, b, Tail.at_level(q))
    return counts.guard(counts.law.push(parent).p)
